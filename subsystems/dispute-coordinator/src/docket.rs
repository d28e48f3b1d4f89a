//! The order in which we check accusations: disputes against a backer, about a candidate that no block has included.
//!
//! Two faulty validators can invent any number of these. So one is checked at a time, accusers take turns, and an
//! accuser whose candidate cannot be checked sits out for longer and longer. An honest accuser serves the data.
//!
//! One that is confirmed or backed waits in the queue as well. It keeps its place here, since disputes of withheld
//! candidates cost their accusers nothing and can keep the queue busy for good.

use crate::dispute::Subject;
use baton_primitives::{SessionIndex, ValidatorIndex};
use std::{cmp::Reverse, collections::BTreeMap, ops::Range, time::Duration};

/// Each check may make us an accuser, so the pace also bounds the spam slots that we take up before one concludes.
const CHECKS_PER_SLOT: u32 = 4;
/// An accuser's pause doubles from half a slot, up to 128 slots.
const MAX_DOUBLINGS: u32 = 8;

struct Case {
    accusers: Vec<ValidatorIndex>,
    voters: usize,
    failures: u32,
    arrival: u64,
}

#[derive(Clone, Copy, Default)]
struct Accuser {
    last_turn: u64,
    failures: u32,
    rests_until: Duration,
}

pub(crate) struct Docket {
    slot_duration: Duration,
    cases: BTreeMap<Subject, Case>,
    accusers: BTreeMap<(SessionIndex, ValidatorIndex), Accuser>,
    /// With the accusers whose turn it takes.
    running: Option<(Subject, Vec<ValidatorIndex>)>,
    paused_until: Duration,
    /// Orders arrivals and turns.
    counter: u64,
}

impl Docket {
    pub(crate) fn new(slot_duration: Duration) -> Self {
        Self {
            slot_duration,
            cases: BTreeMap::new(),
            accusers: BTreeMap::new(),
            running: None,
            paused_until: Duration::ZERO,
            counter: 0,
        }
    }

    /// Lists an accusation, or brings it up to date.
    pub(crate) fn list(&mut self, subject: Subject, accusers: Vec<ValidatorIndex>, voters: usize) {
        self.counter += 1;
        let (failures, arrival) =
            self.cases.get(&subject).map_or((0, self.counter), |it| (it.failures, it.arrival));
        self.cases.insert(subject, Case { accusers, voters, failures, arrival });
    }

    pub(crate) fn strike(&mut self, subject: &Subject) {
        self.cases.remove(subject);
    }

    pub(crate) fn is_running(&self, subject: &Subject) -> bool {
        self.running.as_ref().is_some_and(|(running, _)| running == subject)
    }

    fn accusers_of(&self, subject: &Subject, case: &Case) -> impl Iterator<Item = Accuser> {
        case.accusers.iter().map(|it| self.accusers.get(&(subject.session, *it)).copied().unwrap_or_default())
    }

    /// The accusation to check now, and how often that has failed. Among an accuser's, the one with the most voters goes
    /// first, so that all nodes meet on one.
    pub(crate) fn start(&mut self, now: Duration) -> Option<(Subject, u32)> {
        if self.running.is_some() || now < self.paused_until {
            return None;
        }
        let due = self.cases.iter().filter_map(|(subject, case)| {
            let awake = self.accusers_of(subject, case).filter(|accuser| accuser.rests_until <= now);
            let last_turn = awake.map(|accuser| accuser.last_turn).min()?;
            Some((last_turn, case.failures, Reverse(case.voters), case.arrival, *subject))
        });
        let (_, failures, .., subject) = due.min()?;
        let accusers = self.cases.get(&subject)?.accusers.clone();
        self.running = Some((subject, accusers));
        self.paused_until = now + self.slot_duration / CHECKS_PER_SLOT;
        Some((subject, failures))
    }

    pub(crate) fn finish(&mut self, has_verdict: bool, now: Duration) {
        let Some((subject, accusers)) = self.running.take() else { return };
        self.counter += 1;
        if let Some(case) = self.cases.get_mut(&subject) {
            case.failures = case.failures.saturating_add((!has_verdict).into());
        }
        for accuser in accusers {
            let accuser = self.accusers.entry((subject.session, accuser)).or_default();
            accuser.last_turn = self.counter;
            if has_verdict {
                (accuser.failures, accuser.rests_until) = (0, now);
            } else {
                accuser.rests_until = now + self.slot_duration / 2 * (1 << accuser.failures);
                accuser.failures = MAX_DOUBLINGS.min(accuser.failures + 1);
            }
        }
    }

    pub(crate) fn next_due(&self) -> Option<Duration> {
        let cases = self.cases.iter().filter(|_| self.running.is_none());
        let rests =
            cases.flat_map(|(subject, case)| self.accusers_of(subject, case)).map(|it| it.rests_until);
        rests.min().map(|due| due.max(self.paused_until))
    }

    pub(crate) fn forget(&mut self, sessions: &Range<SessionIndex>) {
        self.cases.retain(|subject, _| !sessions.contains(&subject.session));
        self.accusers.retain(|(session, _), _| !sessions.contains(session));
    }
}
