//! The chain and the paras keep a share of their rate, whatever the adversary does.

use super::{Finding, Invariant, Watch};
use baton_messages::{Core, RelayBlock};
use baton_primitives::{Hash, ParaId, ValidatorIndex, crypto::KeyType};
use std::{collections::BTreeMap, ops::Range};

/// The rates are measured over so many slots.
pub(crate) const RATE_SLOTS: u64 = 28;
/// Of so many slots one has a final block by an honest author.
const SLOTS_PER_HONEST_BLOCK: u64 = 4;
/// A para uses one of so many of its chances.
const CHANCES_PER_CANDIDATE: usize = 3;
/// Fewer chances say nothing.
const FEWEST_CHANCES: usize = 5;

impl Watch {
    /// The honest validators in the newest set of voters.
    pub(crate) fn honest_voters(&self) -> Vec<usize> {
        let newest = self.voters.values().next_back().map_or(&[][..], |it| it.set.voters());
        let votes = |validator: &usize| {
            newest.iter().any(|(key, _)| self.cast.keys[*validator].grandpa(key).is_some())
        };
        (0..self.cast.keys.len()).filter(|it| !self.cast.faulty.contains(it)).filter(votes).collect()
    }

    /// Judges the `slots` of the chain that ends in `finalized`.
    pub(crate) fn check_rates(&self, finalized: Hash, slots: Range<u64>) -> Vec<Finding> {
        let mut chain: Vec<_> =
            std::iter::successors(self.blocks.get(&finalized), |it| self.blocks.get(&it.header.parent_hash))
                .collect();
        chain.reverse();
        let counts = |it: &RelayBlock| {
            slots.contains(&self.slot_of(it)) && !self.faulty_authors.contains_key(&it.id.hash)
        };
        let mut findings = Vec::new();
        let honest = chain.iter().filter(|block| counts(block)).count() as u64;
        if honest * SLOTS_PER_HONEST_BLOCK < slots.end - slots.start {
            findings.push((
                Invariant::ChainSlowed,
                format!("slots {slots:?} have {honest} final blocks by honest authors"),
            ));
        }

        // For each para, its chances and those that it used.
        let mut paras = BTreeMap::<ParaId, (usize, usize)>::new();
        for (position, pair) in
            chain.windows(2).enumerate().filter(|(_, pair)| pair.iter().all(|it| counts(it)))
        {
            let [parent, child] = [pair[0], pair[1]];
            let cores =
                parent.context.cores.iter().filter(|_| child.context.session == parent.context.session);
            for para in
                cores.filter(|core| self.is_in_honest_hands(parent, core)).filter_map(|core| core.next_para)
            {
                let included = chain[position..].iter().flat_map(|block| &block.context.included);
                let mut descriptors = included.map(|placed| &placed.receipt.descriptor);
                let (chances, used) = paras.entry(para).or_default();
                *chances += 1;
                *used += usize::from(
                    descriptors.any(|it| (it.para_id, it.relay_parent) == (para, parent.id.hash)),
                );
            }
        }
        for (para, (chances, used)) in paras {
            if !self.was_unlucky && chances >= FEWEST_CHANCES && used * CHANCES_PER_CANDIDATE < chances {
                findings.push((
                    Invariant::ParaSlowed,
                    format!("para {para} used {used} of {chances} chances in slots {slots:?}"),
                ));
            }
        }
        findings
    }

    /// Whether honest validators alone can back on the core, and one of them has the data of what waits there.
    fn is_in_honest_hands(&self, block: &RelayBlock, core: &Core) -> bool {
        let session = &block.context.session;
        let is_honest = |index: &&ValidatorIndex| {
            let holder = self.cast.holder(KeyType::PARA, &session.info.validators[index.get()]);
            holder.is_some_and(|it| !self.cast.faulty.contains(&it))
        };
        let honest = |group| session.group(group).iter().filter(is_honest).count();
        let needs_one = |group| session.group(group).len() - honest(group) < session.backing_threshold(group);
        honest(core.group) >= session.backing_threshold(core.group)
            && core.occupied.as_ref().is_none_or(|waiting| needs_one(waiting.group_responsible))
    }
}
