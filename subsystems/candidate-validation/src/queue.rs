//! The jobs that wait for their turn.
//!
//! The first job with some code compiles it, which can take minutes. Such jobs have places of their own, one for each
//! code, so that they hold up no candidate whose code has run before.

use baton_messages::{Purpose, Reply, Validity};
use baton_primitives::parachain::{AvailableData, CandidateReceipt, CodeHash};
use std::collections::{BTreeMap, VecDeque};

/// For code that has run before, and as many again for other code.
const MAX_RUNNING_JOBS: usize = 2;
const MAX_TRIED_CODES: usize = 512;
pub(crate) const MAX_WAITING_JOBS: usize = 256;
const MAX_WAITING_BYTES: usize = 256 * 1024 * 1024;

pub(crate) struct Job {
    pub(crate) receipt: Box<CandidateReceipt>,
    pub(crate) data: AvailableData,
    pub(crate) purpose: Purpose,
    pub(crate) reply: Reply<Validity>,
}

impl Job {
    pub(crate) fn code(&self) -> CodeHash {
        self.receipt.descriptor.validation_code_hash
    }
}

/// Ordered by purpose, then by arrival.
#[derive(Default)]
pub(crate) struct Queue {
    jobs: BTreeMap<(Purpose, u64), Job>,
    arrivals: u64,
    /// Code that has executed a valid candidate, latest first.
    tried: VecDeque<CodeHash>,
    running_tried: usize,
    running_untried: Vec<CodeHash>,
}

impl Queue {
    /// Returns the least urgent jobs, for which there is now no room.
    pub(crate) fn push(&mut self, job: Job) -> Vec<Job> {
        self.jobs.retain(|_, job| !job.reply.is_abandoned());
        self.arrivals += 1;
        self.jobs.insert((job.purpose, self.arrivals), job);
        std::iter::from_fn(|| self.is_overfull().then(|| self.jobs.pop_last())?.map(|(_, job)| job)).collect()
    }

    /// The most urgent job that may start, and whose asker still waits. Call [`Self::finish`] when it is done.
    pub(crate) fn start(&mut self) -> Option<Job> {
        let may_start = |job: &Job| match self.tried.contains(&job.code()) {
            true => self.running_tried < MAX_RUNNING_JOBS,
            false => {
                self.running_untried.len() < MAX_RUNNING_JOBS && !self.running_untried.contains(&job.code())
            }
        };
        let (&key, _) = self.jobs.iter().find(|(_, job)| !job.reply.is_abandoned() && may_start(job))?;
        let job = self.jobs.remove(&key)?;
        if self.tried.contains(&job.code()) {
            self.running_tried += 1;
        } else {
            self.running_untried.push(job.code());
        }
        Some(job)
    }

    pub(crate) fn finish(&mut self, code: CodeHash, validity: &Validity) {
        match self.running_untried.iter().position(|running| *running == code) {
            Some(position) => _ = self.running_untried.swap_remove(position),
            None => self.running_tried -= 1,
        }
        // A candidate can be found invalid without its code.
        if *validity == Validity::Valid {
            self.tried.retain(|known| *known != code);
            self.tried.push_front(code);
            self.tried.truncate(MAX_TRIED_CODES);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.jobs.len()
    }

    fn is_overfull(&self) -> bool {
        let bytes = |job: &Job| job.data.pov.0.len() + job.data.validation_data.parent_head.0.len();
        self.jobs.len() > MAX_WAITING_JOBS || self.jobs.values().map(bytes).sum::<usize>() > MAX_WAITING_BYTES
    }
}
