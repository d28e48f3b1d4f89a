//! Topic gossip, as a synchronous core that counts time in ticks.
//!
//! A message goes from its origin to the origin's row and column of the [`grid`], and from each of those along the
//! other dimension, so a node gets it twice at most. Nothing is passed on until a subsystem has verified and
//! published it. The [`mesh`] adds feeders for nodes that the grid does not reach, and [`repair`] fetches whatever
//! was lost on the way.

mod flood;
mod grid;
mod mesh;
mod peer;
mod repair;
mod store;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use grid::Grid;

use crate::config::TICKS_PER_SLOT;
use baton_messages::{
    PeerFault, PeerId, Received,
    wire::{Gossip, GossipBatch, GossipItem, Hop, MessageId, Topic},
};
use baton_primitives::codec;
use baton_transport_quic::ProtocolId;
use flood::Floods;
use mesh::Mesh;

use peer::{CREDIT_PER_TICK, Peer};
use rand::Rng;
use std::{collections::BTreeMap, vec::Drain};
use store::{Duty, Store, Stored};

type Tick = u64;

/// A message that a subsystem does not publish is delivered again after 2 ticks, then 4, up to 2 to this power.
const MAX_MUTE_DOUBLINGS: u32 = 5;
/// How long a peer stays a candidate feeder after it was the first to bring a message from outside the grid.
const USEFUL: Tick = 8 * TICKS_PER_SLOT;
const EAGER: Tick = 2 * TICKS_PER_SLOT;
/// A larger batch would be hardly cheaper for each message.
const FULL_BATCH: usize = 512;
/// A statement can carry a code upgrade of megabytes, and those must not pile up.
const FULL_BATCH_BYTES: usize = 1024 * 1024;

/// Counts for the metrics.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) received: u64,
    pub(crate) repaired: u64,
    pub(crate) dropped: BTreeMap<&'static str, u64>,
}

impl Tally {
    fn drop(&mut self, reason: &'static str, count: usize) {
        if count > 0 {
            *self.dropped.entry(reason).or_default() += count as u64;
        }
    }
}

pub(crate) struct Gossiper<R> {
    local: PeerId,
    rng: R,
    now: Tick,
    mesh: Mesh,
    store: Store,
    floods: Floods,
    schedule: repair::Schedule,
    deliveries: Vec<Received<Gossip>>,
    /// What peers have added to `deliveries`.
    delivery_bytes: usize,
    tally: Tally,
}

impl<R: Rng> Gossiper<R> {
    pub(crate) fn new(local: PeerId, rng: R) -> Self {
        Self {
            local,
            rng,
            now: 0,
            mesh: Mesh::new(),
            store: Store::default(),
            floods: Floods::default(),
            schedule: repair::Schedule::default(),
            deliveries: Vec::new(),
            delivery_bytes: 0,
            tally: Tally::default(),
        }
    }

    pub(crate) fn set_grid(&mut self, grid: Grid) {
        self.mesh.grid = grid;
        self.mesh.is_stale = true;
    }

    /// A connection that replaces another starts afresh, since the peer may have restarted.
    pub(crate) fn connected(&mut self, peer: PeerId) {
        self.mesh.peers.insert(peer, Peer::new(self.rng.r#gen()));
        self.mesh.is_stale = true;
        self.schedule.eager_until = self.now + EAGER;
    }

    pub(crate) fn disconnected(&mut self, peer: PeerId) {
        self.mesh.peers.remove(&peer);
        self.mesh.is_stale = true;
    }

    /// The directory knows this too, but a gossip batch needs this map next, which is then in the cache.
    pub(crate) fn is_connected(&self, peer: PeerId) -> bool {
        self.mesh.peers.contains_key(&peer)
    }

    pub(crate) fn tick(&mut self) {
        self.now += 1;
        self.floods.tick();
        self.mesh
            .peers
            .values_mut()
            .for_each(|peer| peer.credit = CREDIT_PER_TICK.min(peer.credit + CREDIT_PER_TICK));
        self.mesh.is_stale |= self.mesh.footing != peer::Footing::Whole;
        self.regroup();
        self.start_repair();
    }

    pub(crate) fn join(&mut self, topic: Topic) {
        if let Some(shelf) = self.store.shelves.get(&topic) {
            let held = shelf.messages.iter().filter_map(|held| {
                Some(Received {
                    peer: held.from.unwrap_or(self.local),
                    message: codec::decode(&held.payload).ok()?,
                })
            });
            return self.deliveries.extend(held);
        }
        if let Some(evicted) = self.store.open(topic, self.now) {
            self.tally.drop("too_many_topics", 1);
            self.leave(evicted);
        }
        self.mesh.for_partners(|_, peer| {
            peer.send_join(topic);
            true
        });
    }

    pub(crate) fn leave(&mut self, topic: Topic) {
        self.store.close(&topic);
        self.deliveries.retain(|delivery| delivery.message.topic() != topic);
        self.mesh.for_partners(|_, peer| {
            peer.defer(GossipItem::Leave(topic));
            false
        });
    }

    pub(crate) fn publish(&mut self, message: &Gossip) {
        let (topic, payload) = (message.topic(), codec::to_bytes(message));
        let id = MessageId::of(&payload);
        let Some(shelf) = self.store.shelves.get_mut(&topic) else {
            return self.tally.drop("published_unjoined", 1);
        };
        if let Some(held) = shelf.positions.get(&id).and_then(|position| shelf.messages.get_mut(*position)) {
            // A backer publishes a seconding again when it attests, and so spreads it as its own.
            if matches!(message, Gossip::Statement(_)) && !held.duty.originate {
                let done = held.duty;
                held.duty.originate = true;
                Self::push(&mut self.mesh, &topic, held, Some(done));
            }
            return;
        }
        let rumour = shelf.rumours.remove(&id).unwrap_or_default();
        let duty = Duty { originate: rumour.duty.originate || rumour.source.is_none(), ..rumour.duty };
        if let Some((source, hop)) = rumour.source {
            self.credit_source(source, hop);
            self.floods.published(&topic, payload.len(), self.now - rumour.delivered);
        }
        let stored =
            Stored { id, payload, from: rumour.source.map(|(peer, _)| peer), duty, published: self.now };
        self.regroup();
        Self::push(&mut self.mesh, &topic, &stored, None);
        let lost = self.store.keep(topic, stored);
        self.tally.drop("gossip_store_full", lost);
    }

    /// A peer was the first to bring a message that proved valid.
    fn credit_source(&mut self, source: PeerId, hop: Hop) {
        if hop == Hop::Repair {
            self.tally.repaired += 1;
            self.schedule.eager_until = self.now + EAGER;
        }
        if let (Hop::Repair | Hop::Feed, Some(peer)) = (hop, self.mesh.peers.get_mut(&source)) {
            peer.useful_until = self.now + USEFUL;
        }
    }

    /// Sends `message` wherever its duty takes it and the duty already `done` did not.
    fn push(mesh: &mut Mesh, topic: &Topic, message: &Stored, done: Option<Duty>) {
        // In a large grid, most messages have made their last hop.
        if message.duty == Duty::default() && !mesh.has_feeds {
            return;
        }
        let footing = mesh.footing;
        mesh.for_partners(|id, peer| {
            let hop = peer.hop(id, message, message.duty, footing).filter(|hop| {
                let earlier = done.and_then(|done| peer.hop(id, message, done, footing));
                earlier.is_none_or(|earlier| earlier != *hop && *hop != Hop::Relay) && peer.has_joined(topic)
            });
            hop.map(|hop| peer.send_message(topic, hop, message)).is_some()
        });
    }

    pub(crate) fn handle_batch(&mut self, from: PeerId, batch: GossipBatch) -> Result<(), PeerFault> {
        let Some(peer) = self.mesh.peers.get_mut(&from) else { return Ok(()) };
        self.mesh.is_stale |= std::mem::replace(&mut peer.theirs, batch.stance) != batch.stance;
        self.regroup();
        for item in batch.items {
            match item {
                GossipItem::Message(hop, payload) => self.handle_message(from, hop, &payload)?,
                GossipItem::Join(topic) => self.handle_join(from, topic),
                GossipItem::Leave(topic) => {
                    self.mesh.peers.get_mut(&from).into_iter().for_each(|it| it.leaves(&topic))
                }
                GossipItem::Summary(summary) => self.handle_summary(from, summary),
                GossipItem::Have(topic, ids) => self.handle_have(from, topic, ids),
                GossipItem::Want(topic, ids) => self.handle_want(from, topic, ids),
            }
        }
        Ok(())
    }

    fn handle_message(&mut self, from: PeerId, hop: Hop, payload: &[u8]) -> Result<(), PeerFault> {
        self.tally.received += 1;
        let message: Gossip = codec::decode(payload).map_err(|_| PeerFault::malicious("malformed_gossip"))?;
        let (topic, id) = (message.topic(), MessageId::of(payload));
        let shelf = self.store.shelves.get_mut(&topic);
        if let Some(held) = shelf.and_then(|shelf| shelf.messages.get_mut(*shelf.positions.get(&id)?)) {
            let done = held.duty;
            held.duty = done.with(hop);
            if held.duty != done {
                Self::push(&mut self.mesh, &topic, held, Some(done));
            }
            self.tally.drop("duplicate", 1);
        } else if let Some(rumour) = self.store.rumour(topic, id) {
            rumour.duty = rumour.duty.with(hop);
            if rumour.is_muted(&topic, (from, hop), &self.floods, self.now) {
                self.tally.drop("duplicate", 1);
            } else {
                (rumour.source, rumour.delivered) = (Some((from, hop)), self.now);
                self.floods.delivered(&topic, payload.len(), self.now);
                rumour.deliveries = MAX_MUTE_DOUBLINGS.min(rumour.deliveries + 1);
                rumour.muted_until = self.now + (1 << rumour.deliveries);
                self.delivery_bytes += payload.len();
                self.deliveries.push(Received { peer: from, message });
            }
        } else {
            self.tally.drop("topic_not_joined", 1);
        }
        Ok(())
    }

    /// Sends what the peer would have had from us if it had joined earlier. Its other partners do the same.
    fn handle_join(&mut self, from: PeerId, topic: Topic) {
        let Some(peer) = self.mesh.peers.get_mut(&from) else { return };
        let is_news = peer.joins(topic);
        let Some(shelf) = self.store.shelves.get(&topic).filter(|_| is_news) else { return };
        for message in &shelf.messages {
            let hop = peer.hop(&from, message, message.duty, self.mesh.footing);
            if !peer.afford(hop.map_or(1, |_| message.payload.len())) {
                return self.tally.drop("repair_credit_spent", 1);
            }
            if let Some(hop) = hop {
                peer.send_message(&topic, hop, message);
                self.mesh.due.insert(from);
            }
        }
    }

    fn regroup(&mut self) {
        if self.mesh.is_stale {
            let recent =
                || self.store.latest(repair::MOST_RECENT).map(|(_, _, topic)| topic).collect::<Vec<_>>();
            self.mesh.regroup(self.now, || recent().into_iter().rev().collect());
        }
    }

    /// Hands over all that this turn has for each peer.
    pub(crate) fn flush(&mut self, mut emit: impl FnMut(PeerId, ProtocolId, GossipBatch)) {
        self.regroup();
        for id in std::mem::take(&mut self.mesh.due) {
            if let Some(peer) = self.mesh.peers.get_mut(&id) {
                peer.flush(|protocol, batch| emit(id, protocol, batch));
            }
        }
    }

    /// The messages for subsystems, in the order in which they came. Less than a full batch waits until it `is_due`.
    pub(crate) fn take_deliveries(&mut self, is_due: impl FnOnce() -> bool) -> Drain<'_, Received<Gossip>> {
        let is_full = self.deliveries.len() >= FULL_BATCH || self.delivery_bytes >= FULL_BATCH_BYTES;
        if is_full || self.deliveries.is_empty() || is_due() {
            self.delivery_bytes = 0;
            self.deliveries.drain(..)
        } else {
            self.deliveries.drain(..0)
        }
    }

    pub(crate) fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }

    pub(crate) fn topics(&self) -> usize {
        self.store.shelves.len()
    }

    pub(crate) fn stored_bytes(&self) -> usize {
        self.store.bytes
    }
}
