//! The bounded queue of one bus. Actix's own mailbox is not used, because senders can get round its bound.

use crate::Metrics;
use baton_messages::{Bus, Overflow};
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
}

/// The queue proper is the first `capacity` messages; the rest wait in line for it.
pub(crate) struct Queue<M> {
    messages: Mutex<VecDeque<Envelope<M>>>,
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
            messages: Mutex::default(),
            capacity: capacity.max(1),
            max_waiting,
            waker: Arc::default(),
            depth: depth.with_label_values(&[M::SUBSYSTEM]),
            dropped: dropped.with_label_values(&[M::SUBSYSTEM]),
        }
    }

    pub(crate) fn push(&self, envelope: Envelope<M>) -> Delivery {
        let overflow = envelope.message.overflow();
        let mut messages = self.messages.lock();
        if overflow == Overflow::Replace && messages.len() >= self.capacity {
            let kind = discriminant(&envelope.message);
            if let Some(older) = messages.iter().position(|queued| discriminant(&queued.message) == kind) {
                messages.remove(older);
            }
        }
        let limit = match overflow {
            Overflow::Drop => self.capacity - self.capacity / 4,
            Overflow::Wait | Overflow::Replace => self.capacity + self.max_waiting,
        };
        let queued = messages.len();
        if queued >= limit {
            drop(messages);
            self.count_drop();
            return Delivery::Dropped;
        }
        messages.push_back(envelope);
        self.depth.set(queued as i64 + 1);
        drop(messages);
        // The receiver sleeps only on an empty queue.
        if queued == 0 {
            self.waker.wake();
        }
        Delivery::Accepted
    }

    /// The oldest message, and how many are behind it.
    pub(crate) fn pop(&self) -> Option<(Envelope<M>, usize)> {
        let mut messages = self.messages.lock();
        let envelope = messages.pop_front()?;
        self.depth.set(messages.len() as i64);
        Some((envelope, messages.len()))
    }

    pub(crate) fn count_drop(&self) {
        self.dropped.inc();
    }
}
