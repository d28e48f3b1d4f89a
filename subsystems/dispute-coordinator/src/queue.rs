//! The order in which we check disputed candidates.

use crate::dispute::{Seen, Subject};
use baton_primitives::BlockNumber;
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

pub(crate) const MAX_QUEUED: usize = 1024;
/// Each check may hold a whole PoV.
const MAX_RUNNING: usize = 3;

/// The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    /// Finality does not wait for it. Only one such check runs at a time, which leaves a worker for backing.
    pub(crate) can_wait: bool,
    pub(crate) concluded: bool,
    /// All its accusers are disabled. They have nothing left to lose, so these can come without end.
    pub(crate) unraised: bool,
    /// So that candidates whose data is withheld do not keep others waiting.
    pub(crate) failures: u32,
    pub(crate) seen: Reverse<Seen>,
    /// Of the lowest unfinalized block that included the candidate; the highest number if there is none.
    pub(crate) height: BlockNumber,
}

#[derive(Default)]
pub(crate) struct Queue {
    order: BTreeSet<(Rank, Subject)>,
    ranks: BTreeMap<Subject, Rank>,
    /// Running, or resting until an uptime.
    taken: BTreeMap<Subject, Option<Duration>>,
    running: usize,
    /// The running check that could have waited.
    leisurely: Option<Subject>,
    /// By the uptime at which they are due.
    resting: BTreeSet<(Duration, Subject)>,
    overflowed: bool,
}

impl Queue {
    /// Queues a dispute or changes its rank; `None` takes it out.
    pub(crate) fn set(&mut self, subject: Subject, rank: Option<Rank>) {
        if let Some(old) = self.ranks.remove(&subject) {
            self.order.remove(&(old, subject));
        }
        let Some(rank) = rank.filter(|_| !self.taken.contains_key(&subject)) else { return };
        self.ranks.insert(subject, rank);
        self.order.insert((rank, subject));
        if self.order.len() > MAX_QUEUED
            && let Some((_, last)) = self.order.pop_last()
        {
            self.ranks.remove(&last);
            self.overflowed = true;
        }
    }

    /// Whether its check is running or resting.
    pub(crate) fn is_taken(&self, subject: &Subject) -> bool {
        self.taken.contains_key(subject)
    }

    /// Whether disputes that found no room should be offered again.
    pub(crate) fn wants_refill(&mut self) -> bool {
        self.order.len() < MAX_QUEUED / 2 && std::mem::take(&mut self.overflowed)
    }

    pub(crate) fn start(&mut self) -> Option<Subject> {
        let &(rank, subject) = self.order.first()?;
        if self.running >= MAX_RUNNING || (rank.can_wait && self.leisurely.is_some()) {
            return None;
        }
        self.order.pop_first();
        self.leisurely = self.leisurely.or(rank.can_wait.then_some(subject));
        self.ranks.remove(&subject);
        self.taken.insert(subject, None);
        self.running += 1;
        Some(subject)
    }

    /// Ends a check. One that gave no answer stays out of the queue until `retry_at`.
    pub(crate) fn finish(&mut self, subject: Subject, retry_at: Option<Duration>) {
        self.running -= 1;
        self.leisurely.take_if(|running| *running == subject);
        match retry_at {
            Some(due) => self.rest(subject, due),
            None => _ = self.taken.remove(&subject),
        }
    }

    fn rest(&mut self, subject: Subject, until: Duration) {
        self.taken.insert(subject, Some(until));
        self.resting.insert((until, subject));
    }

    /// Shortens a rest that would last beyond `latest`.
    pub(crate) fn wake_by(&mut self, subject: Subject, latest: Duration) {
        if let Some(due) = self.taken.get(&subject).copied().flatten().filter(|due| *due > latest) {
            self.resting.remove(&(due, subject));
            self.rest(subject, latest);
        }
    }

    /// A dispute that has rested long enough.
    pub(crate) fn wake(&mut self, now: Duration) -> Option<Subject> {
        let (_, subject) =
            self.next_retry().filter(|due| *due <= now).and_then(|_| self.resting.pop_first())?;
        self.taken.remove(&subject);
        Some(subject)
    }

    pub(crate) fn next_retry(&self) -> Option<Duration> {
        self.resting.first().map(|(due, _)| *due)
    }
}
