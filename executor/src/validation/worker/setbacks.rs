//! Compilations that have lately failed on this machine.
//!
//! Such a failure is no verdict, so the check is tried again and again. Code that takes minutes to fail must not keep
//! a thread busy all that time.

use crate::validation::{Failure, LocalFault};
use baton_primitives::Hash;
use parking_lot::Mutex;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// A failure is remembered for this many times as long as it took, so a passing fault is soon forgotten.
const REST_FACTOR: u32 = 4;
const MAX_REMEMBERED: usize = 256;

/// An artifact's key, and the CPU time that was allowed.
type Job = (Hash, Duration);

#[derive(Default)]
pub(super) struct Setbacks(Mutex<VecDeque<(Job, Instant, LocalFault)>>);

impl Setbacks {
    #[expect(
        clippy::disallowed_methods,
        reason = "a real process takes real time; simulations use InProcess"
    )]
    pub(super) fn attempt<T>(
        &self,
        job: Job,
        run: impl FnOnce() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let started = Instant::now();
        if let Some((.., fault)) =
            self.0.lock().iter().find(|(failed, until, _)| *failed == job && started < *until)
        {
            return Err(fault.clone().into());
        }
        let outcome = run();
        if let Err(Failure::CouldNotCheck(fault)) = &outcome {
            let mut remembered = self.0.lock();
            remembered.truncate(MAX_REMEMBERED - 1);
            remembered.push_front((job, Instant::now() + started.elapsed() * REST_FACTOR, fault.clone()));
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_failure_is_not_repeated_at_once_and_holds_up_no_other_job() {
        let (setbacks, job) = (Setbacks::default(), (Hash::default(), Duration::MAX));
        let failed = setbacks.attempt(job, || -> Result<(), _> {
            std::thread::sleep(Duration::from_millis(500));
            Err(LocalFault::Deadline.into())
        });
        assert_eq!(setbacks.attempt(job, || Ok(())), failed);
        assert_eq!(setbacks.attempt((job.0, Duration::ZERO), || Ok(())), Ok(()));
    }
}
