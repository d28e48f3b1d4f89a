//! The joined topics, their messages, and the ids of messages that we have heard of and do not hold.

use super::{Tick, flood::Floods};
use baton_messages::{
    PeerId,
    wire::{Hop, MessageId, Topic},
};
use baton_primitives::Bytes;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

pub(super) const BUCKETS: usize = 16;
pub(super) const KINDS: usize = 4;
/// What a stored message takes beside its payload.
const ENTRY_BYTES: usize = 160;

/// Kinds of topic come and go at different rates, so each has its own share of whatever is limited to the latest.
pub(super) fn kind(topic: &Topic) -> usize {
    match topic {
        Topic::Grandpa(..) => 0,
        Topic::Backing(_) => 1,
        Topic::Bitfields(_) => 2,
        _ => 3,
    }
}

pub(super) fn bucket(id: MessageId) -> usize {
    (id.0 >> 64) as usize % BUCKETS
}

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) topics: usize,
    pub(super) messages_per_topic: usize,
    pub(super) bytes: usize,
    pub(super) rumours: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { topics: 32_768, messages_per_topic: 32_768, bytes: 128 * 1024 * 1024, rumours: 32_768 }
    }
}

/// Our part in taking a message through the grid.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Duty {
    pub(super) originate: bool,
    pub(super) relay_to_row: bool,
    pub(super) relay_to_column: bool,
}

impl Duty {
    /// Copies that come by different hops add up.
    pub(super) fn with(self, hop: Hop) -> Self {
        Self {
            originate: self.originate || hop == Hop::Entry,
            relay_to_row: self.relay_to_row || hop == Hop::Column,
            relay_to_column: self.relay_to_column || hop == Hop::Row,
        }
    }
}

pub(super) struct Stored {
    pub(super) id: MessageId,
    pub(super) payload: Bytes,
    /// `None` if it is ours.
    pub(super) from: Option<PeerId>,
    pub(super) duty: Duty,
    pub(super) published: Tick,
}

/// A message that we asked for, or that a subsystem has been given and has not published.
#[derive(Default)]
pub(super) struct Rumour {
    pub(super) source: Option<(PeerId, Hop)>,
    pub(super) duty: Duty,
    pub(super) deliveries: u32,
    pub(super) delivered: Tick,
    /// Until then, further copies are dropped.
    pub(super) muted_until: Tick,
    /// Only the first peer that we ask gets time to answer alone, so one that never answers delays it once.
    pub(super) first_asked: Option<Tick>,
}

impl Rumour {
    /// Whether a copy that comes this way is dropped now. A sender can have its own copy shed, so around a flood that copy
    /// keeps out nobody else's. Where finality waits for the message, it never keeps out another's repair.
    pub(super) fn is_muted(
        &self,
        topic: &Topic,
        (peer, hop): (PeerId, Hop),
        floods: &Floods,
        now: Tick,
    ) -> bool {
        let repairs_finality =
            hop == Hop::Repair && matches!(topic, Topic::Grandpa(..) | Topic::Approvals(_));
        let is_of_another = self.source.is_some_and(|(source, _)| source != peer);
        now < self.muted_until
            && !(is_of_another && (repairs_finality || floods.may_have_shed(topic, self.delivered)))
    }
}

#[derive(Default)]
pub(super) struct Shelf {
    /// In the order of publication.
    pub(super) messages: Vec<Stored>,
    pub(super) positions: HashMap<MessageId, usize>,
    pub(super) sums: [u64; BUCKETS],
    pub(super) rumours: BTreeMap<MessageId, Rumour>,
    /// When it was joined or last got a message.
    pub(super) active: Tick,
    pub(super) next_repair: Tick,
    /// It has hit a limit. Its messages are still passed on, but no longer kept or fetched.
    pub(super) is_full: bool,
    /// A message that we asked for has been crowded out of the rumours, so we cannot tell a first offer any more.
    pub(super) has_forgotten: bool,
    bytes: usize,
}

impl Shelf {
    pub(super) fn get(&self, id: MessageId) -> Option<&Stored> {
        self.messages.get(*self.positions.get(&id)?)
    }
}

#[derive(Default)]
pub(super) struct Store {
    pub(super) limits: Limits,
    pub(super) shelves: BTreeMap<Topic, Shelf>,
    pub(super) bytes: usize,
    by_activity: [BTreeSet<(Tick, Topic)>; KINDS],
    rumours_by_age: VecDeque<(Topic, MessageId)>,
}

impl Store {
    /// Returns a topic that had to make room.
    pub(super) fn open(&mut self, topic: Topic, now: Tick) -> Option<Topic> {
        let most_numerous = self.by_activity.iter().max_by_key(|topics| topics.len());
        let evicted = most_numerous.and_then(BTreeSet::first).map(|(_, topic)| *topic);
        let evicted = evicted.filter(|_| self.shelves.len() >= self.limits.topics);
        evicted.iter().for_each(|evicted| self.close(evicted));
        self.shelves.insert(topic, Shelf { active: now, ..Shelf::default() });
        self.by_activity[kind(&topic)].insert((now, topic));
        evicted
    }

    pub(super) fn close(&mut self, topic: &Topic) {
        if let Some(shelf) = self.shelves.remove(topic) {
            self.bytes -= shelf.bytes;
            self.by_activity[kind(topic)].remove(&(shelf.active, *topic));
        }
    }

    /// The `count` most recently active topics of each kind, each with its rank and the time of that activity.
    pub(super) fn latest(&self, count: usize) -> impl Iterator<Item = (usize, Tick, Topic)> {
        let ranked =
            self.by_activity.iter().flat_map(move |topics| topics.iter().rev().take(count).enumerate());
        ranked.map(|(rank, &(active, topic))| (rank, active, topic))
    }

    /// The entry for a message of a joined topic, made if need be in place of the oldest.
    pub(super) fn rumour(&mut self, topic: Topic, id: MessageId) -> Option<&mut Rumour> {
        if !self.shelves.get(&topic)?.rumours.contains_key(&id) {
            if self.rumours_by_age.len() >= self.limits.rumours
                && let Some((topic, id)) = self.rumours_by_age.pop_front()
                && let Some(shelf) = self.shelves.get_mut(&topic)
            {
                shelf.has_forgotten |= shelf.rumours.remove(&id).is_some_and(|it| it.first_asked.is_some());
            }
            self.rumours_by_age.push_back((topic, id));
        }
        Some(self.shelves.get_mut(&topic)?.rumours.entry(id).or_default())
    }

    /// Returns how many messages were lost to the limits, this one included.
    pub(super) fn keep(&mut self, topic: Topic, message: Stored) -> usize {
        let Some(shelf) = self.shelves.get_mut(&topic) else { return 1 };
        shelf.is_full |= shelf.messages.len() >= self.limits.messages_per_topic;
        if shelf.is_full {
            if let Some(rumour) = self.rumour(topic, message.id) {
                rumour.muted_until = Tick::MAX;
            }
            return 1;
        }
        if shelf.active != message.published {
            self.by_activity[kind(&topic)].remove(&(shelf.active, topic));
            self.by_activity[kind(&topic)].insert((message.published, topic));
            (shelf.active, shelf.next_repair) = (message.published, 0);
        }
        let sum = &mut shelf.sums[bucket(message.id)];
        *sum = sum.wrapping_add(message.id.0 as u64);
        shelf.bytes += message.payload.len() + ENTRY_BYTES;
        self.bytes += message.payload.len() + ENTRY_BYTES;
        shelf.positions.insert(message.id, shelf.messages.len());
        shelf.messages.push(message);
        self.shed()
    }

    /// Empties the topics that have been quiet longest until the rest fit. GRANDPA's are kept: they are small, a stalled
    /// round is the quietest of all, and nobody casts its votes again.
    fn shed(&mut self) -> usize {
        let mut lost = 0;
        while self.bytes > self.limits.bytes {
            let others = self.shelves.iter_mut().filter(|(topic, _)| !matches!(topic, Topic::Grandpa(..)));
            let holding = others.map(|(_, shelf)| shelf).filter(|shelf| shelf.bytes > 0);
            let Some(shelf) = holding.min_by_key(|shelf| shelf.active) else { break };
            lost += shelf.messages.len();
            self.bytes -= shelf.bytes;
            *shelf = Shelf { active: shelf.active, is_full: true, ..Shelf::default() };
        }
        lost
    }
}
