//! The node's side: which worker gets a job, and where its artifact comes from.

use super::{
    process::{Allowance, Worker},
    protocol::{Request, VERSION},
    setbacks::Setbacks,
    speed::UsualSpeed,
};
use crate::{
    artifacts::{ArtifactStore, MAX_ARTIFACT_BYTES},
    validation::{
        Failure, Invalid, Limits, LocalFault, MAX_RESULT_BYTES, Validator, Verdict, cache::CodeCache,
        runner::ARTIFACT_FORMAT,
    },
};
use baton_primitives::{
    Hash,
    parachain::{CodeHash, ValidationCode, ValidationParams, ValidationResult},
};
use bytes::Bytes;
use parity_scale_codec::Decode;
use parking_lot::{Condvar, Mutex};
use std::{ffi::OsString, path::PathBuf, time::Duration};

/// Workers hold the code that they run, so the node keeps only enough to pass on what was just compiled.
const RECENT_ARTIFACT_BYTES: usize = 64 * 1024 * 1024;

/// Whoever lets a block or code in allows this part of the time that those who must then deal with it do.
const STRICT_SHARE: u32 = 6;

/// How a [`WorkerPool`] runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolConfig {
    /// A program that calls [`worker_main`](super::worker_main) when it is given `args`.
    pub program: PathBuf,
    pub args: Vec<OsString>,
    /// Where compiled code is kept. Whoever can write there can run code in the workers.
    pub cache_dir: PathBuf,
    pub max_cache_bytes: u64,
    /// How many blocks are validated at once; at least 1.
    pub workers: usize,
    pub limits: Limits,
    /// Wall-clock time for one block. Keep it well above `validation_cpu_time`.
    pub validation_deadline: Duration,
    pub compilation_deadline: Duration,
    /// Whether a worker that cannot confine itself is an error, as by default on Linux, or a warning.
    pub require_confinement: bool,
    /// CPU time for checking one block, on Linux. It decides validity, so all validators of a chain must have the same.
    pub validation_cpu_time: Duration,
}

impl PoolConfig {
    pub fn new(
        program: impl Into<PathBuf>,
        args: impl IntoIterator<Item = impl Into<OsString>>,
        cache_dir: impl Into<PathBuf>,
    ) -> Self {
        Self {
            program: program.into(),
            args: args.into_iter().map(Into::into).collect(),
            cache_dir: cache_dir.into(),
            max_cache_bytes: 8 << 30,
            workers: 2,
            limits: Limits::default(),
            validation_deadline: Duration::from_secs(60),
            compilation_deadline: Duration::from_secs(360),
            require_confinement: cfg!(target_os = "linux"),
            validation_cpu_time: Duration::from_secs(12),
        }
    }
}

/// A [`Validator`] that compiles and runs code in confined processes. They end when it is dropped.
pub struct WorkerPool {
    config: PoolConfig,
    /// A place for each worker that is not busy; `None` where it has yet to be started.
    idle: Mutex<Vec<Option<Worker>>>,
    became_idle: Condvar,
    recent: CodeCache<Bytes>,
    disk: ArtifactStore,
    setbacks: Setbacks,
    pub(in crate::validation) usual_speed: UsualSpeed,
}

/// The right to use one worker.
struct Lease<'a> {
    pool: &'a WorkerPool,
    worker: Option<Worker>,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut idle = self.pool.idle.lock();
        // Running workers are taken first, so that no more are started than the load needs.
        let place = if self.worker.is_some() { idle.len() } else { 0 };
        idle.insert(place, self.worker.take());
        self.pool.became_idle.notify_one();
    }
}

impl WorkerPool {
    /// Starts the first worker, so that a setup which cannot work is known at once. Others start when needed.
    pub fn new(config: PoolConfig) -> Result<Self, LocalFault> {
        let disk =
            ArtifactStore::open(config.cache_dir.clone(), config.max_cache_bytes).map_err(|error| {
                LocalFault::executor(format_args!("cannot create {:?}: {error}", config.cache_dir))
            })?;
        let mut idle: Vec<_> = (1..config.workers).map(|_| None).collect();
        idle.push(Some(Worker::start(&config)?));
        let recent = CodeCache::new(RECENT_ARTIFACT_BYTES);
        let (setbacks, usual_speed) = (Setbacks::default(), UsualSpeed::measure());
        Ok(Self {
            config,
            idle: Mutex::new(idle),
            became_idle: Condvar::new(),
            recent,
            disk,
            setbacks,
            usual_speed,
        })
    }

    /// The process ids of the workers that wait for a job.
    pub fn idle_workers(&self) -> Vec<u32> {
        self.idle.lock().iter().flatten().map(Worker::id).collect()
    }

    fn lease(&self) -> Lease<'_> {
        let mut idle = self.idle.lock();
        self.became_idle.wait_while(&mut idle, |idle| idle.is_empty());
        Lease { pool: self, worker: idle.pop().flatten() }
    }

    /// Asks the worker in `place`, starting one if need be. If it dies, a new one is asked once more.
    fn ask<T: Decode>(
        &self,
        place: &mut Option<Worker>,
        request: &Request,
        max_bytes: usize,
        allowance: Allowance,
    ) -> Result<T, Failure> {
        let mut attempt = || {
            let mut worker = place.take().map_or_else(|| Worker::start(&self.config), Ok)?;
            let answer = worker.ask(request, max_bytes, allowance)?;
            // A worker that ran short of something may stay short of it.
            if !matches!(answer, Err(Failure::CouldNotCheck(LocalFault::Executor(_)))) {
                *place = Some(worker);
            }
            Ok(answer)
        };
        match attempt() {
            Err(LocalFault::Worker(reason)) => {
                tracing::warn!(%reason, "a validation worker failed, so its job goes to a new one");
                attempt()?
            }
            outcome => outcome?,
        }
    }

    fn artifact(
        &self,
        code: &ValidationCode,
        hash: CodeHash,
        use_disk: bool,
        cpu_time: Duration,
    ) -> Result<Bytes, Failure> {
        self.recent.get_or_make(hash, || {
            let key = Hash::of_encoded(&(VERSION, ARTIFACT_FORMAT, hash));
            let stored = if use_disk { self.disk.get(key) } else { None };
            let artifact = stored.map_or_else(|| self.compile(code, key, cpu_time), Ok)?;
            let bytes = artifact.len();
            Ok((artifact, bytes))
        })
    }

    fn compile(&self, code: &ValidationCode, key: Hash, cpu_time: Duration) -> Result<Bytes, Failure> {
        let request = Request::Compile(code.clone());
        let allowance = Allowance { wall_time: self.config.compilation_deadline, cpu_time };
        let compile = || self.ask(&mut None, &request, MAX_ARTIFACT_BYTES, allowance);
        let artifact: Bytes = self.setbacks.attempt((key, cpu_time), compile)?;
        if let Err(error) = self.disk.put(key, &artifact) {
            tracing::warn!(%error, directory = ?self.config.cache_dir, "compiled code could not be saved");
        }
        Ok(artifact)
    }

    fn run(
        &self,
        code: &ValidationCode,
        params: &ValidationParams,
        cpu_time: Duration,
    ) -> Result<ValidationResult, Failure> {
        let allowance = Allowance { wall_time: self.config.validation_deadline, cpu_time };
        let (hash, limits) = (code.hash(), self.config.limits);
        let run_with = |artifact| {
            let request = Request::Validate { code: hash, artifact, params: params.clone(), limits };
            self.ask(&mut self.lease().worker, &request, MAX_RESULT_BYTES, allowance)
        };
        let wants_artifact =
            |outcome: &_| matches!(outcome, Err(Failure::CouldNotCheck(LocalFault::Artifact(_))));
        let mut outcome = run_with(None);
        if wants_artifact(&outcome) {
            outcome = run_with(Some(self.artifact(code, hash, true, Duration::MAX)?));
        }
        if wants_artifact(&outcome) {
            // An intact artifact is refused if the cache was moved here from another kind of CPU.
            self.recent.forget(hash);
            outcome = run_with(Some(self.artifact(code, hash, false, Duration::MAX)?));
        }
        outcome
    }

    /// Puts running out of CPU time down to the code, if this machine is not to blame.
    fn judge_time<T>(&self, outcome: Result<T, Failure>, verdict: Invalid) -> Result<T, Failure> {
        match outcome {
            Err(Failure::CouldNotCheck(LocalFault::CpuTime)) if self.usual_speed.holds_now() => {
                Err(verdict.into())
            }
            other => other,
        }
    }
}

impl Validator for WorkerPool {
    fn validate(&self, code: &ValidationCode, params: ValidationParams) -> Verdict {
        self.judge_time(self.run(code, &params, self.config.validation_cpu_time), Invalid::OutOfTime).into()
    }

    fn prepare(&self, code: &ValidationCode) -> Result<(), Failure> {
        self.artifact(code, code.hash(), true, Duration::MAX).map(drop)
    }

    fn validate_for_backing(&self, code: &ValidationCode, params: ValidationParams) -> Verdict {
        self.run(code, &params, self.config.validation_cpu_time / STRICT_SHARE).into()
    }

    fn precheck(&self, code: &ValidationCode) -> Result<(), Failure> {
        let compiled =
            self.artifact(code, code.hash(), true, self.config.compilation_deadline / STRICT_SHARE);
        self.judge_time(compiled.map(drop), Invalid::code("it takes too long to compile"))
    }
}
