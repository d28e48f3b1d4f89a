//! The duplicates above finality, and which of their versions are confirmed.

use baton_messages::wire::{DuplicateNotice, GrandpaVote};
use baton_primitives::{
    BlockId, Hash, Header, Slot,
    authoring::SlotClaim,
    babe::EquivocationProof,
    crypto::{ed25519, sr25519},
    grandpa::{VoteKind, VoterSet},
};
use std::collections::{BTreeMap, BTreeSet};

/// So one author cannot use up the room for others' duplicates.
const MAX_CASES_PER_AUTHOR: usize = 16;
const MAX_CASES: usize = 64;
/// Votes for this many blocks that we lack are kept, besides those for blocks that we have.
const MAX_UNKNOWN_TARGETS: usize = 256;

type Votes = BTreeMap<ed25519::Public, GrandpaVote>;

struct Known {
    id: BlockId,
    parent: Hash,
    claim: Option<SlotClaim>,
}

struct Case {
    proof: EquivocationProof,
    versions: BTreeSet<BlockId>,
    /// With the votes that confirm each; none if an estimate did.
    confirmed: BTreeMap<BlockId, Vec<GrandpaVote>>,
}

impl Case {
    fn covers(&self, claim: Option<SlotClaim>) -> bool {
        claim.is_some()
            && [&self.proof.first, &self.proof.second]
                .into_iter()
                .any(|header| SlotClaim::of(header) == claim)
    }
}

pub(crate) struct Cases {
    threshold_percent: u8,
    finalized: BlockId,
    /// The last finalized block's slot, once it is known.
    finalized_slot: Slot,
    blocks: BTreeMap<Hash, Known>,
    votes: BTreeMap<BlockId, Votes>,
    /// Blocks that votes name and that we lack, oldest first.
    unknown_targets: Vec<BlockId>,
    estimate: Option<BlockId>,
    cases: BTreeMap<(Slot, sr25519::Public), Case>,
}

impl Cases {
    pub(crate) fn new(threshold_percent: u8) -> Self {
        let (finalized, finalized_slot, blocks, votes, unknown_targets, cases) = Default::default();
        Self {
            threshold_percent,
            finalized,
            finalized_slot,
            blocks,
            votes,
            unknown_targets,
            estimate: None,
            cases,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.cases.len()
    }

    pub(crate) fn add_block(&mut self, header: &Header) {
        let (id, claim) = (header.id(), SlotClaim::of(header));
        self.blocks.insert(id.hash, Known { id, parent: header.parent_hash, claim });
        self.unknown_targets.retain(|target| *target != id);
        for case in self.cases.values_mut().filter(|case| case.covers(claim)) {
            case.versions.insert(id);
        }
    }

    pub(crate) fn finalize(&mut self, block: BlockId, discarded: &[Hash]) {
        let slot = self.blocks.get(&block.hash).and_then(|known| known.claim).map(|claim| claim.slot);
        (self.finalized, self.finalized_slot) = (block, slot.unwrap_or(self.finalized_slot));
        for block in discarded {
            self.blocks.remove(block);
        }
        self.blocks.retain(|_, known| known.id.number > block.number);
        self.votes.retain(|target, _| target.number > block.number);
        self.unknown_targets.retain(|target| target.number > block.number);
        self.cases.retain(|(slot, _), case| {
            *slot > self.finalized_slot && case.versions.iter().any(|it| it.number > block.number)
        });
    }

    /// Takes a verified vote.
    pub(crate) fn add_vote(&mut self, vote: GrandpaVote) {
        let target = vote.vote.target;
        if vote.kind == VoteKind::PrimaryProposal || target.number <= self.finalized.number {
            return;
        }
        if !self.has(target) && !self.votes.contains_key(&target) {
            self.unknown_targets.push(target);
            if self.unknown_targets.len() > MAX_UNKNOWN_TARGETS {
                self.votes.remove(&self.unknown_targets.remove(0));
            }
        }
        self.votes.entry(target).or_default().entry(vote.vote.voter).or_insert(vote);
    }

    pub(crate) fn set_estimate(&mut self, estimate: BlockId) {
        self.estimate = Some(estimate);
    }

    fn has(&self, block: BlockId) -> bool {
        self.blocks.get(&block.hash).is_some_and(|known| known.id == block)
    }

    /// Whether a peer's proof is about a block that we have imported, which shows that its offender is an authority.
    pub(crate) fn concerns_us(&self, proof: &EquivocationProof) -> bool {
        self.has(proof.first.id()) || self.has(proof.second.id())
    }

    /// Whether a peer's notice could tell us anything.
    pub(crate) fn could_learn(&self, notice: &DuplicateNotice) -> bool {
        match self.cases.get(&(notice.proof.slot, notice.proof.offender)) {
            Some(case) => case.confirmed.is_empty() && !notice.confirming.is_empty(),
            None => self.concerns_us(&notice.proof) && self.has_room_for(&notice.proof),
        }
    }

    fn has_room_for(&self, proof: &EquivocationProof) -> bool {
        let by_author = self.cases.keys().filter(|(_, author)| *author == proof.offender).count();
        proof.slot > self.finalized_slot && self.cases.len() < MAX_CASES && by_author < MAX_CASES_PER_AUTHOR
    }

    /// Takes a proof that holds, and returns whether it is new.
    pub(crate) fn open(&mut self, proof: EquivocationProof) -> bool {
        let key = (proof.slot, proof.offender);
        if self.cases.contains_key(&key) || !self.has_room_for(&proof) {
            return false;
        }
        let mut case = Case {
            versions: [proof.first.id(), proof.second.id()].into(),
            proof,
            confirmed: BTreeMap::new(),
        };
        let further: Vec<_> =
            self.blocks.values().filter(|known| case.covers(known.claim)).map(|known| known.id).collect();
        case.versions.extend(further);
        self.cases.insert(key, case);
        true
    }

    fn contains(&self, block: BlockId, ancestor: BlockId) -> bool {
        let parent = |block: &BlockId| {
            let known = self
                .blocks
                .get(&block.hash)
                .filter(|known| known.id == *block && block.number > ancestor.number)?;
            Some(BlockId { hash: known.parent, number: block.number - 1 })
        };
        std::iter::successors(Some(block), parent).last() == Some(ancestor)
    }

    /// The votes that confirm a version, if it is confirmed.
    fn confirmation(&self, version: BlockId, voters: &VoterSet) -> Option<Vec<GrandpaVote>> {
        let on_version = self.votes.iter().filter(|(target, _)| self.contains(**target, version));
        let support: Votes =
            on_version.flat_map(|(_, votes)| votes.iter().map(|(voter, vote)| (*voter, *vote))).collect();
        let weights =
            support.keys().filter_map(|voter| Some(u128::from(voters.voters()[voters.position(voter)?].1)));
        if weights.sum::<u128>() * 100
            >= u128::from(voters.total_weight()) * u128::from(self.threshold_percent)
        {
            return Some(
                support.into_values().filter(|vote| voters.position(&vote.vote.voter).is_some()).collect(),
            );
        }
        self.estimate.filter(|estimate| self.contains(*estimate, version)).map(|_| Vec::new())
    }

    /// Confirms what can be confirmed, and returns the versions that stay out of fork choice.
    pub(crate) fn review(&mut self, voters: &VoterSet) -> Vec<Hash> {
        let open = self.cases.iter().flat_map(|(key, case)| {
            case.versions
                .iter()
                .filter(|version| !case.confirmed.contains_key(version))
                .map(|version| (*key, *version))
        });
        let verdicts: Vec<_> =
            open.map(|(key, version)| (key, version, self.confirmation(version, voters))).collect();
        let mut excluded = Vec::new();
        for (key, version, confirmation) in verdicts {
            match confirmation.zip(self.cases.get_mut(&key)) {
                Some((votes, case)) => drop(case.confirmed.insert(version, votes)),
                None => excluded.push(version.hash),
            }
        }
        excluded
    }

    /// Confirmed versions that we lack, and blocks that could confirm one once we have them.
    pub(crate) fn wanted(&self) -> Vec<BlockId> {
        let confirmed = self.cases.values().flat_map(|case| case.confirmed.keys().copied());
        let undecided = self.cases.values().any(|case| case.confirmed.is_empty());
        let voted_on = self.unknown_targets.iter().rev().copied().filter(|_| undecided).take(2);
        confirmed.filter(|version| !self.has(*version)).chain(voted_on).collect()
    }

    pub(crate) fn notices(&self) -> impl Iterator<Item = DuplicateNotice> {
        self.cases.values().map(|case| DuplicateNotice {
            proof: case.proof.clone(),
            confirming: case.confirmed.values().next().cloned().unwrap_or_default(),
        })
    }
}

#[cfg(test)]
mod tests;
