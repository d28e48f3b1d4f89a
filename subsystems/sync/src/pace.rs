//! How long a peer may keep a turn that takes several requests.
//!
//! Anyone can pad a response to a full one, so only verified heights pay for the time that we wait. They must come faster
//! than a chain can grow, and so every turn ends. The time that we take over them does not count against the peer.

use baton_primitives::BlockNumber;
use std::time::Duration;

const MIN_BLOCKS_PER_SLOT: u32 = 2;
/// So many requests may take all our patience and bring nothing.
const FREE_REQUESTS: u32 = 2;

/// The wait that so many new blocks pay for.
pub(crate) fn earned_by(blocks: u32, slot_duration: Duration) -> Duration {
    slot_duration / MIN_BLOCKS_PER_SLOT * blocks
}

pub(crate) struct Pace {
    slot_duration: Duration,
    allowed: Duration,
    waited: Duration,
    height: Option<BlockNumber>,
}

impl Pace {
    pub(crate) fn new(slot_duration: Duration, request_patience: Duration) -> Self {
        Self {
            slot_duration,
            allowed: request_patience * FREE_REQUESTS,
            waited: Duration::ZERO,
            height: None,
        }
    }

    pub(crate) fn note_wait(&mut self, wait: Duration) {
        self.waited += wait;
    }

    /// The peer has brought us to a verified header at this height.
    pub(crate) fn note_height(&mut self, number: BlockNumber) {
        let highest = self.height.get_or_insert(number);
        self.allowed += earned_by(number.saturating_sub(*highest), self.slot_duration);
        *highest = number.max(*highest);
    }

    pub(crate) fn earns_a_request(&self) -> bool {
        self.waited < self.allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOT: Duration = Duration::from_secs(6);

    /// Of 1,000 requests that each take three slots.
    fn requests_made(height_after: impl Fn(u32) -> BlockNumber) -> usize {
        let mut pace = Pace::new(SLOT, SLOT * 4);
        let made = (0..1000).take_while(|request| {
            let is_earned = pace.earns_a_request();
            pace.note_wait(SLOT * 3);
            pace.note_height(height_after(*request));
            is_earned
        });
        made.count()
    }

    #[test]
    fn a_turn_lasts_only_while_heights_come_twice_as_fast_as_slots() {
        assert_eq!(requests_made(|request| 500 + request * 6), 1000);
        assert_eq!(requests_made(|request| 500 + request * 3), 5);
        assert_eq!(requests_made(|request| 500 + request % 2 * 6), 4);
    }
}
