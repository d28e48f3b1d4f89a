//! One connected peer: its topics, its part in spreading messages, and what waits to be sent to it.

use super::{
    Tick,
    grid::Place,
    store::{Duty, KINDS, Stored, kind},
};
use baton_messages::{
    PeerId,
    wire::{GossipBatch, GossipItem, Hop, MAX_GOSSIP_BATCH_BYTES, Stance, Topic, protocol},
};
use baton_transport_quic::ProtocolId;
use parity_scale_codec::Encode;
use std::collections::VecDeque;

/// Of each kind, only a peer's latest topics get messages pushed. Repair serves the older ones.
const TOPICS_PER_KIND: usize = 128;
const MAX_DEFERRED: usize = 256;
/// The work that a peer's joins, summaries and wants may cause in a tick, in bytes sent or looked through.
pub(super) const CREDIT_PER_TICK: i64 = 512 * 1024;
/// Room for a batch's stance and length.
const BATCH_HEADER_BYTES: usize = 8;

/// How well the grid serves us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Footing {
    /// All our neighbours are there.
    Whole,
    Holed,
    /// Most of our neighbours are out of reach.
    Isolated,
    /// We are no authority.
    Outside,
}

#[derive(Default)]
pub(super) struct Peer {
    pub(super) place: Option<Place>,
    pub(super) ours: Stance,
    pub(super) theirs: Stance,
    /// Whether we tell it our topics.
    pub(super) is_partner: bool,
    /// Until when it counts as a source of messages that the grid does not bring.
    pub(super) useful_until: Tick,
    /// A random order among peers, which differs from node to node.
    pub(super) lot: u64,
    pub(super) credit: i64,
    topics: [VecDeque<Topic>; KINDS],
    outbox: Vec<(ProtocolId, GossipItem)>,
    /// Not worth a batch of their own; they leave with the next one.
    deferred: VecDeque<GossipItem>,
    /// Joins that leave now, to be deferred and so said twice.
    to_repeat: Vec<Topic>,
}

impl Peer {
    pub(super) fn new(lot: u64) -> Self {
        Self { lot, credit: CREDIT_PER_TICK, ..Self::default() }
    }

    pub(super) fn has_joined(&self, topic: &Topic) -> bool {
        self.topics[kind(topic)].iter().rev().any(|joined| joined == topic)
    }

    /// Whether this is news.
    pub(super) fn joins(&mut self, topic: Topic) -> bool {
        if self.has_joined(&topic) {
            return false;
        }
        let topics = &mut self.topics[kind(&topic)];
        if topics.len() == TOPICS_PER_KIND {
            topics.pop_front();
        }
        topics.push_back(topic);
        true
    }

    pub(super) fn leaves(&mut self, topic: &Topic) {
        self.topics[kind(topic)].retain(|joined| joined != topic);
    }

    /// How `message` goes to this peer, if it is ours to send.
    pub(super) fn hop(&self, id: &PeerId, message: &Stored, duty: Duty, footing: Footing) -> Option<Hop> {
        let is_ours = message.from.is_none();
        let is_fed =
            self.theirs.wants_feed || (self.ours.wants_feed && (is_ours || footing != Footing::Outside));
        match self.place {
            _ if message.from.as_ref() == Some(id) => None,
            Some(Place::Row) if duty.originate => Some(Hop::Row),
            Some(Place::Column) if duty.originate => Some(Hop::Column),
            Some(Place::Row) if duty.relay_to_row => Some(Hop::Relay),
            Some(Place::Column) if duty.relay_to_column => Some(Hop::Relay),
            _ if self.ours.wants_feed && is_ours && footing != Footing::Holed => Some(Hop::Entry),
            _ => is_fed.then_some(Hop::Feed),
        }
    }

    /// Takes `cost` from the peer's credit, unless that is spent. The last item may overdraw it.
    pub(super) fn afford(&mut self, cost: usize) -> bool {
        let affordable = self.credit > 0;
        if affordable {
            self.credit -= cost as i64;
        }
        affordable
    }

    pub(super) fn send(&mut self, item: GossipItem) {
        self.outbox.push((protocol::GOSSIP, item));
    }

    pub(super) fn send_message(&mut self, topic: &Topic, hop: Hop, message: &Stored) {
        self.outbox.push((topic.protocol(), GossipItem::Message(hop, message.payload.clone())));
    }

    pub(super) fn send_join(&mut self, topic: Topic) {
        self.send(GossipItem::Join(topic));
        self.to_repeat.push(topic);
    }

    pub(super) fn defer(&mut self, item: GossipItem) {
        if let GossipItem::Leave(left) = item {
            self.to_repeat.retain(|topic| *topic != left);
        }
        if self.deferred.len() == MAX_DEFERRED {
            self.deferred.pop_front();
        }
        self.deferred.push_back(item);
    }

    /// Empties the outbox into as few batches as the size limit allows; at least one, which tells our stance.
    pub(super) fn flush(&mut self, mut emit: impl FnMut(ProtocolId, GossipBatch)) {
        self.outbox.sort_by_key(|(protocol, _)| *protocol);
        let mut current = self.outbox.first().map_or(protocol::GOSSIP, |(protocol, _)| *protocol);
        let mut items: Vec<_> = self.deferred.drain(..).collect();
        let mut bytes = BATCH_HEADER_BYTES + items.encoded_size();
        for (protocol, item) in self.outbox.drain(..) {
            let size = item.encoded_size();
            if !items.is_empty() && (protocol != current || bytes + size > MAX_GOSSIP_BATCH_BYTES) {
                emit(current, GossipBatch { stance: self.ours, items: std::mem::take(&mut items) });
                bytes = BATCH_HEADER_BYTES;
            }
            (current, bytes) = (protocol, bytes + size);
            items.push(item);
        }
        emit(current, GossipBatch { stance: self.ours, items });
        for topic in std::mem::take(&mut self.to_repeat) {
            self.defer(GossipItem::Join(topic));
        }
    }
}
