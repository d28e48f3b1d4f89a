//! When a block counts as final on a chain without GRANDPA.
//!
//! Depth alone is cheap: a fork that spaces out its timestamps soon mines with no work, and a node that is new takes
//! whichever fork it is sent first. So a block must also have real work on it, and other peers must have had time.

use baton_primitives::BlockNumber;

/// Long enough to hear from every honest peer. A node that is level has had the block for longer anyway.
const MAX_HEARING_SLOTS: u32 = 32;
/// The hash rate may fall this many times before blocks settle deeper than the depth.
const WORK_TOLERANCE: u128 = 4;
/// A chain whose hash rate has collapsed settles all the same after this many slots for each block of the depth.
const PATIENCE_SLOTS_PER_BLOCK: u32 = 16;

/// The oldest block of the best chain that is not final.
#[derive(Clone, Copy)]
pub(crate) struct Burial {
    pub(crate) blocks_on_top: BlockNumber,
    /// Since this process imported or loaded it.
    pub(crate) slots_held: u32,
    /// On a mined chain, its own difficulty and the sum of those on top of it.
    pub(crate) work: Option<(u128, u128)>,
}

impl Burial {
    pub(crate) fn settles(self, depth: BlockNumber) -> bool {
        let has_work =
            self.work.is_none_or(|(own, on_top)| on_top >= own * u128::from(depth) / WORK_TOLERANCE);
        let wait = if has_work {
            MAX_HEARING_SLOTS.min(depth / 2)
        } else {
            depth.saturating_mul(PATIENCE_SLOTS_PER_BLOCK)
        };
        self.blocks_on_top >= depth && self.slots_held >= wait
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEPTH: BlockNumber = 1024;
    const USUAL: Burial = Burial { blocks_on_top: DEPTH, slots_held: DEPTH, work: Some((1000, 1_024_000)) };

    #[test]
    fn a_chain_that_grew_before_our_eyes_settles_at_the_depth() {
        assert!(USUAL.settles(DEPTH) && Burial { work: None, ..USUAL }.settles(DEPTH));
        assert!(!Burial { blocks_on_top: DEPTH - 1, ..USUAL }.settles(DEPTH));
    }

    #[test]
    fn a_chain_that_has_just_been_downloaded_waits_for_other_peers() {
        let settles = [31, 32].map(|slots_held| Burial { slots_held, work: None, ..USUAL }.settles(DEPTH));
        assert_eq!(settles, [false, true]);
    }

    #[test]
    fn many_blocks_of_little_work_settle_only_after_a_long_time() {
        let cheap = Burial { blocks_on_top: 100_000, work: Some((1000, 255_999)), ..USUAL };
        let settles = [16_383, 16_384].map(|slots_held| Burial { slots_held, ..cheap }.settles(DEPTH));
        assert_eq!(settles, [false, true]);
    }
}
