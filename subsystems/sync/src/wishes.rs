//! Blocks that are voted on or proved final, and that we lack.
//!
//! The peer that passed on the vote need not have the block, and the voter need not serve it, so every peer is asked
//! in turn. Each voter has a few wishes and each wish the same pace, so invented blocks crowd out no real one.

use crate::{peers::Peers, turns::PATIENCE_SHARE};
use baton_messages::{PeerId, Voted};
use baton_primitives::{BlockId, crypto::ed25519::Public};
use rand::{Rng, seq::SliceRandom};
use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

/// Two rounds are live, and a voter may have two prevotes and two precommits in each.
const WISHES_PER_VOTER: usize = 8;
const WISHES_OF_OTHERS: usize = 32;
/// A wish that is not repeated lapses after this many slots.
const LIFETIME_SLOTS: u32 = 8;
/// A peer is asked for the same block again after this many slots.
const SLOTS_PER_SWEEP: u32 = 2;
/// Whom we have asked is remembered for so long, which bounds it however many peers come and go.
const REMEMBERED_SLOTS: u32 = 64;
pub(crate) const PLACES_FOR_AUTHORITIES: usize = 32;
const PLACES_FOR_GUESTS: usize = 4;
/// Guests come first in one of this many attempts.
const ATTEMPTS_PER_GUEST: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Wisher {
    Voter(Public),
    /// All votes whose voter we are not told count as those of one.
    UnnamedVoter,
    Justification,
}

#[derive(Default)]
struct Search {
    /// The peer that mentioned the block last.
    hint: Option<PeerId>,
    asked: BTreeMap<PeerId, Duration>,
    attempts: u32,
    due: Duration,
}

pub(crate) struct Wishes {
    slot_duration: Duration,
    /// Newest last, each with the uptime at which it lapses.
    wishes: BTreeMap<Wisher, VecDeque<(BlockId, Duration)>>,
    searches: BTreeMap<BlockId, Search>,
    /// The peers with a request out, and whether each is an authority.
    running: BTreeMap<PeerId, bool>,
}

impl Wishes {
    pub(crate) fn new(slot_duration: Duration) -> Self {
        Self { slot_duration, wishes: BTreeMap::new(), searches: BTreeMap::new(), running: BTreeMap::new() }
    }

    pub(crate) fn add(&mut self, wisher: Wisher, block: BlockId, hint: PeerId, now: Duration) {
        let own = self.wishes.entry(wisher).or_default();
        own.retain(|(it, _)| *it != block);
        own.push_back((block, now + self.slot_duration * LIFETIME_SLOTS));
        let limit = if matches!(wisher, Wisher::Voter(_)) { WISHES_PER_VOTER } else { WISHES_OF_OTHERS };
        if own.len() > limit
            && let Some((dropped, _)) = own.pop_front()
            && self.wishers(dropped).next().is_none()
        {
            self.searches.remove(&dropped);
        }
        self.searches.entry(block).or_insert(Search { due: now, ..Search::default() }).hint = Some(hint);
    }

    fn wishers(&self, block: BlockId) -> impl Iterator<Item = Wisher> {
        self.wishes
            .iter()
            .filter(move |(_, own)| own.iter().any(|(it, _)| *it == block))
            .map(|(wisher, _)| *wisher)
    }

    /// Forgets the wishes that have lapsed or are of no more use.
    pub(crate) fn retain(&mut self, now: Duration, is_wanted: impl Fn(&BlockId) -> bool) {
        let mut kept = BTreeMap::new();
        self.searches.retain(|block, _| is_wanted(block));
        self.wishes.retain(|_, own| {
            own.retain(|(block, lapses)| {
                let is_live = now < *lapses;
                kept.extend(is_live.then(|| self.searches.remove_entry(block)).flatten());
                is_live && kept.contains_key(block)
            });
            !own.is_empty()
        });
        self.searches = kept;
    }

    /// Starts a request for the wish that has waited longest.
    pub(crate) fn start(
        &mut self,
        peers: &Peers,
        now: Duration,
        lacks: impl Fn(&BlockId) -> bool,
        rng: &mut impl Rng,
    ) -> Option<(PeerId, Voted)> {
        let (block, peer) = loop {
            let due = self.searches.iter().filter(|(_, search)| search.due <= now);
            let (&block, search) = due.min_by_key(|(_, search)| search.due)?;
            let free = self.free_peers(peers);
            if free.is_empty() {
                return None;
            }
            let peer = lacks(&block).then(|| self.choose(block, search, free, peers, now, rng)).flatten();
            self.searches.get_mut(&block)?.due = now + self.pace();
            if let Some(peer) = peer {
                break (block, peer);
            }
        };
        let search = self.searches.get_mut(&block)?;
        search.attempts += 1;
        search.asked.retain(|_, at| now < *at + self.slot_duration * REMEMBERED_SLOTS);
        search.asked.insert(peer, now);
        self.running.insert(peer, peers.ranks_as_authority(&peer));
        let voter = |wisher| match wisher {
            Wisher::Voter(voter) => Some(voter),
            Wisher::UnnamedVoter => Some(Public::default()),
            Wisher::Justification => None,
        };
        Some((peer, Voted { block, voters: self.wishers(block).filter_map(voter).collect() }))
    }

    fn pace(&self) -> Duration {
        (self.slot_duration / PATIENCE_SHARE).max(Duration::from_millis(1))
    }

    fn free_peers(&self, peers: &Peers) -> Vec<PeerId> {
        let taken = |of_authorities| self.running.values().filter(|it| **it == of_authorities).count();
        let (for_authorities, for_guests) =
            (taken(true) < PLACES_FOR_AUTHORITIES, taken(false) < PLACES_FOR_GUESTS);
        let has_place =
            |peer: &PeerId| if peers.ranks_as_authority(peer) { for_authorities } else { for_guests };
        peers
            .connected
            .keys()
            .copied()
            .filter(|peer| has_place(peer) && !self.running.contains_key(peer))
            .collect()
    }

    /// Within its class the peer that was asked longest ago; of those, half the time one that should have the block;
    /// else any. Were claims always heeded, enough silent claimants would outlast our memory of whom we have asked.
    fn choose(
        &self,
        block: BlockId,
        search: &Search,
        mut free: Vec<PeerId>,
        peers: &Peers,
        now: Duration,
        rng: &mut impl Rng,
    ) -> Option<PeerId> {
        let sweep = self.slot_duration * SLOTS_PER_SWEEP;
        free.retain(|peer| search.asked.get(peer).is_none_or(|at| *at + sweep <= now));
        if let Some(hint) = search.hint.filter(|hint| search.attempts == 0 && free.contains(hint)) {
            return Some(hint);
        }
        let guests_first = (search.attempts + 1).is_multiple_of(ATTEMPTS_PER_GUEST);
        let heeds_claims = rng.gen_bool(0.5);
        let should_have = |peer: &PeerId| {
            heeds_claims
                && (search.hint == Some(*peer)
                    || peers.connected[peer].status.is_some_and(|it| it.best == block))
        };
        free.shuffle(rng);
        free.into_iter().min_by_key(|peer| {
            (
                peers.ranks_as_authority(peer) == guests_first,
                search.asked.get(peer).copied(),
                !should_have(peer),
            )
        })
    }

    pub(crate) fn finish(&mut self, peer: &PeerId) {
        self.running.remove(peer);
    }

    pub(crate) fn next_deadline(&self, now: Duration) -> Option<Duration> {
        self.searches.values().map(|search| search.due).filter(|due| now < *due).min()
    }
}

#[cfg(test)]
mod tests;
