//! Verified blocks that wait for their slot.

use crate::claims::Claim;
use baton_primitives::Slot;

const MAX_EARLY: usize = 16;

pub(crate) struct Early<Block>(Vec<(Claim, Block)>);

impl<Block> Default for Early<Block> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<Block> Early<Block> {
    pub(crate) fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.0.iter().map(|(_, block)| block)
    }

    /// Beyond the limit, returns the latest block of the author that has most.
    pub(crate) fn park(&mut self, claim: Claim, block: Block) -> Option<Block> {
        self.0.insert(self.0.partition_point(|(it, _)| it.slot <= claim.slot), (claim, block));
        if self.0.len() <= MAX_EARLY {
            return None;
        }
        let held = |at: &usize| self.0.iter().filter(|(it, _)| it.author == self.0[*at].0.author).count();
        (0..self.0.len()).max_by_key(held).map(|position| self.0.remove(position).1)
    }

    pub(crate) fn next_slot(&self) -> Option<Slot> {
        self.0.first().map(|(claim, _)| claim.slot)
    }

    pub(crate) fn take_due(&mut self, now: Slot) -> Option<Block> {
        self.next_slot().filter(|slot| *slot <= now).map(|_| self.0.remove(0).1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use baton_primitives::crypto::sr25519::Public;

    #[test]
    fn the_author_with_most_early_blocks_makes_room_for_others() {
        let claim = |slot, author| Claim { slot: Slot(slot), author: Some(Public([author; 32])) };
        let mut early = Early::default();
        assert!((0..16).all(|block| early.park(claim(10 + block / 3, 1), block).is_none()));
        assert_eq!(early.park(claim(17, 2), 99), Some(15));
        assert_eq!(early.take_due(Slot(9)), None);
        let due: Vec<_> = std::iter::from_fn(|| early.take_due(Slot(17))).collect();
        assert_eq!(due, (0..15).chain([99]).collect::<Vec<_>>());
    }
}
