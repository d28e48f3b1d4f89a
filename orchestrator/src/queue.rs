//! The bounded queue of one bus. Actix's own mailbox is not used, because senders can get round its bound.

use crate::{Metrics, fair_batch::survivors};
use baton_messages::{Bus, Overflow, PeerId};
use futures::task::AtomicWaker;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use std::{collections::VecDeque, mem::discriminant, sync::Arc, time::Duration};

/// What became of a message that was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// It is in the queue or in the line behind it, or an interceptor took it.
    Accepted,
    /// There was no room, or the node runs no such subsystem.
    Dropped,
}

pub(crate) struct Envelope<M> {
    pub(crate) message: M,
    /// Set by an interceptor.
    pub(crate) delay: Duration,
    /// The peer whose input this is, if it may be dropped.
    pub(crate) from: Option<PeerId>,
}

struct Line<M> {
    envelopes: VecDeque<Envelope<M>>,
    /// How many of them name a peer.
    from_peers: usize,
}

impl<M> Line<M> {
    /// Drops a quarter of what peers have sent, from those that sent most. Returns how many that is.
    fn shed(&mut self) -> usize {
        let shed = self.from_peers.div_ceil(4);
        self.from_peers -= shed;
        let mut survives = survivors(self.envelopes.iter().filter_map(|it| it.from), self.from_peers);
        self.envelopes.retain(|it| it.from.is_none() || survives.next() == Some(true));
        shed
    }
}

/// The queue proper is the first `capacity` messages; the rest wait in line for it.
pub(crate) struct Queue<M> {
    line: Mutex<Line<M>>,
    capacity: usize,
    max_waiting: usize,
    pub(crate) waker: Arc<AtomicWaker>,
    depth: IntGauge,
    dropped: IntCounter,
}

impl<M: Bus> Queue<M> {
    pub(crate) fn new(capacity: usize, max_waiting: usize, metrics: &Metrics) -> Self {
        let depth =
            metrics.gauges("baton_subsystem_queue_depth", "Messages queued for a subsystem", &["subsystem"]);
        let dropped = metrics.counters(
            "baton_subsystem_dropped_messages_total",
            "Messages dropped because a subsystem's queue was full",
            &["subsystem"],
        );
        Self {
            line: Mutex::new(Line { envelopes: VecDeque::new(), from_peers: 0 }),
            capacity: capacity.max(1),
            max_waiting,
            waker: Arc::default(),
            depth: depth.with_label_values(&[M::SUBSYSTEM]),
            dropped: dropped.with_label_values(&[M::SUBSYSTEM]),
        }
    }

    pub(crate) fn push(&self, mut envelope: Envelope<M>) -> Delivery {
        let overflow = envelope.message.overflow();
        envelope.from.take_if(|_| overflow != Overflow::Drop);
        let mut line = self.line.lock();
        let limit = match overflow {
            Overflow::Drop => self.capacity - self.capacity / 4,
            Overflow::Wait | Overflow::Replace => self.capacity + self.max_waiting,
        };
        if overflow == Overflow::Replace && line.envelopes.len() >= self.capacity {
            let kind = discriminant(&envelope.message);
            if let Some(older) =
                line.envelopes.iter().position(|queued| discriminant(&queued.message) == kind)
            {
                line.envelopes.remove(older);
            }
        } else if line.envelopes.len() >= limit && line.from_peers > limit / 4 {
            self.dropped.inc_by(line.shed() as u64);
        }
        let queued = line.envelopes.len();
        if queued >= limit {
            drop(line);
            self.count_drop();
            return Delivery::Dropped;
        }
        line.from_peers += usize::from(envelope.from.is_some());
        line.envelopes.push_back(envelope);
        self.depth.set(queued as i64 + 1);
        drop(line);
        // The receiver sleeps only on an empty queue.
        if queued == 0 {
            self.waker.wake();
        }
        Delivery::Accepted
    }

    /// The oldest message, and how many are behind it.
    pub(crate) fn pop(&self) -> Option<(Envelope<M>, usize)> {
        let mut line = self.line.lock();
        let envelope = line.envelopes.pop_front()?;
        line.from_peers -= usize::from(envelope.from.is_some());
        self.depth.set(line.envelopes.len() as i64);
        Some((envelope, line.envelopes.len()))
    }

    pub(crate) fn is_overfull(&self) -> bool {
        self.line.lock().envelopes.len() > self.capacity
    }

    pub(crate) fn count_drop(&self) {
        self.dropped.inc();
    }
}
