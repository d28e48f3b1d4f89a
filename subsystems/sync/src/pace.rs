//! How long a peer may keep a turn that takes several requests.
//!
//! Anyone can pad a response to a full one, so only verified heights pay for the time that we wait. They must come faster
//! than a chain can grow, and so every turn ends. The time that we take over them does not count against the peer.
//!
//! But a fork can have a header for each slot that we are behind, so turns that keep the pace could leave us ever further
//! behind. Only some of the places may therefore be held by a long turn.

use baton_primitives::BlockNumber;
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

const MIN_BLOCKS_PER_SLOT: u32 = 2;
/// So many requests may take all our patience and bring nothing.
const FREE_REQUESTS: u32 = 2;
/// Strangers would take any number, so more would only slow the line.
const LONG_TURNS_OF_GUESTS: usize = 1;

/// The wait that so many new blocks pay for.
pub(crate) fn earned_by(blocks: u32, slot_duration: Duration) -> Duration {
    slot_duration / MIN_BLOCKS_PER_SLOT * blocks
}

/// How many more turns may outlast their free requests.
#[derive(Clone)]
pub(crate) struct Room(Arc<AtomicUsize>);

impl Room {
    fn new(turns: usize) -> Self {
        Self(Arc::new(AtomicUsize::new(turns)))
    }

    fn take(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |free| free.checked_sub(1)).is_ok()
    }
}

/// The room for long turns in one kind of request.
pub(crate) struct LongTurns {
    of_authorities: Room,
    of_guests: Room,
}

impl LongTurns {
    /// Authorities may hold all their places but one, so that a few faulty ones cut no honest turn short.
    pub(crate) fn new(places_for_authorities: usize) -> Self {
        Self {
            of_authorities: Room::new(places_for_authorities - 1),
            of_guests: Room::new(LONG_TURNS_OF_GUESTS),
        }
    }

    pub(crate) fn room(&self, is_authority: bool) -> Room {
        if is_authority { &self.of_authorities } else { &self.of_guests }.clone()
    }
}

pub(crate) struct Pace {
    slot_duration: Duration,
    room: Room,
    is_long: bool,
    free: Duration,
    allowed: Duration,
    waited: Duration,
    height: Option<BlockNumber>,
}

impl Pace {
    pub(crate) fn new(slot_duration: Duration, request_patience: Duration, room: Room) -> Self {
        let free = request_patience * FREE_REQUESTS;
        Self {
            slot_duration,
            room,
            is_long: false,
            free,
            allowed: free,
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

    pub(crate) fn earns_a_request(&mut self) -> bool {
        if !self.is_long && (self.free..self.allowed).contains(&self.waited) {
            self.is_long = self.room.take();
        }
        self.waited < if self.is_long { self.allowed } else { self.free }
    }
}

impl Drop for Pace {
    fn drop(&mut self) {
        self.room.0.fetch_add(self.is_long.into(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOT: Duration = Duration::from_secs(6);

    /// Of 1,000 requests that each take three slots.
    fn requests_made(height_after: impl Fn(u32) -> BlockNumber) -> usize {
        let mut pace = Pace::new(SLOT, SLOT * 4, Room::new(1));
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

    #[test]
    fn long_turns_leave_a_place_free_and_give_theirs_back() {
        let long_turns = LongTurns::new(8);
        let go_on = |is_authority| {
            let mut pace = Pace::new(SLOT, SLOT * 4, long_turns.room(is_authority));
            assert!(pace.earns_a_request());
            pace.note_wait(SLOT * 8);
            [0, 64].into_iter().for_each(|height| pace.note_height(height));
            (pace.earns_a_request() && pace.earns_a_request()).then_some(pace)
        };
        for _ in 0..2 {
            let held = [false, true].map(|it| Vec::from_iter((0..8).filter_map(|_| go_on(it))));
            assert_eq!(held.map(|paces| paces.len()), [1, 7]);
        }
    }
}
