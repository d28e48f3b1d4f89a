//! Doing like work together, since a batch costs much less than its items would one by one.

use crate::{Alarm, Clock};
use actix::{Actor, Context};
use std::time::Duration;

/// Under load an item waits a sixtieth of a slot at most, which is a fifth of an approval tranche.
const BATCHES_PER_SLOT: u32 = 60;
/// So many batches may follow one another at once, which is all that a small network brings.
const BURST_BATCHES: u32 = 6;

/// Collects input while the batch before it is being worked on. One batch is out at a time, so batches grow with
/// the load, and input keeps its order.
pub struct Batcher<T> {
    waiting: Vec<T>,
    limit: usize,
    busy: bool,
}

impl<T> Batcher<T> {
    /// Beyond `limit` waiting items, input is dropped; gossip repeats it.
    pub fn new(limit: usize) -> Self {
        Self { waiting: Vec::new(), limit, busy: false }
    }

    pub fn extend(&mut self, items: impl IntoIterator<Item = T>) {
        let room = self.limit - self.waiting.len();
        self.waiting.extend(items.into_iter().take(room));
    }

    pub fn is_full(&self) -> bool {
        self.waiting.len() == self.limit
    }

    /// The next batch, unless there is none or one is out. Call [`Self::finish`] when it is done.
    pub fn start(&mut self) -> Option<Vec<T>> {
        self.start_if(|_| true)
    }

    /// As [`Self::start`], but only if `is_due` agrees. It is asked only when a batch could start.
    pub fn start_if(&mut self, is_due: impl FnOnce(&[T]) -> bool) -> Option<Vec<T>> {
        (!self.busy && !self.waiting.is_empty() && is_due(&self.waiting)).then(|| {
            self.busy = true;
            std::mem::take(&mut self.waiting)
        })
    }

    pub fn finish(&mut self) {
        self.busy = false;
    }
}

/// Spaces out batches under a steady stream of input, which a fast machine would otherwise take item by item.
pub struct Pace<A: Actor> {
    clock: Clock,
    alarm: Alarm<A>,
    interval: Duration,
    /// The uptime until which the batches so far would have lasted, at one for each interval.
    booked_until: Duration,
}

impl<A: Actor<Context = Context<A>>> Pace<A> {
    /// `retry` is called when a batch that was held back may start.
    pub fn new(clock: &Clock, slot_duration: Duration, retry: fn(&mut A, &mut Context<A>)) -> Self {
        Self {
            clock: clock.clone(),
            alarm: Alarm::new(clock, retry),
            interval: slot_duration / BATCHES_PER_SLOT,
            booked_until: Duration::ZERO,
        }
    }

    /// Whether a batch may start now, which it then must.
    pub fn admit(&mut self, ctx: &mut Context<A>) -> bool {
        let now = self.clock.uptime();
        let wait = self.booked_until.saturating_sub(now + self.interval * (BURST_BATCHES - 1));
        if wait.is_zero() {
            self.booked_until = self.booked_until.max(now) + self.interval;
        } else {
            self.alarm.ring_unless_set(wait, ctx);
        }
        wait.is_zero()
    }
}
