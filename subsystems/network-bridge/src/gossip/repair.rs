//! Anti-entropy: `Summary`, `Have`, `Want`, message.
//!
//! Each tick we summarize some topics to a partner, and to the next in a round of all that are connected, which is
//! why a message crosses any connected topology. Authorities have a round of their own, so no number of guests can
//! slow it. Whatever a peer asks of us comes out of its credit.

use super::{
    Gossiper, Tick,
    store::{BUCKETS, Shelf, bucket},
};
use crate::config::TICKS_PER_SLOT as SLOT;
use baton_messages::{
    PeerId,
    wire::{GossipItem, Hop, MessageId, Occasion, Summary, Topic},
};
use rand::{Rng, seq::SliceRandom};
use std::ops::Bound;

/// Of each kind, this many topics are summarized at least once a slot, however quiet: a stalled round is among them.
const ALWAYS_RECENT: usize = 8;
/// Up to this many of each kind are, while they have been active within `RECENT`.
pub(super) const MOST_RECENT: usize = 32;
const RECENT: Tick = 32 * SLOT;
/// A topic that has been active this lately is summarized every tick.
const HOT: Tick = 3 * SLOT;
const OLD_PER_TICK: usize = 32;
const OLD_LOOKED_AT_PER_TICK: usize = 256;
const LONGEST_PAUSE: Tick = 64 * SLOT;
/// A topic with no more messages than this is summarized in one sum.
const SINGLE_SUM: usize = 32;
/// Of a quiet GRANDPA round, one summary in this many is answered with all ids although it matches.
const SUMMARIES_PER_DOUBT: u32 = 4;
const IDS_PER_HAVE: usize = 3072;
const ID_BYTES: usize = size_of::<MessageId>();
const SUMMARY_COST_BYTES: usize = 256;
/// How long the first peer that we ask for a message has, before others are asked too.
const PATIENCE: Tick = 2;

#[derive(Default)]
pub(super) struct Schedule {
    /// The guests and the authorities that their rounds have yet to visit.
    rounds: [Vec<PeerId>; 2],
    last_old: Option<Topic>,
    /// After a sign that we have missed something, old topics skip their pauses until then.
    pub(super) eager_until: Tick,
}

impl Shelf {
    fn total(&self) -> u64 {
        self.sums.iter().fold(0, |total, sum| total.wrapping_add(*sum))
    }

    fn summary(&self, topic: Topic, occasion: Occasion) -> GossipItem {
        let sums = if self.messages.len() <= SINGLE_SUM { vec![self.total()] } else { self.sums.to_vec() };
        GossipItem::Summary(Summary { topic, occasion, count: self.messages.len() as u32, sums })
    }

    fn differing_buckets(&self, sums: &[u64]) -> [bool; BUCKETS] {
        match <&[u64; BUCKETS]>::try_from(sums) {
            Ok(sums) => std::array::from_fn(|at| sums[at] != self.sums[at]),
            Err(_) => [sums != [self.total()]; BUCKETS],
        }
    }
}

impl<R: Rng> Gossiper<R> {
    fn next_in_round(&mut self, of_authorities: bool) -> Option<PeerId> {
        let round = &mut self.schedule.rounds[usize::from(of_authorities)];
        if round.is_empty() {
            let members = self.mesh.peers.iter().filter(|(_, peer)| peer.place.is_some() == of_authorities);
            round.extend(members.map(|(id, _)| *id));
            round.shuffle(&mut self.rng);
        }
        std::iter::from_fn(|| round.pop()).find(|id| self.mesh.peers.contains_key(id))
    }

    pub(super) fn start_repair(&mut self) {
        let next = [true, false].map(|of_authorities| self.next_in_round(of_authorities));
        let partner =
            self.mesh.partners.choose(&mut self.rng).copied().filter(|it| !next.contains(&Some(*it)));
        let recent = self.recent_summaries();
        let all = [recent.clone(), self.old_summaries()].concat();
        for (id, items) in [(partner, &recent), (next[0], &all), (next[1], &all)] {
            if let Some(id) = id.filter(|_| !items.is_empty())
                && let Some(peer) = self.mesh.peers.get_mut(&id)
            {
                items.iter().for_each(|item| peer.send(item.clone()));
                self.mesh.due.insert(id);
            }
        }
    }

    fn recent_summaries(&self) -> Vec<GossipItem> {
        let due = self.store.latest(MOST_RECENT).filter(|&(rank, active, _)| {
            let quiet = self.now - active;
            quiet <= HOT || (self.now.is_multiple_of(SLOT) && (rank < ALWAYS_RECENT || quiet <= RECENT))
        });
        let summary = |(_, _, topic)| {
            let shelf = self.store.shelves.get(&topic).filter(|shelf| !shelf.is_full)?;
            Some(shelf.summary(topic, Occasion::Recent))
        };
        due.filter_map(summary).collect()
    }

    /// The next topics in a sweep of all. Each then pauses for a quarter of the time that it has been quiet.
    fn old_summaries(&mut self) -> Vec<GossipItem> {
        let is_eager = self.now < self.schedule.eager_until;
        let start = self.schedule.last_old.take().map_or(Bound::Unbounded, Bound::Excluded);
        let mut summaries = Vec::new();
        for (looked_at, (&topic, shelf)) in
            self.store.shelves.range_mut((start, Bound::Unbounded)).enumerate()
        {
            let quiet = self.now - shelf.active;
            if quiet > HOT && !shelf.is_full && (is_eager || shelf.next_repair <= self.now) {
                shelf.next_repair = self.now + (quiet / 4).min(LONGEST_PAUSE);
                summaries.push(shelf.summary(topic, Occasion::Old));
            }
            if summaries.len() == OLD_PER_TICK || looked_at + 1 == OLD_LOOKED_AT_PER_TICK {
                self.schedule.last_old = Some(topic);
                break;
            }
        }
        summaries
    }

    pub(super) fn handle_summary(&mut self, from: PeerId, Summary { topic, occasion, count, sums }: Summary) {
        let Some(peer) = self.mesh.peers.get_mut(&from) else { return };
        if occasion == Occasion::Recent && peer.is_partner {
            peer.joins(topic);
        }
        let Some(shelf) = self.store.shelves.get(&topic) else { return };
        let mut differing = shelf.differing_buckets(&sums);
        if !differing.contains(&true) {
            // A signer can grind two messages whose ids give equal sums, and a stalled round would wait for good.
            let is_stalled = matches!(topic, Topic::Grandpa(..)) && self.now - shelf.active > HOT;
            if count as usize == shelf.messages.len()
                && !(is_stalled && self.rng.gen_ratio(1, SUMMARIES_PER_DOUBT))
            {
                return;
            }
            differing = [true; BUCKETS];
        }
        if !peer.afford(SUMMARY_COST_BYTES + shelf.messages.len()) {
            return self.tally.drop("repair_credit_spent", 1);
        }
        // What was published in this tick is probably still on its way.
        let listed = |differing: [bool; BUCKETS]| {
            let old_enough = shelf.messages.iter().take_while(|message| message.published < self.now);
            old_enough.map(|message| message.id).filter(move |id| differing[bucket(*id)])
        };
        let mut ids: Vec<_> = listed(differing).collect();
        if ids.len() > IDS_PER_HAVE {
            // Always listing the first ones would never get to the rest.
            let mut buckets: Vec<_> = (0..BUCKETS).filter(|at| differing[*at]).collect();
            buckets.shuffle(&mut self.rng);
            let fitting = (buckets.len() * IDS_PER_HAVE / ids.len()).max(1);
            buckets.iter().skip(fitting).for_each(|at| differing[*at] = false);
            ids = listed(differing).take(IDS_PER_HAVE).collect();
        }
        if !ids.is_empty() {
            peer.afford(ids.len() * ID_BYTES);
            peer.send(GossipItem::Have(topic, ids));
            self.mesh.due.insert(from);
        }
        if occasion != Occasion::Answer && count as usize >= shelf.messages.len() && !shelf.is_full {
            peer.send(shelf.summary(topic, Occasion::Answer));
            self.mesh.due.insert(from);
        }
    }

    pub(super) fn handle_have(&mut self, from: PeerId, topic: Topic, mut ids: Vec<MessageId>) {
        let Some(shelf) = self.store.shelves.get(&topic).filter(|shelf| !shelf.is_full) else { return };
        let Some(peer) = self.mesh.peers.get_mut(&from) else { return };
        ids.truncate(IDS_PER_HAVE);
        ids.retain(|id| !shelf.positions.contains_key(id));
        if !ids.is_empty() && !peer.afford(ids.len() * ID_BYTES) {
            return self.tally.drop("repair_credit_spent", 1);
        }
        let (now, is_patient) = (self.now, !shelf.has_forgotten);
        ids.retain(|id| {
            self.store.rumour(topic, *id).is_some_and(|rumour| {
                let is_awaited = rumour.first_asked.is_some_and(|asked| now < asked + PATIENCE);
                rumour.first_asked.get_or_insert(now);
                !(is_patient && is_awaited || rumour.is_muted(&topic, (from, Hop::Repair), &self.floods, now))
            })
        });
        if !ids.is_empty() {
            peer.send(GossipItem::Want(topic, ids));
            self.mesh.due.insert(from);
        }
    }

    pub(super) fn handle_want(&mut self, from: PeerId, topic: Topic, ids: Vec<MessageId>) {
        let (Some(shelf), Some(peer)) = (self.store.shelves.get(&topic), self.mesh.peers.get_mut(&from))
        else {
            return;
        };
        for message in ids.into_iter().filter_map(|id| shelf.get(id)) {
            if !peer.afford(message.payload.len()) {
                return self.tally.drop("repair_credit_spent", 1);
            }
            peer.send_message(&topic, Hop::Repair, message);
            self.mesh.due.insert(from);
        }
    }
}
