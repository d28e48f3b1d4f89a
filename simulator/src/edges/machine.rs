//! One computer's clock, compute pool and scheduler.

use super::{Step, Trace};
use baton_orchestrator::{Job, Scheduler, TimeSource, Work, Workers};
use baton_primitives::Timestamp;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use rand::Rng;
use std::{sync::Arc, time::Duration};

/// How often an actor lets others run between two of its messages.
const YIELD_CHANCE: f64 = 0.25;

/// What a script can turn on a running machine, and what it can read off it.
#[derive(Default)]
pub(crate) struct Knobs {
    pub(crate) clock_offset_ms: i64,
    /// Jobs take this many times their usual time; 0 counts as 1.
    pub(crate) slowdown: u32,
    pub(crate) validation_delay: Duration,
    /// The longest that any queue has been, and whose it was.
    pub(crate) deepest_queue: (usize, &'static str),
}

#[derive(Clone)]
pub(crate) struct SimMachine {
    pub(crate) node: usize,
    pub(crate) trace: Trace,
    pub(crate) start: Timestamp,
    pub(crate) slot_duration: Duration,
    pub(crate) knobs: Arc<Mutex<Knobs>>,
}

impl TimeSource for SimMachine {
    fn now(&self) -> Timestamp {
        Timestamp(
            (self.start + self.trace.elapsed()).0.saturating_add_signed(self.knobs.lock().clock_offset_ms),
        )
    }

    fn uptime(&self) -> Duration {
        self.trace.elapsed()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let (node, trace) = (self.node, self.trace.clone());
        Box::pin(async move {
            tokio::time::sleep(duration).await;
            trace.note(node, Step::Timer, duration.as_millis() as u64, &[]);
        })
    }
}

impl Workers for SimMachine {
    /// The job runs when its virtual time is up, inside the future, so that it dies with a node that crashes.
    fn submit(&self, work: Work, job: Job) -> BoxFuture<'static, ()> {
        let per_mille_of_slot = match work {
            Work::Block => 4,
            Work::Validation => 8,
            Work::Coding => 2,
            _ => 1,
        };
        let knobs = self.knobs.lock();
        let usual = (self.slot_duration * per_mille_of_slot / 1000)
            .mul_f64(self.trace.draw(|rng| rng.gen_range(0.5..1.5)));
        let extra = if work == Work::Validation { knobs.validation_delay } else { Duration::ZERO };
        let done = tokio::time::Instant::now() + usual * knobs.slowdown.max(1) + extra;
        let (node, trace) = (self.node, self.trace.clone());
        Box::pin(async move {
            tokio::time::sleep_until(done).await;
            trace.note(node, Step::Job, work as u64, &[]);
            job();
        })
    }
}

impl Scheduler for SimMachine {
    fn should_yield(&self) -> bool {
        self.trace.draw(|rng| rng.gen_bool(YIELD_CHANCE))
    }

    fn handling(&self, subsystem: &'static str, kind: u64, queue_depth: usize) {
        self.trace.note(self.node, Step::Message, kind, subsystem.as_bytes());
        let deepest = &mut self.knobs.lock().deepest_queue;
        if queue_depth > deepest.0 {
            *deepest = (queue_depth, subsystem);
        }
    }
}
