//! Running a parachain's validation code.
//!
//! A validator that calls a good block invalid loses stake, so the outcomes stay apart. [`Verdict::Invalid`] comes
//! only from what every machine sees alike: traps, and limits counted in fuel, pages and stack units. Deadlines,
//! crashes and lack of memory give [`Verdict::CouldNotCheck`].
//!
//! Fuel does not bound time, so there is one exception: a block that takes too much CPU time on a machine which runs
//! at its usual speed. Backers allow far less than checkers, so honest validators do not end up on opposite sides.
//!
//! A node uses [`WorkerPool`], which compiles and runs code in confined processes. [`InProcess`] gives the same
//! verdicts without them, and counts no time.

mod cache;
mod fuel;
mod in_process;
mod instrument;
mod limits;
mod runner;
#[cfg(test)]
mod tests;
mod verdict;
mod worker;

pub use in_process::InProcess;
pub use limits::{Limits, MAX_RESULT_BYTES, MAX_STACK_UNITS, MAX_TABLE_ELEMENTS};
pub use verdict::{Failure, Invalid, LocalFault, Verdict};
pub use worker::{PoolConfig, WorkerPool, worker_main};

use baton_primitives::parachain::{ValidationCode, ValidationParams};

/// Checks parachain blocks. Calls block, so make them on a compute pool.
pub trait Validator: Send + Sync {
    /// Calls `validate_block`. Both `code` and `params.block_data` may be compressed.
    fn validate(&self, code: &ValidationCode, params: ValidationParams) -> Verdict;

    /// Compiles `code` ahead of its first block, and says whether it is usable at all.
    fn prepare(&self, code: &ValidationCode) -> Result<(), Failure>;

    /// As [`Self::validate`], in a sixth of its CPU time. Running out of that is no verdict.
    fn validate_for_backing(&self, code: &ValidationCode, params: ValidationParams) -> Verdict {
        self.validate(code, params)
    }

    /// As [`Self::prepare`], in a sixth of its time. Running out of that makes the code unusable, which is a ground for
    /// a vote against new code and for nothing else.
    fn precheck(&self, code: &ValidationCode) -> Result<(), Failure> {
        self.prepare(code)
    }
}
