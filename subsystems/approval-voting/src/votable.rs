//! How much of a chain the voter may vote for.

use crate::ledger::Ledger;
use baton_primitives::{BlockId, BlockNumber, Hash, Timestamp};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub(crate) struct Votable {
    /// Blocks that the runtime has declared approved.
    pub(crate) forced: BTreeSet<Hash>,
    /// Blocks that were not our best when they came, and that the voter has not asked about.
    unannounced: BTreeMap<Hash, BlockNumber>,
    /// The first height and the last block of a run of approved blocks, so that a long stall is not walked again.
    run: Option<(BlockNumber, BlockId)>,
}

impl Votable {
    pub(crate) fn forget(&mut self, block: &Hash) {
        self.forced.remove(block);
        self.unannounced.remove(block);
    }

    pub(crate) fn forget_run(&mut self) {
        self.run = None;
    }

    /// Peers hear only of our best chain. So an attacker can show a side fork to some validators alone, and the
    /// checkers among the others are never called. Such a block is reopened when it comes up for a vote.
    pub(crate) fn note_unannounced(&mut self, block: BlockId) {
        self.unannounced.insert(block.hash, block.number);
    }
}

impl Ledger {
    /// Approves the blocks of `head`'s chain above `finalized` and up to `height`. `stored_parent` finds those whose
    /// signal is late.
    pub(crate) fn force_approval(
        &mut self,
        head: BlockId,
        height: BlockNumber,
        finalized: BlockNumber,
        stored_parent: impl Fn(&Hash) -> Option<Hash>,
    ) {
        let mut hash = head.hash;
        for number in (finalized + 1..=head.number).rev() {
            self.votable.forced.extend((number <= height).then_some(hash));
            let parent = self.blocks.get(&hash).map(|block| block.parent);
            let Some(parent) = parent.or_else(|| stored_parent(&hash)) else { break };
            hash = parent;
        }
    }

    /// `chain` is up for a vote. Returns whether that reopened any of its blocks.
    pub(crate) fn bring_to_vote(&mut self, chain: &[BlockId], now: Timestamp) -> bool {
        let Some(first) = chain.first() else { return false };
        let is_in_chain = |hash: &Hash, number: &mut BlockNumber| {
            let block = number.checked_sub(first.number).and_then(|position| chain.get(position as usize));
            block.is_some_and(|block| block.hash == *hash)
        };
        let surfaced: Vec<_> = self.votable.unannounced.extract_if(.., is_in_chain).collect();
        surfaced.iter().for_each(|(hash, _)| self.restart_block(*hash, now));
        !surfaced.is_empty()
    }

    /// How many leading blocks of `chain` are approved or final.
    pub(crate) fn approved_prefix(
        &mut self,
        chain: &[BlockId],
        is_final: impl Fn(&BlockId) -> bool,
    ) -> usize {
        let Some(first) = chain.first() else { return 0 };
        let known = self.votable.run.filter(|(start, _)| *start <= first.number).and_then(|(_, last)| {
            let position = last.number.checked_sub(first.number)? as usize;
            (chain.get(position) == Some(&last)).then_some(position + 1)
        });
        let known = known.unwrap_or(0);
        let further = chain.iter().skip(known).take_while(|it| self.is_approved(&it.hash) || is_final(it));
        let approved = known + further.count();
        self.votable.run = approved.checked_sub(1).and_then(|last| Some((first.number, *chain.get(last)?)));
        approved
    }

    fn is_approved(&self, block: &Hash) -> bool {
        self.blocks.get(block).is_some_and(|it| it.unapproved == 0 || self.votable.forced.contains(block))
    }
}
