//! The compute edge: a bounded pool for work that is too heavy for an actor's thread.

use futures::{channel::oneshot, future::BoxFuture};
use parking_lot::{Condvar, Mutex};
use std::{
    collections::{BTreeMap, VecDeque},
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

/// The most jobs of one kind that may wait for a thread.
const MAX_WAITING_JOBS: usize = 4096;

/// A kind of job; earlier variants go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Work {
    /// Building or executing a relay block.
    Block,
    Signatures,
    RuntimeCall,
    /// Reading or writing large files.
    Disk,
    Coding,
    /// Running a parachain's code.
    Validation,
}

impl Work {
    const COUNT: usize = 6;
}

pub type Job = Box<dyn FnOnce() + Send>;

/// Where jobs run.
pub trait Workers: Send + Sync + 'static {
    /// Runs `job`, or drops it if there is no room. The caller polls the future, which may be what runs the job.
    fn submit(&self, work: Work, job: Job) -> BoxFuture<'static, ()>;
}

/// A job gave no result: the pool is full, or the job panicked. The fault is ours and may pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the compute pool is full, or the job panicked")]
pub struct ComputeError;

#[derive(Clone)]
pub struct Compute(Arc<dyn Workers>);

impl Compute {
    pub fn new(workers: impl Workers) -> Self {
        Self(Arc::new(workers))
    }

    /// Runs `job` off this thread. If the future is dropped before the job starts, the job is skipped.
    pub fn run<T, F>(
        &self,
        work: Work,
        job: F,
    ) -> impl Future<Output = Result<T, ComputeError>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        let submitted = self.0.submit(
            work,
            Box::new(move || {
                if !sender.is_canceled() {
                    let _ = sender.send(job());
                }
            }),
        );
        async move {
            submitted.await;
            receiver.await.map_err(|_| ComputeError)
        }
    }
}

/// Runs each job on the caller's thread, when its future is polled.
pub struct InlineCompute;

impl Workers for InlineCompute {
    fn submit(&self, _: Work, job: Job) -> BoxFuture<'static, ()> {
        Box::pin(async move { job() })
    }
}

#[derive(Default)]
struct Jobs {
    waiting: BTreeMap<Work, VecDeque<Job>>,
    running: BTreeMap<Work, usize>,
    /// The threads that sleep. The last of them is woken first, since its caches are the warmest.
    idle: Vec<Arc<Condvar>>,
    closed: bool,
}

impl Jobs {
    fn wake_one(&mut self) {
        if let Some(thread) = self.idle.pop() {
            thread.notify_one();
        }
    }

    /// The most urgent job that may start. The first job of each kind always may, so that slow work of one kind
    /// holds up no other; further ones share `parallelism`.
    fn take(&mut self, parallelism: usize) -> Option<(Work, Job)> {
        let spare = self.running.values().sum::<usize>() < parallelism;
        self.waiting.iter_mut().find_map(|(&work, queue)| {
            let running = self.running.entry(work).or_default();
            let job = (spare || *running == 0).then(|| queue.pop_front())??;
            *running += 1;
            Some((work, job))
        })
    }
}

/// The production pool.
pub struct ThreadPool(Arc<Mutex<Jobs>>);

impl ThreadPool {
    /// `parallelism` is usually the number of cores.
    pub fn start(parallelism: usize) -> io::Result<Self> {
        let pool = Self(Arc::default());
        for _ in 1..parallelism + Work::COUNT {
            let shared = pool.0.clone();
            std::thread::Builder::new()
                .name("compute".into())
                .spawn(move || Self::serve(&shared, parallelism))?;
        }
        Ok(pool)
    }

    fn serve(jobs: &Mutex<Jobs>, parallelism: usize) {
        let (mut jobs, woken) = (jobs.lock(), Arc::new(Condvar::new()));
        while !jobs.closed {
            let Some((work, job)) = jobs.take(parallelism) else {
                jobs.idle.push(woken.clone());
                // This kind of condition variable never wakes by itself, so a thread is listed once.
                woken.wait(&mut jobs);
                continue;
            };
            // The panic hook has logged the cause, and the caller sees its result channel close.
            parking_lot::MutexGuard::unlocked(&mut jobs, || drop(catch_unwind(AssertUnwindSafe(job))));
            jobs.running.entry(work).and_modify(|running| *running -= 1);
            if jobs.waiting.values().map(VecDeque::len).sum::<usize>() > 1 {
                jobs.wake_one();
            }
        }
    }
}

impl Workers for ThreadPool {
    fn submit(&self, work: Work, job: Job) -> BoxFuture<'static, ()> {
        let mut jobs = self.0.lock();
        let queue = jobs.waiting.entry(work).or_default();
        if queue.len() < MAX_WAITING_JOBS {
            queue.push_back(job);
            jobs.wake_one();
        }
        Box::pin(std::future::ready(()))
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        let mut jobs = self.0.lock();
        jobs.closed = true;
        jobs.idle.drain(..).for_each(|thread| _ = thread.notify_one());
    }
}
