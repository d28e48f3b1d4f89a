//! Approval is a lottery. The monitor holds every validator's key, so it can tell bad luck from a broken rule.

use super::Watch;
use baton_messages::wire::{ApprovalGossip, Gossip};
use baton_primitives::{
    Hash, ValidatorIndex,
    crypto::KeyType,
    parachain::{PlacedCandidate, assignment::AssignmentKind},
};

impl Watch {
    pub(super) fn note_approval(&mut self, gossip: &Gossip) -> Option<()> {
        let Gossip::Approval(ApprovalGossip::Approval(approval)) = gossip else { return None };
        let included = self.blocks.get(&approval.block)?.context.included.iter().enumerate();
        let approved = included.filter(|(position, _)| approval.candidates.get(*position));
        self.approvals.extend(approved.map(|(_, placed)| (placed.receipt.hash(), approval.validator)));
        Some(())
    }

    /// An honest validator, connected from the block's slot until `now`, that is in one of the tranches which hold
    /// the candidate's needed checkers. A faulty one that has not approved is none of those: it must have been covered.
    pub(in crate::monitor) fn drawn_checker(
        &self,
        block: Hash,
        candidate: &PlacedCandidate,
        now: u64,
    ) -> Option<usize> {
        let block = self.blocks.get(&block)?;
        let (session, story) = (&block.context.own_session, block.story?);
        let backers = session.group(candidate.group);
        let mut tickets = Vec::new();
        for (index, key) in session.info.assignment_keys.iter().enumerate() {
            let validator = self.cast.holder(KeyType::ASSIGNMENT, key)?;
            let pair = self.cast.keys[validator].sr25519(KeyType::ASSIGNMENT, key)?;
            let draw = |kind: AssignmentKind| {
                kind.assigns(&pair.vrf(kind.input(&story, &block.id.hash)), &session.info)
            };
            let mut draws =
                [AssignmentKind::Modulo, AssignmentKind::Delay(candidate.core)].into_iter().map(draw);
            let (tranche, _) = draws.find(|(_, cores)| cores.contains(&candidate.core))?;
            let index = ValidatorIndex::at(index);
            let is_no_show = self.cast.faulty.contains(&validator)
                && !self.approvals.contains(&(candidate.receipt.hash(), index));
            if !backers.contains(&index) && !is_no_show {
                tickets.push((tranche, validator));
            }
        }
        tickets.sort();
        let (last_tranche, _) = *tickets.iter().take(session.info.needed_approvals as usize).next_back()?;
        let drawn = tickets
            .into_iter()
            .filter(|(tranche, _)| *tranche <= last_tranche)
            .map(|(_, validator)| validator);
        drawn
            .filter(|it| !self.cast.faulty.contains(it))
            .find(|it| self.calm.holds_for(*it, self.slot_of(block)..now + 1))
    }
}
