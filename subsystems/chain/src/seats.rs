//! Who may author in a slot, as the best chain has it. The tree knows no epoch before the finalized block's.

use crate::{Ledger, Rules, tree::Node};
use baton_primitives::{Slot, crypto::sr25519::Public};
use baton_store::{Batch, Table};
use std::collections::BTreeSet;

/// The keys that the finalized chain has unseated, oldest first, each with its last slot.
pub(crate) const FORMER_AUTHORS: Table<(), Vec<(Public, Slot)>> = Table::new("chain/former-authors");
const MAX_FORMER_AUTHORS: usize = 8192;

impl Ledger {
    /// Below finality only the end of a seat is known, and not its beginning.
    pub(crate) fn is_seated(&self, key: &Public, slot: Slot) -> bool {
        let epoch = self.gate.epoch(&self.tree.best_before(slot).lineage, slot);
        epoch.authorities.iter().any(|(it, _)| it == key)
            || self.former_authors.iter().any(|(it, last)| it == key && slot <= *last)
    }

    /// Notes the seats that have ended between the root's `ancestors`, oldest first, and the root.
    pub(crate) fn note_former_authors(&mut self, ancestors: &[Node], batch: &mut Batch) {
        let known = self.former_authors.len();
        for (parent, child) in ancestors.iter().zip(ancestors.iter().skip(1).chain([self.tree.root()])) {
            let [old, new] = [parent, child].map(|node| self.gate.epoch(&node.lineage, node.lineage.slot));
            if old.authorities == new.authorities {
                continue;
            }
            let last = match self.gate.rules {
                // The block that names a new set is by the old one.
                Rules::Aura => child.lineage.slot,
                _ => Slot(old.end_slot().0.saturating_sub(1)),
            };
            let staying: BTreeSet<_> = new.authorities.iter().map(|(key, _)| key).collect();
            let leaving = old.authorities.iter().filter(|(key, _)| !staying.contains(key));
            self.former_authors.extend(leaving.map(|(key, _)| (*key, last)));
        }
        if self.former_authors.len() > known {
            self.former_authors.drain(..self.former_authors.len().saturating_sub(MAX_FORMER_AUTHORS));
            FORMER_AUTHORS.put(batch, &(), &self.former_authors);
        }
    }
}
