//! Whose turn it is to be asked, for one kind of request.
//!
//! Peers stand in a line, which they join at the back and go back to after each turn, so neither a node key nor a
//! new connection moves anyone forward. A request keeps others from asking for the same thing only for a short while,
//! and never keeps a peer of higher standing from it. Each class of peer has its own places. Only a guest that is bringing
//! us up a long chain stays in front.

use crate::{pace, peers::Peers};
use baton_messages::PeerId;
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

/// For those that have proved themselves, and again for the rest.
pub(crate) const PLACES_FOR_AUTHORITIES: usize = 8;
const PLACES_FOR_GUESTS: usize = 4;
/// The part of a slot for which one peer is waited for before the next is asked as well.
pub(crate) const PATIENCE_SHARE: u32 = 6;
/// Patience doubles with each request for the same thing, in case it is our own link that is slow.
const MAX_PATIENCE_DOUBLINGS: u32 = 3;
/// The part of a slot for which a peer rests after a useless turn; it doubles with each further one.
const REST_SHARE: u32 = 4;
const MAX_REST_DOUBLINGS: u32 = 4;
/// In one of this many slots, guests wait for no authority. A faulty one can always have a request open.
const SLOTS_PER_GUEST_SLOT: u64 = 4;
/// Enough to wait for a place or for the guests' slot. More would let a fast start buy a long stall.
const MAX_SLOTS_PAID_AHEAD: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// New and verified work, and as much as was asked for.
    Delivered,
    /// Some progress, or none through no fault of the peer.
    Passable,
    Useless,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Class {
    is_authority: bool,
    /// Its last turn delivered, and in time.
    is_proven: bool,
}

impl Class {
    fn standing(self) -> (bool, bool) {
        (self.is_authority, self.is_proven && !self.is_authority)
    }

    fn places(self) -> usize {
        if self.is_authority { PLACES_FOR_AUTHORITIES } else { PLACES_FOR_GUESTS }
    }
}

#[derive(Default)]
struct Record {
    ticket: u64,
    failures: u32,
    rests_until: Duration,
    is_proven: bool,
    stay: Option<Stay>,
}

/// A guest's time at the front of the line, over several turns.
#[derive(Clone, Copy)]
struct Stay {
    paid_until: Duration,
    /// The count of gains, as far as they are in `paid_until`.
    gains_before: u32,
}

struct Running<Task> {
    task: Task,
    class: Class,
    /// Until then, nobody of its standing or lower is asked for the same thing.
    alone_until: Duration,
    is_prompt: bool,
    asked_at: Duration,
    /// How long the answer took.
    waited: Duration,
    /// When we had imported what we could of the answer, if the turn went on.
    opened_at: Option<Duration>,
    /// The count of gains when the turn began.
    gains_before: u32,
}

pub(crate) struct Turns<Task> {
    slot_duration: Duration,
    records: BTreeMap<PeerId, Record>,
    running: BTreeMap<PeerId, Running<Task>>,
    tickets: u64,
    /// Counts [gains](crate::gains) from anyone: strangers can push a batch just before its answer comes.
    gains: u32,
}

impl<Task: Copy> Turns<Task> {
    pub(crate) fn new(slot_duration: Duration) -> Self {
        Self { slot_duration, records: BTreeMap::new(), running: BTreeMap::new(), tickets: 0, gains: 0 }
    }

    pub(crate) fn join(&mut self, peer: PeerId) {
        self.tickets += 1;
        self.records.entry(peer).or_insert(Record { ticket: self.tickets, ..Record::default() });
    }

    /// A request that is out keeps its place until it ends.
    pub(crate) fn leave(&mut self, peer: &PeerId) {
        self.records.remove(peer);
    }

    fn free_places(&self, class: Class) -> usize {
        class.places().saturating_sub(self.running.values().filter(|it| it.class == class).count())
    }

    fn is_guest_slot(&self, now: Duration) -> bool {
        (now.div_duration_f64(self.slot_duration) as u64 + 1).is_multiple_of(SLOTS_PER_GUEST_SLOT)
    }

    /// Gives the turn to the first peer in line that has a place, and a task that no rival has to itself.
    pub(crate) fn start(
        &mut self,
        peers: &Peers,
        now: Duration,
        task_for: impl Fn(&PeerId) -> Option<Task>,
        are_rivals: impl Fn(&Task, &Task) -> bool,
    ) -> Option<(PeerId, Task)> {
        let free =
            self.records.iter().filter(|(id, it)| it.rests_until <= now && !self.running.contains_key(id));
        let waiting = free.filter_map(|(id, record)| {
            let class = Class { is_authority: peers.ranks_as_authority(id), is_proven: record.is_proven };
            let task = (self.free_places(class) > 0).then(|| task_for(id))??;
            Some((*id, record.ticket, class, task))
        });
        let mut line: Vec<_> = waiting.collect();
        line.sort_by_key(|(_, ticket, class, _)| (!class.is_authority, *ticket));
        // The last place is kept for a peer that waits for a rival, or well-timed rivals could keep it out for good.
        let mut passed_over = BTreeSet::new();
        let is_guest_slot = self.is_guest_slot(now);
        let (peer, class, task, rivals) = line.into_iter().find_map(|(peer, _, class, task)| {
            let rivals = || {
                let above = self.running.values().filter(|it| it.class.standing() >= class.standing());
                above
                    .filter(|it| !is_guest_slot || it.class.is_authority == class.is_authority)
                    .filter(|it| are_rivals(&it.task, &task))
            };
            let is_first = passed_over.insert(class);
            let may_start =
                (is_first || self.free_places(class) > 1) && rivals().all(|it| it.alone_until <= now);
            may_start.then(|| (peer, class, task, rivals().count()))
        })?;
        let patience =
            self.slot_duration / PATIENCE_SHARE * (1 << (rivals as u32).min(MAX_PATIENCE_DOUBLINGS));
        let (alone_until, waited) = (now + patience, Duration::MAX);
        let running = Running {
            task,
            class,
            alone_until,
            is_prompt: false,
            asked_at: now,
            waited,
            opened_at: None,
            gains_before: self.gains,
        };
        self.running.insert(peer, running);
        Some((peer, task))
    }

    /// The answer is in. The time that we take over it does not count against the peer.
    pub(crate) fn answered(&mut self, peer: &PeerId, now: Duration) {
        if let Some(running) = self.running.get_mut(peer) {
            running.is_prompt = now <= running.alone_until;
            running.waited = now.saturating_sub(running.asked_at);
            running.alone_until = Duration::MAX;
        }
    }

    /// The turn goes on, but at the peer's pace again, so others need not wait for it.
    pub(crate) fn open_to_rivals(&mut self, peer: &PeerId, now: Duration) {
        if let Some(running) = self.running.get_mut(peer) {
            (running.alone_until, running.opened_at) = (Duration::ZERO, Some(now));
        }
    }

    /// Returns whether the peer delivered, and in time.
    pub(crate) fn finish(&mut self, peer: &PeerId, outcome: Outcome, now: Duration) -> bool {
        let is_prompt = self.running.remove(peer).is_some_and(|running| running.is_prompt);
        let Some(record) = self.records.get_mut(peer) else { return false };
        self.tickets += 1;
        (record.ticket, record.is_proven) = (self.tickets, is_prompt && outcome == Outcome::Delivered);
        record.stay = None;
        match outcome {
            Outcome::Delivered => record.failures = 0,
            Outcome::Passable => {}
            Outcome::Useless => {
                let doublings = record.failures.min(MAX_REST_DOUBLINGS);
                record.rests_until = now + self.slot_duration / REST_SHARE * (1 << doublings);
                record.failures = record.failures.saturating_add(1);
            }
        }
        record.is_proven
    }

    pub(crate) fn note_gains(&mut self, gains: u32) {
        self.gains = self.gains.wrapping_add(gains);
    }

    /// As [`Self::finish`], for a peer that has more for us. Strangers can make the guests' line so long that a chain
    /// grows by more than a batch in one round of it.
    pub(crate) fn finish_with_more(&mut self, peer: &PeerId, outcome: Outcome, now: Duration) {
        let kept = self.earned_stay(peer, now).zip(self.records.get(peer).map(|record| record.ticket));
        self.finish(peer, outcome, now);
        if let Some((record, (stay, ticket))) = self.records.get_mut(peer).zip(kept) {
            (record.ticket, record.stay) = (ticket, Some(stay));
        }
    }

    /// The turn's gains must pay for the wait for its answer, and the stay's gains for the whole stay. A guest could
    /// otherwise keep others out in time that is not counted: after its answer, or between its turns.
    fn earned_stay(&self, peer: &PeerId, now: Duration) -> Option<Stay> {
        let turn = self.running.get(peer).filter(|it| !it.class.is_authority)?;
        let earned_since = |gains| pace::earned_by(self.gains.wrapping_sub(gains), self.slot_duration);
        let fresh = Stay { paid_until: turn.asked_at, gains_before: turn.gains_before };
        let stay = self.records.get(peer)?.stay.unwrap_or(fresh);
        let importing =
            turn.opened_at.unwrap_or(now).saturating_sub(turn.asked_at).saturating_sub(turn.waited);
        let paid_until = stay.paid_until + importing + earned_since(stay.gains_before);
        (turn.waited < earned_since(turn.gains_before) && now < paid_until).then(|| Stay {
            paid_until: paid_until.min(now + self.slot_duration * MAX_SLOTS_PAID_AHEAD),
            gains_before: self.gains,
        })
    }

    /// The peer has given us something new out of turn.
    pub(crate) fn credit(&mut self, peer: &PeerId) {
        if let Some(record) = self.records.get_mut(peer) {
            (record.failures, record.rests_until, record.is_proven) = (0, Duration::ZERO, true);
        }
    }

    /// When our patience with a peer next ends.
    pub(crate) fn next_deadline(&self, now: Duration) -> Option<Duration> {
        self.running
            .values()
            .map(|it| it.alone_until)
            .filter(|until| now < *until && *until < Duration::MAX)
            .min()
    }
}
