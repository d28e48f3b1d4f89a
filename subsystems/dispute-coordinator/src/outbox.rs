//! Our votes on their way to each validator, until it acknowledges them.
//!
//! Each recipient has a lane of its own, so one that is down costs one probe for each pause, however many disputes
//! wait for it, and delays nobody else.

use crate::dispute::Subject;
use baton_messages::wire::DisputeReceipt;
use baton_primitives::{SessionIndex, crypto::sr25519::Public};
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::Duration,
};

/// Beyond this, each lane sends one letter at a time. Slow recipients can hold all of these places.
const MAX_IN_FLIGHT: usize = 1024;
/// A lane sends this many at a time, and rests for a twelfth of a slot, which keeps it under the peer's rate limit.
const BURST: usize = 4;
const REST_SHARE: u32 = 12;
/// Pauses double from a quarter of a slot: up to 4 slots for a lane, and up to 64 for a vote that was put off.
const MAX_LANE_DOUBLINGS: u32 = 4;
const MAX_VOTE_DOUBLINGS: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Letter {
    /// How often the recipient has put it off.
    refusals: u32,
    pub(crate) subject: Subject,
    pub(crate) to: Public,
    /// Tells it from an earlier letter on the same subject.
    posting: u64,
}

#[derive(Default)]
struct Lane {
    /// By the uptime at which they are due.
    letters: BTreeSet<(Duration, Letter)>,
    in_flight: usize,
    failures: u32,
    paused_until: Duration,
}

impl Lane {
    fn due(&self) -> Option<Duration> {
        self.letters.first().filter(|_| self.in_flight == 0).map(|(due, _)| self.paused_until.max(*due))
    }
}

pub(crate) struct Outbox {
    slot_duration: Duration,
    lanes: BTreeMap<Public, Lane>,
    /// For each vote, how many letters are not acknowledged.
    owed: BTreeMap<Subject, usize>,
    postings: u64,
    in_flight: usize,
    pub(crate) unacknowledged: usize,
}

impl Outbox {
    pub(crate) fn new(slot_duration: Duration) -> Self {
        Self {
            slot_duration,
            lanes: BTreeMap::new(),
            owed: BTreeMap::new(),
            postings: 0,
            in_flight: 0,
            unacknowledged: 0,
        }
    }

    pub(crate) fn contains(&self, subject: &Subject) -> bool {
        self.owed.contains_key(subject)
    }

    /// Letters go out in the order in which they are `due`.
    pub(crate) fn post(&mut self, subject: Subject, recipients: BTreeSet<Public>, due: Duration) {
        *self.owed.entry(subject).or_default() += recipients.len();
        self.postings += 1;
        self.unacknowledged += recipients.len();
        for to in recipients {
            let letter = Letter { refusals: 0, subject, to, posting: self.postings };
            self.lanes.entry(to).or_default().letters.insert((due, letter));
        }
    }

    /// The letters to send now. Each must be followed by [`Self::answered`].
    pub(crate) fn take_due(&mut self, now: Duration) -> Vec<Letter> {
        let mut due = Vec::new();
        for lane in self.lanes.values_mut().filter(|lane| lane.due().is_some_and(|due| due <= now)) {
            let burst = if lane.failures == 0 { BURST } else { 1 };
            while lane.in_flight < burst
                && (lane.in_flight == 0 || self.in_flight < MAX_IN_FLIGHT)
                && let Some(&(_, letter)) = lane.letters.first().filter(|(due, _)| *due <= now)
            {
                lane.letters.pop_first();
                lane.paused_until = now + self.slot_duration / REST_SHARE;
                lane.in_flight += 1;
                self.in_flight += 1;
                due.push(letter);
            }
        }
        due
    }

    pub(crate) fn next_due(&self) -> Option<Duration> {
        self.lanes.values().filter_map(Lane::due).min()
    }

    /// Returns whether everyone has now acknowledged the vote.
    pub(crate) fn answered(&mut self, letter: Letter, answer: Option<DisputeReceipt>, now: Duration) -> bool {
        let pause = |doublings: u32| self.slot_duration / 4 * (1 << doublings);
        let lane = self.lanes.entry(letter.to).or_default();
        self.in_flight -= 1;
        lane.in_flight -= 1;
        let Some(owed) = self.owed.get_mut(&letter.subject) else { return false };
        match answer {
            None => {
                lane.paused_until = now + pause(lane.failures);
                lane.failures = MAX_LANE_DOUBLINGS.min(lane.failures + 1);
                lane.letters.insert((now, letter));
            }
            Some(DisputeReceipt::NotNow) => {
                lane.failures = 0;
                let refusals = MAX_VOTE_DOUBLINGS.min(letter.refusals + 1);
                lane.letters.insert((now + pause(letter.refusals), Letter { refusals, ..letter }));
            }
            Some(DisputeReceipt::Acknowledged) => {
                lane.failures = 0;
                *owed -= 1;
                self.unacknowledged -= 1;
            }
        }
        if lane.letters.is_empty() && lane.in_flight == 0 && lane.paused_until <= now {
            self.lanes.remove(&letter.to);
        }
        *owed == 0 && self.owed.remove(&letter.subject).is_some()
    }

    pub(crate) fn forget(&mut self, sessions: &Range<SessionIndex>) {
        self.owed.retain(|subject, _| !sessions.contains(&subject.session));
        self.unacknowledged = self.owed.values().sum();
        self.lanes.retain(|_, lane| {
            lane.letters.retain(|(_, letter)| !sessions.contains(&letter.subject.session));
            !lane.letters.is_empty() || lane.in_flight > 0
        });
    }
}
