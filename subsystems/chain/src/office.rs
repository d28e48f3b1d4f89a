//! Which voter set is in office.
//!
//! A scheduled change needs its block finalized, so it is certain. A forced change needs no finality, and any author
//! can replay the call that made it on a fork of its own. So it counts only while it is the best chain's.

use crate::{Ledger, ledger::VOTERS};
use baton_messages::Voters;
use baton_primitives::{BlockId, BlockNumber, Hash};
use baton_store::{Batch, DiskError, Table};
use parity_scale_codec::{Decode, Encode};
use std::sync::Arc;

pub(crate) const DISPLACED: Table<(), Displaced> = Table::new("chain/displaced-voters");
/// A forced change whose block has lost is usually in the best chain again soon, and voters cannot sign in an older
/// set. So the old set returns only once the best chain is this much longer and still has no such change.
const BLOCKS_BEFORE_RETURN: BlockNumber = 16;

/// The set that a forced change has put out of office, until the new one has finalized a block.
#[derive(Clone, Debug, Encode, Decode)]
pub(crate) struct Displaced {
    voters: Voters,
    /// The height that enacted the change.
    at: BlockNumber,
}

impl Ledger {
    pub(crate) fn set_voters(&mut self, voters: Voters, batch: &mut Batch) {
        tracing::info!(set = %voters.id, voters = voters.set.voters().len(), base = %voters.base, "A new voter set takes office");
        VOTERS.put(batch, &(), &voters);
        self.voters = Arc::new(voters);
    }

    pub(crate) fn confirm_voters(&mut self, batch: &mut Batch) {
        if self.displaced.take().is_some() {
            DISPLACED.remove(batch, &());
        }
    }

    /// Whether honest nodes may disagree on who the set with our id is.
    pub(crate) fn is_office_contested(&self) -> bool {
        self.displaced.is_some() || self.tree.has_forced_change()
    }

    /// Whether `block`, which is in the tree, lies beyond a change that the set in office must finalize first.
    pub(crate) fn is_past_pending_change(&self, block: &Hash) -> bool {
        self.tree.ancestry(block).skip(1).any(|node| node.enacts(self.voters.id).is_some())
    }

    /// Stores the best block, and puts the set that its chain forces in office.
    pub(crate) fn follow_best(&mut self, batch: &mut Batch) -> Result<(), DiskError> {
        let best = self.tree.best();
        self.blocks.set_best(batch, best.id);
        let Some((change, from)) = self.tree.best_forced_change() else {
            let is_announced = best.lineage.change.as_ref().is_some_and(|it| it.forced_from.is_some());
            let is_due = |it: &mut Displaced| {
                !is_announced && best.id.number >= it.at.saturating_add(BLOCKS_BEFORE_RETURN)
            };
            if let Some(displaced) = self.displaced.take_if(is_due) {
                DISPLACED.remove(batch, &());
                self.set_voters(displaced.voters, batch);
            }
            return Ok(());
        };
        if (change.id, &change.voters) == (self.voters.id, &self.voters.set) {
            return Ok(());
        }
        let (number, root) = (from.min(change.at), self.tree.root().id);
        let base = match number.checked_sub(root.number) {
            Some(position) => self.tree.best_chain()[position as usize],
            // Warp sync may have skipped that block.
            None => self.blocks.final_hash(number)?.map_or(root, |hash| BlockId { hash, number }),
        };
        let voters = Voters { id: change.id, set: change.voters.clone(), base };
        let before = self.displaced.take().map_or_else(|| (*self.voters).clone(), |it| it.voters);
        DISPLACED.put(batch, &(), self.displaced.insert(Displaced { voters: before, at: change.at }));
        self.set_voters(voters, batch);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
