//! What a group member fetches and checks on one leaf, and when.
//!
//! Usually a collator and a seconder offer the same candidate, and we learn that only once the collation is here.
//! So a fetch has a head start before another begins, and a slow source delays us by no more than that.

use baton_messages::PeerId;
use baton_primitives::parachain::CandidateHash;
use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

pub(crate) const MAX_COLLATORS: usize = 32;
const MAX_PROVEN_COLLATORS: usize = 1024;
const MAX_TRIES_PER_COLLATOR: u8 = 3;
const MAX_OPEN_COLLATION_REQUESTS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// From the backers.
    Fetching,
    Checking,
    /// Valid and stored: we may sign for it.
    Valid,
    /// We will not sign for it.
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fetch {
    Collation(PeerId),
    Seconded(CandidateHash),
}

/// The collators that last gave us valid collations, the latest first.
#[derive(Default)]
pub(crate) struct ProvenCollators(VecDeque<PeerId>);

impl ProvenCollators {
    pub(crate) fn note(&mut self, collator: PeerId) {
        self.0.retain(|known| *known != collator);
        self.0.truncate(MAX_PROVEN_COLLATORS - 1);
        self.0.push_front(collator);
    }

    pub(crate) fn contains(&self, collator: &PeerId) -> bool {
        self.0.contains(collator)
    }
}

pub(crate) struct Plan {
    head_start: Duration,
    pub(crate) stages: BTreeMap<CandidateHash, Stage>,
    tries: BTreeMap<PeerId, u8>,
    offers: VecDeque<PeerId>,
    /// The open requests to collators, with the time at which each was sent.
    asked: BTreeMap<PeerId, Duration>,
    last_seconded_fetch: Option<Duration>,
}

impl Plan {
    pub(crate) fn new(head_start: Duration) -> Self {
        Self {
            head_start,
            stages: BTreeMap::new(),
            tries: BTreeMap::new(),
            offers: VecDeque::new(),
            asked: BTreeMap::new(),
            last_seconded_fetch: None,
        }
    }

    /// Peer ids cost nothing, so strangers can fill the line. A collator that `is_proven` goes ahead of them all.
    pub(crate) fn advertised(&mut self, collator: PeerId, is_proven: bool) {
        let has_room = is_proven || self.tries.len() < MAX_COLLATORS || self.tries.contains_key(&collator);
        if !has_room || self.offers.contains(&collator) || self.asked.contains_key(&collator) {
            return;
        }
        let tries = self.tries.entry(collator).or_default();
        if *tries < MAX_TRIES_PER_COLLATOR {
            *tries += 1;
            if is_proven { self.offers.push_front(collator) } else { self.offers.push_back(collator) }
        }
    }

    /// A collator that gave a collation is not asked again.
    pub(crate) fn collator_answered(&mut self, collator: PeerId, gave_collation: bool) {
        self.asked.remove(&collator);
        if gave_collation {
            self.tries.insert(collator, MAX_TRIES_PER_COLLATOR);
        }
    }

    /// We have a candidate's data. Returns whether it is yet to be checked.
    pub(crate) fn begin_check(&mut self, candidate: CandidateHash) -> bool {
        let stage = self.stages.entry(candidate).or_insert(Stage::Fetching);
        let is_unchecked = *stage == Stage::Fetching;
        if is_unchecked {
            *stage = Stage::Checking;
        }
        is_unchecked
    }

    fn any_at(&self, stage: Stage) -> bool {
        self.stages.values().any(|at| *at == stage)
    }

    fn unfetched(&self, seconded: &[CandidateHash]) -> Option<CandidateHash> {
        seconded.iter().copied().find(|candidate| !self.stages.contains_key(candidate))
    }

    /// The next fetch to start, given what the group has seconded.
    pub(crate) fn next_fetch(&mut self, seconded: &[CandidateHash], now: Duration) -> Option<Fetch> {
        let head_start = self.head_start;
        let is_fresh = |started: &Duration| now < *started + head_start;
        let collator_leads = self.asked.values().any(is_fresh);
        // Only the first collator gets a head start over a seconder, or a row of them could starve the group.
        let may_be_on_its_way = collator_leads
            && self.asked.len() + self.offers.len() == self.tries.len()
            && self.asked.len() == 1;
        if let Some(candidate) = self.unfetched(seconded).filter(|_| !may_be_on_its_way) {
            self.stages.insert(candidate, Stage::Fetching);
            self.last_seconded_fetch = Some(now);
            return Some(Fetch::Seconded(candidate));
        }
        let seconder_leads =
            self.any_at(Stage::Fetching) && self.last_seconded_fetch.as_ref().is_some_and(is_fresh);
        let is_served = self.any_at(Stage::Checking) || self.any_at(Stage::Valid);
        if collator_leads || seconder_leads || is_served || self.asked.len() >= MAX_OPEN_COLLATION_REQUESTS {
            return None;
        }
        let collator = self.offers.pop_front()?;
        self.asked.insert(collator, now);
        Some(Fetch::Collation(collator))
    }

    /// How long until a head start ends, after which there may be more to fetch.
    pub(crate) fn next_look(&self, now: Duration) -> Option<Duration> {
        let ends =
            self.asked.values().chain(&self.last_seconded_fetch).map(|started| *started + self.head_start);
        ends.filter(|end| *end > now).min().map(|end| end - now)
    }
}
