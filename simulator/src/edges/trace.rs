//! The digest of a run, and the time and randomness that all its parts share.

use baton_primitives::Hash;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;

/// The kinds of thing that happen in a run.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    Message,
    Timer,
    Job,
    Packet,
}

#[derive(Clone)]
pub(crate) struct Trace {
    started: Instant,
    digest: Arc<Mutex<blake2b_simd::State>>,
    rng: Arc<Mutex<ChaCha8Rng>>,
}

impl Trace {
    pub(crate) fn new(seed: u64) -> Self {
        let (digest, rng) = (blake2b_simd::State::new(), ChaCha8Rng::seed_from_u64(seed));
        Self { started: Instant::now(), digest: Arc::new(Mutex::new(digest)), rng: Arc::new(Mutex::new(rng)) }
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub(crate) fn draw<T>(&self, draw: impl FnOnce(&mut ChaCha8Rng) -> T) -> T {
        draw(&mut self.rng.lock())
    }

    pub(crate) fn note(&self, node: usize, step: Step, detail: u64, bytes: &[u8]) {
        let fields =
            [self.elapsed().as_millis() as u64, (node as u64) << 8 | step as u64, detail, bytes.len() as u64];
        self.digest.lock().update(fields.map(u64::to_le_bytes).as_flattened()).update(bytes);
    }

    pub(crate) fn digest(&self) -> Hash {
        Hash::of(self.digest.lock().finalize().as_bytes())
    }
}
