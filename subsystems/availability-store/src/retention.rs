//! How long each candidate is kept.
//!
//! Expiry is measured against the slots of imported blocks. So a node that was away learns what was included
//! before it prunes, and a wrong clock deletes nothing.

use crate::{blob::BlobId, index::Index};
use baton_messages::{Finalized, RelayBlock};
use baton_primitives::{BlockNumber, Hash, Slot, parachain::CandidateHash};
use baton_store::DiskError;
use std::collections::BTreeMap;

/// 25 hours of 6 s slots, which outlasts the time in which a candidate can be disputed.
const DEFAULT_FINALIZED_SLOTS: u64 = 15_000;
const UNINCLUDED_SLOTS: u64 = 600;

pub(crate) struct Retention {
    pub(crate) finalized_slots: u64,
    /// The highest slot of an imported block.
    chain_slot: Slot,
    finalized_number: Option<BlockNumber>,
    /// What each unfinalized block includes. The signals rebuild it after a restart.
    unfinalized: BTreeMap<Hash, Vec<CandidateHash>>,
    /// How many of those blocks include each candidate.
    pins: BTreeMap<CandidateHash, usize>,
    /// When a block last became final without having been signalled. It may have included anything that we held.
    unseen_finality: Option<Slot>,
}

impl Retention {
    pub(crate) fn new() -> Self {
        Self {
            finalized_slots: DEFAULT_FINALIZED_SLOTS,
            chain_slot: Slot::default(),
            finalized_number: None,
            unfinalized: BTreeMap::new(),
            pins: BTreeMap::new(),
            unseen_finality: None,
        }
    }

    fn after(&self, now: Slot, slots: u64) -> Slot {
        Slot(now.max(self.chain_slot).0.saturating_add(slots))
    }

    pub(crate) fn unincluded_expiry(&self, now: Slot) -> Slot {
        self.after(now, UNINCLUDED_SLOTS.min(self.finalized_slots))
    }

    /// Returns the files that have expired.
    pub(crate) fn imported(
        &mut self,
        index: &Index,
        block: &RelayBlock,
        now: Slot,
    ) -> Result<Vec<BlobId>, DiskError> {
        self.chain_slot = self.chain_slot.max(block.slot);
        let included: Vec<_> = block.context.included.iter().map(|placed| placed.receipt.hash()).collect();
        let long = self.after(now, self.finalized_slots);
        // The long expiry is written now, in case we are down when the block is finalized.
        index.set_expiry(&included, long)?;
        if Some(block.id.number) > self.finalized_number && !self.unfinalized.contains_key(&block.id.hash) {
            included.iter().for_each(|&candidate| *self.pins.entry(candidate).or_default() += 1);
            self.unfinalized.insert(block.id.hash, included);
        }
        index.prune(self.chain_slot, |candidate, expired| {
            let held_then = self.unseen_finality.filter(|&then| {
                expired.0 <= then.0.saturating_add(UNINCLUDED_SLOTS.min(self.finalized_slots))
            });
            let in_case = held_then.map(|then| Slot(then.0.saturating_add(self.finalized_slots)));
            self.pins.contains_key(&candidate).then_some(long).or(in_case)
        })
    }

    pub(crate) fn finalized(
        &mut self,
        index: &Index,
        update: &Finalized,
        now: Slot,
    ) -> Result<(), DiskError> {
        self.finalized_number = Some(update.block.number);
        // Forks go first: a candidate can be on one of them and in the finalized chain too.
        for fork in &update.discarded {
            let mut unpinned = self.release(fork).unwrap_or_default();
            unpinned.retain(|candidate| !self.pins.contains_key(candidate));
            index.set_expiry(&unpinned, self.unincluded_expiry(now))?;
        }
        for block in &update.newly_final {
            let Some(included) = self.release(&block.hash) else {
                self.unseen_finality = Some(self.after(now, 0));
                continue;
            };
            index.set_expiry(&included, self.after(now, self.finalized_slots))?;
        }
        Ok(())
    }

    fn release(&mut self, block: &Hash) -> Option<Vec<CandidateHash>> {
        let included = self.unfinalized.remove(block)?;
        for candidate in &included {
            if let Some(pins) = self.pins.remove(candidate).filter(|&pins| pins > 1) {
                self.pins.insert(*candidate, pins - 1);
            }
        }
        Some(included)
    }
}
