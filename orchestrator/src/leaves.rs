//! State that a subsystem keeps for each leaf.

use baton_messages::Signal;
use baton_primitives::{BlockId, BlockNumber, Hash};
use std::collections::BTreeMap;

/// A former leaf is kept until a block is this far above it, since the author of a fork may still build on it.
const KEPT_DEPTH: BlockNumber = 3;
const MAX_LEAVES: usize = 64;

struct Leaf<T> {
    number: BlockNumber,
    active: bool,
    state: T,
}

/// A value for each active leaf, and for those that were active a moment ago.
pub struct RecentLeaves<T>(BTreeMap<Hash, Leaf<T>>);

impl<T> Default for RecentLeaves<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> RecentLeaves<T> {
    /// Call it for every signal, before [`Self::insert`]. Returns the leaves that are now forgotten.
    pub fn follow(&mut self, signal: &Signal) -> Vec<(Hash, T)> {
        let mut ended: Vec<Hash> = Vec::new();
        match signal {
            Signal::ActiveLeaves(update) => {
                for (hash, leaf) in &mut self.0 {
                    leaf.active &= !update.deactivated.contains(hash);
                    let buried = leaf.number.saturating_add(KEPT_DEPTH) <= update.block.id.number;
                    ended.extend((buried && !leaf.active).then_some(*hash));
                }
                if ended.is_empty() && update.activated && self.0.len() >= MAX_LEAVES {
                    let least_useful = self.0.iter().min_by_key(|(_, leaf)| (leaf.active, leaf.number));
                    ended.extend(least_useful.map(|(hash, _)| *hash));
                }
            }
            Signal::BlockFinalized(update) => {
                let below = self.0.iter().filter(|(_, leaf)| leaf.number < update.block.number);
                ended.extend(below.map(|(hash, _)| hash).chain(&update.discarded));
            }
            _ => {}
        }
        ended.into_iter().filter_map(|hash| Some((hash, self.0.remove(&hash)?.state))).collect()
    }

    /// Adds a leaf that was just activated.
    pub fn insert(&mut self, block: BlockId, state: T) {
        self.0.insert(block.hash, Leaf { number: block.number, active: true, state });
    }

    pub fn get(&self, hash: &Hash) -> Option<&T> {
        self.0.get(hash).map(|leaf| &leaf.state)
    }

    pub fn get_mut(&mut self, hash: &Hash) -> Option<&mut T> {
        self.0.get_mut(hash).map(|leaf| &mut leaf.state)
    }

    pub fn is_active(&self, hash: &Hash) -> bool {
        self.0.get(hash).is_some_and(|leaf| leaf.active)
    }

    pub fn active(&self) -> Vec<Hash> {
        self.0.iter().filter(|(_, leaf)| leaf.active).map(|(hash, _)| *hash).collect()
    }
}
