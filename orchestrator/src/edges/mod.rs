//! A node's only contact with the outside. Production and the simulator differ in nothing else.

mod clock;
mod compute;

pub use clock::{Clock, SystemTime, TimeSource, VirtualTime};
pub use compute::{Compute, ComputeError, InlineCompute, Job, ThreadPool, Work, Workers};

use crate::{Fatal, Metrics};
use baton_primitives::crypto::Keystore;
use baton_store::{Disk, SigningRecord};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand_chacha::ChaCha20Rng;
use std::sync::Arc;

/// Lets the simulator see and vary the order in which actors run.
pub trait Scheduler: Send + Sync {
    /// Whether a subsystem should let others run before it takes its next message.
    fn should_yield(&self) -> bool;

    /// A subsystem is about to handle a message or a signal; `kind` tells the variants of its enum apart.
    fn handling(&self, subsystem: &'static str, kind: u64, queue_depth: usize);
}

/// What each subsystem is handed. The transport goes to the network bridge alone.
#[derive(Clone)]
#[non_exhaustive]
pub struct Edges {
    pub clock: Clock,
    pub compute: Compute,
    pub disk: Disk,
    pub keystore: Keystore,
    /// Must authorize whatever could get us slashed, before it is signed.
    pub record: SigningRecord,
    pub metrics: Metrics,
    /// Ends the node, for faults that are ours and do not pass, such as a failed write.
    pub fatal: Fatal,
    pub scheduler: Option<Arc<dyn Scheduler>>,
    rng: Arc<Mutex<ChaCha20Rng>>,
}

impl Edges {
    /// All randomness of the node follows from `seed`.
    pub fn new(
        clock: Clock,
        compute: Compute,
        disk: Disk,
        keystore: Keystore,
        record: SigningRecord,
        seed: [u8; 32],
    ) -> Self {
        let rng = Arc::new(Mutex::new(ChaCha20Rng::from_seed(seed)));
        let (metrics, fatal) = (Metrics::default(), Fatal::default());
        Self { clock, compute, disk, keystore, record, metrics, fatal, scheduler: None, rng }
    }

    /// Edges in memory, on tokio's clock, with no keys yet: for a subsystem under test.
    pub fn in_memory() -> Self {
        let clock = Clock::new(VirtualTime::starting_at(VirtualTime::DEFAULT_START));
        let compute = Compute::new(InlineCompute);
        Self::new(clock, compute, Disk::in_memory(), Keystore::default(), SigningRecord::in_memory(), [0; 32])
    }

    /// A new, independent generator.
    pub fn rng(&self) -> ChaCha20Rng {
        ChaCha20Rng::from_seed(rand::Rng::r#gen(&mut *self.rng.lock()))
    }
}
