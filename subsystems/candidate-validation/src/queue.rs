//! The jobs that wait for their turn.

use baton_messages::{Purpose, Reply, Validity};
use baton_primitives::parachain::{AvailableData, CandidateReceipt};
use std::collections::BTreeMap;

pub(crate) const MAX_WAITING_JOBS: usize = 256;
const MAX_WAITING_BYTES: usize = 256 * 1024 * 1024;

pub(crate) struct Job {
    pub(crate) receipt: Box<CandidateReceipt>,
    pub(crate) data: AvailableData,
    pub(crate) reply: Reply<Validity>,
}

/// Ordered by purpose, then by arrival.
#[derive(Default)]
pub(crate) struct Queue {
    jobs: BTreeMap<(Purpose, u64), Job>,
    arrivals: u64,
}

impl Queue {
    /// Returns the least urgent jobs, for which there is now no room.
    pub(crate) fn push(&mut self, purpose: Purpose, job: Job) -> Vec<Job> {
        self.jobs.retain(|_, job| !job.reply.is_abandoned());
        self.arrivals += 1;
        self.jobs.insert((purpose, self.arrivals), job);
        std::iter::from_fn(|| self.is_overfull().then(|| self.jobs.pop_last())?.map(|(_, job)| job)).collect()
    }

    /// The most urgent job whose asker still waits.
    pub(crate) fn pop(&mut self) -> Option<Job> {
        std::iter::from_fn(|| self.jobs.pop_first()).map(|(_, job)| job).find(|job| !job.reply.is_abandoned())
    }

    pub(crate) fn len(&self) -> usize {
        self.jobs.len()
    }

    fn is_overfull(&self) -> bool {
        let bytes = |job: &Job| job.data.pov.0.len() + job.data.validation_data.parent_head.0.len();
        self.jobs.len() > MAX_WAITING_JOBS || self.jobs.values().map(bytes).sum::<usize>() > MAX_WAITING_BYTES
    }
}
