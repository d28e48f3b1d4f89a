//! CPU time and memory, as Linux accounts for them.

use baton_orchestrator::{Job, ThreadPool, Work, Workers};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use std::{collections::BTreeMap, fs, path::Path, sync::Arc, time::Duration};

/// Linux cuts a thread's name to this length.
const THREAD_NAME_BYTES: usize = 15;
const WORKERS: &str = "validation workers";

/// CPU time by subsystem.
pub(super) type Costs = BTreeMap<String, Duration>;

/// The CPU time that this thread has used.
fn thread_time() -> Duration {
    cpu_time(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// The CPU time that all threads have used, those that have ended included.
pub(super) fn process_time() -> Duration {
    cpu_time(libc::CLOCK_PROCESS_CPUTIME_ID)
}

#[expect(unsafe_code, reason = "std has no clock for CPU time")]
fn cpu_time(clock: libc::clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a valid place for the call to write to.
    unsafe { libc::clock_gettime(clock, &raw mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The compute pool, with each job's time charged to the subsystem that submitted it.
pub(super) struct MeteredPool {
    pub(super) pool: ThreadPool,
    pub(super) charged: Arc<Mutex<Costs>>,
}

impl Workers for MeteredPool {
    fn submit(&self, work: Work, job: Job) -> BoxFuture<'static, ()> {
        let (subsystem, charged) =
            (std::thread::current().name().unwrap_or("other").to_owned(), self.charged.clone());
        let metered = move || {
            let started = thread_time();
            job();
            *charged.lock().entry(subsystem).or_default() += thread_time() - started;
        };
        self.pool.submit(work, Box::new(metered))
    }
}

fn tasks(process: &str) -> impl Iterator<Item = std::path::PathBuf> + use<> {
    fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn run_time(task: &Path) -> Duration {
    let nanoseconds = fs::read_to_string(task.join("schedstat"))
        .ok()
        .and_then(|stats| stats.split(' ').next()?.parse().ok());
    Duration::from_nanos(nanoseconds.unwrap_or(0))
}

fn children() -> Vec<String> {
    let lists = tasks("self").filter_map(|task| fs::read_to_string(task.join("children")).ok());
    lists.flat_map(|list| list.split_whitespace().map(String::from).collect::<Vec<_>>()).collect()
}

/// All the CPU time of the node so far. The calling thread plays the peers, and is left out.
pub(super) fn costs(charged: &Costs, subsystems: &[String]) -> Costs {
    let own =
        fs::read_link("/proc/thread-self").ok().and_then(|path| path.file_name().map(ToOwned::to_owned));
    let (mut costs, mut rest) = (charged.clone(), Duration::ZERO);
    for task in tasks("self").filter(|task| task.file_name() != own.as_deref()) {
        let name = fs::read_to_string(task.join("comm")).unwrap_or_default();
        match subsystems
            .iter()
            .find(|subsystem| subsystem.get(..THREAD_NAME_BYTES).unwrap_or(subsystem) == name.trim_end())
        {
            Some(subsystem) => *costs.entry(subsystem.clone()).or_default() += run_time(&task),
            None => rest += run_time(&task),
        }
    }
    costs.insert("database and other".into(), rest.saturating_sub(charged.values().sum()));
    costs.insert(
        WORKERS.into(),
        children().iter().flat_map(|child| tasks(child)).map(|task| run_time(&task)).sum(),
    );
    costs
}

/// The resident bytes of this process and its workers.
pub(super) fn resident_bytes() -> u64 {
    let resident = |process: &String| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<u64>().ok())
    };
    children().iter().chain([&"self".to_owned()]).filter_map(resident).sum::<u64>() * 1024
}
