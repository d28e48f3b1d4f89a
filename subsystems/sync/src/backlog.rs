//! Whether the node is working through old blocks, so that one of its own would be wasted.
//!
//! Only a verified block at a height that we have never had counts, and it buys a fraction of a slot. So blocks that
//! we have, side forks and a trickle stop nobody from authoring.

use baton_primitives::BlockNumber;
use std::time::Duration;

const MIN_BLOCKS_PER_SLOT: u32 = 4;
/// Catching up begins once old blocks have bought this many slots.
const SLOTS_TO_BEGIN: u32 = 2;
const MAX_SLOTS_BOUGHT: u32 = 3;
/// A block that is no more slots old than this shows that we are level.
const RECENT_SLOTS: u64 = 2;

pub(crate) struct Backlog {
    slot_duration: Duration,
    height: BlockNumber,
    bought_until: Duration,
    has_begun: bool,
}

impl Backlog {
    pub(crate) fn new(slot_duration: Duration, height: BlockNumber) -> Self {
        Self { slot_duration, height, bought_until: Duration::ZERO, has_begun: false }
    }

    pub(crate) fn on_import(&mut self, number: BlockNumber, age_in_slots: u64, now: Duration) {
        let Some(gained) = number.checked_sub(self.height).filter(|gained| *gained > 0) else { return };
        self.height = number;
        if age_in_slots <= RECENT_SLOTS {
            self.bought_until = now;
            return;
        }
        let left = self.bought_until.saturating_sub(now);
        let bought = (left + self.slot_duration / MIN_BLOCKS_PER_SLOT * gained)
            .min(self.slot_duration * MAX_SLOTS_BOUGHT);
        self.has_begun = self.is_catching_up(now) || bought > self.slot_duration * SLOTS_TO_BEGIN;
        self.bought_until = now + bought;
    }

    pub(crate) fn is_catching_up(&self, now: Duration) -> bool {
        self.has_begun && now < self.bought_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOT: Duration = Duration::from_secs(6);
    const OLD: u64 = 100;

    #[test]
    fn a_run_of_old_blocks_pauses_authoring_until_a_recent_one() {
        let mut backlog = Backlog::new(SLOT, 10);
        (11..=19).for_each(|number| backlog.on_import(number, OLD, SLOT));
        assert!(backlog.is_catching_up(SLOT * 3) && !backlog.is_catching_up(SLOT * 4));
        backlog.on_import(20, 1, SLOT);
        assert!(!backlog.is_catching_up(SLOT));
    }

    #[test]
    fn blocks_at_heights_that_we_have_pause_nothing() {
        let mut backlog = Backlog::new(SLOT, 500);
        (1..=500).for_each(|number| backlog.on_import(number, OLD, SLOT));
        assert!(!backlog.is_catching_up(SLOT));
    }

    #[test]
    fn a_trickle_does_not_keep_the_pause_up() {
        let mut backlog = Backlog::new(SLOT, 0);
        backlog.on_import(64, OLD, Duration::ZERO);
        let paused = (1..100).filter(|&step| {
            backlog.on_import(64 + step, OLD, SLOT / 2 * step);
            backlog.is_catching_up(SLOT / 2 * step)
        });
        assert_eq!(paused.count(), 10);
    }
}
