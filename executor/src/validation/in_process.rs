//! Validation inside the calling process.

use super::{
    Failure, Limits, LocalFault, Validator, Verdict,
    cache::CodeCache,
    runner::{Compiled, Runner, deep_stack_thread},
};
use baton_primitives::parachain::{ValidationCode, ValidationParams};
use std::sync::{Arc, OnceLock};

const CACHE_BYTES: usize = 512 * 1024 * 1024;

/// A [`Validator`] for simulation and tools: it has no deadline, and nothing but wasmtime stands between the code
/// and this process. Clones share their compiled code.
#[derive(Clone)]
pub struct InProcess {
    limits: Limits,
    runner: Arc<OnceLock<Result<Runner, LocalFault>>>,
    compiled: Arc<CodeCache<Compiled>>,
}

impl Default for InProcess {
    fn default() -> Self {
        Self::new(Limits::default())
    }
}

impl InProcess {
    pub fn new(limits: Limits) -> Self {
        Self { limits, runner: Arc::default(), compiled: Arc::new(CodeCache::new(CACHE_BYTES)) }
    }

    fn compiled(&self, code: &ValidationCode) -> Result<Compiled, Failure> {
        self.compiled.get_or_make(code.hash(), || {
            let runner = self.runner.get_or_init(Runner::new).as_ref().map_err(Clone::clone)?;
            Ok(runner.compile(code)?.with_size())
        })
    }
}

impl Validator for InProcess {
    fn validate(&self, code: &ValidationCode, params: ValidationParams) -> Verdict {
        on_deep_stack(|| self.compiled(code)?.validate(params, self.limits)).into()
    }

    fn prepare(&self, code: &ValidationCode) -> Result<(), Failure> {
        on_deep_stack(|| self.compiled(code).map(drop))
    }
}

/// The caller waits for the thread, so a simulation stays deterministic.
fn on_deep_stack<T: Send>(job: impl FnOnce() -> Result<T, Failure> + Send) -> Result<T, Failure> {
    std::thread::scope(|scope| {
        let thread = deep_stack_thread().spawn_scoped(scope, job).map_err(LocalFault::executor)?;
        thread.join().map_err(|_| LocalFault::executor("it panicked"))?
    })
}
