//! When a key may cast the first vote that its signing record knows of.
//!
//! The key may be new, or its record may have been lost. In that case it has voted in past rounds, and a node that
//! has yet to catch up, or that peers keep behind, is in one of them. So the round must be shown to be no past one:
//! by a block that is younger than this process, or else by more than f authorities that are no further.

use crate::voter::Voter;
use baton_primitives::{
    BlockId, BlockNumber, Hash, Slot, byzantine_threshold,
    crypto::sr25519::Public,
    grandpa::{RoundNumber, SetId},
};
use std::collections::{BTreeMap, BTreeSet};

pub(crate) struct Newcomer {
    /// Blocks of later slots were made after we started, even by an author whose clock is somewhat ahead.
    last_old_slot: Slot,
    young_blocks: BTreeSet<(BlockNumber, Hash)>,
    /// Authorities by discovery key, each with the round that it told us it was in.
    witnesses: BTreeMap<Public, (SetId, RoundNumber)>,
}

impl Newcomer {
    pub(crate) fn new(started: Slot) -> Self {
        Self { last_old_slot: started.next(), young_blocks: BTreeSet::new(), witnesses: BTreeMap::new() }
    }

    pub(crate) fn note_block(&mut self, block: BlockId, slot: Slot) {
        self.young_blocks.extend((slot > self.last_old_slot).then_some((block.number, block.hash)));
    }

    pub(crate) fn forget_below(&mut self, finalized: BlockNumber) {
        self.young_blocks = self.young_blocks.split_off(&(finalized, Hash::default()));
    }

    pub(crate) fn note_witness(&mut self, authority: Public, set: SetId, round: RoundNumber) {
        self.witnesses.retain(|_, (known, _)| *known == set);
        self.witnesses.insert(authority, (set, round));
    }

    pub(crate) fn vouches(&self, authority: &Public, voter: &Voter) -> bool {
        self.witnesses.get(authority).is_some_and(|&(set, round)| set == voter.set && round <= voter.number)
    }

    /// How many more authorities must vouch for the voter's round before we vote in it.
    pub(crate) fn missing_witnesses(&self, voter: &Voter) -> usize {
        // Nobody votes in a round before the one before it has a GHOST, or before the set's base exists.
        let first_base = (voter.number == RoundNumber(1)).then(|| voter.current.base());
        let precondition = voter.last_outcome().map(|last| last.ghost).or(first_base);
        if precondition.is_some_and(|block| self.young_blocks.contains(&(block.number, block.hash))) {
            return 0;
        }
        let voters = voter.voters.voters().len();
        let needed = (byzantine_threshold(voters) + 1).min(voters - 1);
        needed.saturating_sub(self.witnesses.keys().filter(|it| self.vouches(it, voter)).count())
    }
}
