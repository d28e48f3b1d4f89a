//! Fetching our own chunk of one candidate.

use crate::Buses;
use baton_erasure::verify_chunk;
use baton_messages::{AvailabilityStoreMessage, PeerFault, Recipient, wire::GetChunk};
use baton_orchestrator::{Clock, Compute, Work};
use baton_primitives::{
    ChunkIndex, Hash, byzantine_threshold,
    parachain::{ErasureChunk, MAX_HEAD_BYTES, MAX_POV_BYTES},
};
use parity_scale_codec::Encode;
use std::time::Duration;

const ROUNDS: usize = 3;
const MAX_OPEN_REQUESTS: usize = 5;
/// However short the slots, a chunk can have megabytes.
const MIN_TIMEOUT: Duration = Duration::from_secs(3);
/// Hashing this much takes about as long as handing it to another thread and back.
const SMALL_CHUNK_BYTES: usize = 48 * 1024;

/// No data within the limits gives a larger chunk, under either code.
pub(crate) fn max_chunk_bytes(validators: usize) -> usize {
    let fewest_needed = 1 << (byzantine_threshold(validators) + 1).ilog2();
    (MAX_POV_BYTES + MAX_HEAD_BYTES) / fewest_needed + 1024
}

pub(crate) enum Outcome {
    AlreadyHeld,
    Fetched,
    Failed,
}

pub(crate) struct Fetch {
    pub(crate) request: GetChunk,
    pub(crate) index: ChunkIndex,
    pub(crate) root: Hash,
    pub(crate) max_bytes: usize,
    pub(crate) backers: Vec<Recipient>,
    pub(crate) slot_duration: Duration,
    pub(crate) buses: Buses,
    pub(crate) clock: Clock,
    pub(crate) compute: Compute,
}

impl Fetch {
    pub(crate) async fn run(self) -> Outcome {
        let (GetChunk { candidate, validator }, store) = (self.request, &self.buses.store);
        let held = store.ask(self.timeout(), |reply| AvailabilityStoreMessage::HasChunk {
            candidate,
            validator,
            reply,
        });
        if held.await == Ok(true) {
            return Outcome::AlreadyHeld;
        }
        let patience = self.slot_duration / 6;
        let attempts = (0..ROUNDS).flat_map(|round| self.backers.iter().map(move |&backer| (round, backer)));
        let attempts = attempts
            .map(|(round, backer)| self.ask(backer, if round == 0 { Duration::ZERO } else { patience / 2 }));
        let Some(chunk) = self.clock.first_success(patience, MAX_OPEN_REQUESTS, attempts).await else {
            return Outcome::Failed;
        };
        let stored = store.ask(self.timeout(), |reply| AvailabilityStoreMessage::StoreChunk {
            candidate,
            validator,
            chunk,
            reply,
        });
        if stored.await == Ok(Ok(())) { Outcome::Fetched } else { Outcome::Failed }
    }

    fn timeout(&self) -> Duration {
        self.slot_duration.max(self.clock.real(MIN_TIMEOUT))
    }

    async fn ask(&self, backer: Recipient, pause: Duration) -> Option<ErasureChunk> {
        if !pause.is_zero() {
            self.clock.sleep(pause).await;
        }
        let (peer, chunk) = self.buses.network.request(backer, self.request, self.timeout()).await.ok()?;
        let (chunk, root) = (chunk?, self.root);
        let is_small = chunk.encoded_size() <= SMALL_CHUNK_BYTES;
        let prove = move || verify_chunk(root, &chunk).then_some(chunk);
        let proven = if is_small { prove() } else { self.compute.run(Work::Signatures, prove).await.ok()? };
        let fault = match proven {
            None => PeerFault::malicious("bad_chunk_proof"),
            // An honest backer does this if it backed the candidate for another core, on another fork.
            Some(chunk) if chunk.index != self.index => PeerFault::benign("wrong_chunk_index"),
            Some(chunk) if chunk.chunk.len() > self.max_bytes => PeerFault::benign("oversized_chunk"),
            fitting => return fitting,
        };
        self.buses.network.report(peer, fault);
        None
    }
}
