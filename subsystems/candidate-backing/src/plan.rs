//! What a group member fetches and checks on one leaf, and when.
//!
//! Usually a collator and a seconder offer the same candidate, and we learn that only once the collation is here.
//! So a fetch has a head start before another begins. If that brings no valid candidate, ever more collators are asked
//! at once, so that all have been asked by the middle of the slot.

use crate::collators::Place;
use baton_messages::PeerId;
use baton_primitives::parachain::CandidateHash;
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

/// Beyond these, only collators that we knew before the leaf are heard.
pub(crate) const MAX_COLLATORS: usize = 2048;
const MAX_TRIES_PER_COLLATOR: u8 = 3;
/// After the head start the open requests grow by this factor, this many times, in as long again.
const GROWTH: u32 = 4;
pub(crate) const MAX_OPEN_COLLATION_REQUESTS: usize = GROWTH.pow(GROWTH) as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// From the backers.
    Fetching,
    Checking(Source),
    /// Valid and stored: we may sign for it.
    Valid,
    /// We will not sign for it.
    Refused,
}

/// Where a candidate came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Seconder,
    ProvenCollator,
    Stranger,
}

impl From<Place> for Source {
    fn from(place: Place) -> Self {
        if place.is_proven() { Self::ProvenCollator } else { Self::Stranger }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fetch {
    Collation(PeerId, Place),
    Seconded(CandidateHash),
}

#[derive(Default)]
struct Advertiser {
    tries: u8,
    /// It waits in the line, or we wait for it.
    is_engaged: bool,
}

pub(crate) struct Plan {
    head_start: Duration,
    /// The back of the line when the leaf began.
    newcomers: Place,
    pub(crate) stages: BTreeMap<CandidateHash, Stage>,
    advertisers: BTreeMap<PeerId, Advertiser>,
    /// Each behind all that have had fewer tries.
    offers: BTreeSet<(u8, Place, PeerId)>,
    asked: BTreeMap<PeerId, Place>,
    requests_made: usize,
    first_collation_fetch: Option<Duration>,
    first_seconded_fetch: Option<Duration>,
}

impl Plan {
    pub(crate) fn new(head_start: Duration, newcomers: Place) -> Self {
        Self {
            head_start,
            newcomers,
            stages: BTreeMap::new(),
            advertisers: BTreeMap::new(),
            offers: BTreeSet::new(),
            asked: BTreeMap::new(),
            requests_made: 0,
            first_collation_fetch: None,
            first_seconded_fetch: None,
        }
    }

    /// Returns whether the collator has joined the line.
    pub(crate) fn advertised(&mut self, collator: PeerId, place: Place) -> bool {
        if self.advertisers.len() >= MAX_COLLATORS && place > self.newcomers {
            return false;
        }
        let advertiser = self.advertisers.entry(collator).or_default();
        if advertiser.is_engaged || advertiser.tries >= MAX_TRIES_PER_COLLATOR {
            return false;
        }
        *advertiser = Advertiser { tries: advertiser.tries + 1, is_engaged: true };
        self.offers.insert((advertiser.tries, place, collator))
    }

    /// A collator that gave a collation is not asked again.
    pub(crate) fn collator_answered(&mut self, collator: PeerId, gave_collation: bool) {
        self.asked.remove(&collator);
        self.advertisers.entry(collator).or_default().is_engaged = gave_collation;
    }

    pub(crate) fn any_at(&self, stage: Stage) -> bool {
        self.stages.values().any(|at| *at == stage)
    }

    fn is_checking(&self) -> bool {
        self.stages.values().any(|at| matches!(at, Stage::Checking(_)))
    }

    /// Whether a collation may be checked now. Strangers get one worker at most, and keep no other source waiting.
    pub(crate) fn may_check(&self, source: Source) -> bool {
        match source {
            Source::Stranger => !self.is_checking(),
            _ => !self.any_at(Stage::Checking(source)),
        }
    }

    /// We have a candidate's data. Returns whether it is yet to be checked.
    pub(crate) fn begin_check(&mut self, candidate: CandidateHash, source: Source) -> bool {
        let stage = self.stages.entry(candidate).or_insert(Stage::Fetching);
        let is_unchecked = *stage == Stage::Fetching;
        if is_unchecked {
            *stage = Stage::Checking(source);
        }
        is_unchecked
    }

    fn leads(&self, started: Option<Duration>, now: Duration) -> bool {
        started.is_some_and(|started| now < started + self.head_start)
    }

    /// The moments at which more requests may be open.
    fn steps(&self) -> impl Iterator<Item = Duration> {
        let step =
            move |first| (0..GROWTH).map(move |nth| first + self.head_start + self.head_start / GROWTH * nth);
        self.first_collation_fetch.into_iter().flat_map(step)
    }

    /// The next fetch to start, given what the group has seconded, with at most `most_open` requests to collators.
    pub(crate) fn next_fetch(
        &mut self,
        seconded: &[CandidateHash],
        most_open: usize,
        now: Duration,
    ) -> Option<Fetch> {
        // Only the first of each kind gets a head start, or a row of them could starve the group.
        let may_be_on_its_way =
            self.leads(self.first_collation_fetch, now) && (self.requests_made, self.asked.len()) == (1, 1);
        let unfetched = seconded.iter().copied().find(|candidate| !self.stages.contains_key(candidate));
        if let Some(candidate) = unfetched.filter(|_| !may_be_on_its_way) {
            self.stages.insert(candidate, Stage::Fetching);
            self.first_seconded_fetch.get_or_insert(now);
            return Some(Fetch::Seconded(candidate));
        }
        let seconder_leads = self.any_at(Stage::Fetching) && self.leads(self.first_seconded_fetch, now);
        // Nor do we wait for the check of a seconded candidate once one has come to nothing.
        let seconder_serves = self.any_at(Stage::Checking(Source::Seconder)) && !self.any_at(Stage::Refused);
        let served = [Stage::Valid, Stage::Checking(Source::ProvenCollator)];
        if seconder_leads || seconder_serves || served.into_iter().any(|stage| self.any_at(stage)) {
            return None;
        }
        let &(_, place, collator) = self.offers.first()?;
        let steps = self.steps().filter(|step| *step <= now).count() as u32;
        let busy = self.asked.len() + usize::from(self.is_checking());
        let overtakes = place.is_proven() && !self.asked.values().any(|other| other.is_proven());
        if busy >= most_open.min(GROWTH.pow(steps) as usize) && !overtakes {
            return None;
        }
        self.offers.pop_first();
        self.asked.insert(collator, place);
        self.requests_made += 1;
        self.first_collation_fetch.get_or_insert(now);
        Some(Fetch::Collation(collator, place))
    }

    /// How long until there may be more to fetch.
    pub(crate) fn next_look(&self, now: Duration) -> Option<Duration> {
        let steps = self.steps().take(if self.offers.is_empty() { 1 } else { usize::MAX });
        let ends = steps.chain(self.first_seconded_fetch.map(|started| started + self.head_start));
        ends.filter(|end| *end > now).min().map(|end| end - now)
    }
}
