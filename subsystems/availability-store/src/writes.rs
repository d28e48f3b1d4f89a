//! Storing data, a file for each candidate, and chunks, a file for all that wait.

use crate::{
    AvailabilityStore,
    blob::{BlobId, Part, Whole},
    bundle::{self, Record},
};
use actix::Context;
use baton_messages::{Reply, StoreError};
use baton_orchestrator::{Batcher, Clock, Detach, Pace, Work};
use baton_primitives::{
    CoreIndex, Hash,
    parachain::{AvailableData, CandidateHash, Session},
};
use baton_store::DiskError;
use std::{collections::VecDeque, sync::Arc, time::Duration};

const MAX_RUNNING_DATA_WRITES: usize = 4;
/// For data, and again for chunks.
const MAX_WAITING_WRITES: usize = 1024;
const MAX_WAITING_DATA_BYTES: usize = 256 * 1024 * 1024;
const MAX_WAITING_CHUNK_BYTES: usize = 128 * 1024 * 1024;
/// A bundle of this size waits for no further chunks.
const LARGE_BUNDLE_BYTES: usize = 8 * 1024 * 1024;

type Acknowledgement = Reply<Result<(), StoreError>>;

pub(crate) struct Data {
    pub(crate) candidate: CandidateHash,
    pub(crate) data: AvailableData,
    pub(crate) root: Hash,
    pub(crate) session: Arc<Session>,
    pub(crate) core: CoreIndex,
}

pub(crate) struct Writes {
    data: VecDeque<(Data, Acknowledgement)>,
    running: usize,
    chunks: Batcher<(Record, Acknowledgement)>,
    chunk_bytes: usize,
    pace: Pace<AvailabilityStore>,
}

impl Writes {
    pub(crate) fn new(clock: &Clock, slot_duration: Duration) -> Self {
        Self {
            data: VecDeque::new(),
            running: 0,
            chunks: Batcher::new(MAX_WAITING_WRITES),
            chunk_bytes: 0,
            pace: Pace::new(clock, slot_duration, AvailabilityStore::start_bundle),
        }
    }
}

fn unavailable(reason: impl ToString) -> StoreError {
    StoreError::Unavailable(reason.to_string())
}

impl AvailabilityStore {
    pub(crate) fn write_data(&mut self, data: Data, reply: Acknowledgement, ctx: &mut Context<Self>) {
        let waiting = &mut self.writes.data;
        let bytes: usize = waiting.iter().map(|(it, _)| it.data.pov.0.len()).sum();
        if waiting.len() >= MAX_WAITING_WRITES || bytes >= MAX_WAITING_DATA_BYTES {
            return self.shed(reply);
        }
        waiting.push_back((data, reply));
        self.start_data_writes(ctx);
    }

    pub(crate) fn write_chunk(&mut self, record: Record, reply: Acknowledgement, ctx: &mut Context<Self>) {
        if self.writes.chunks.is_full() || self.writes.chunk_bytes >= MAX_WAITING_CHUNK_BYTES {
            return self.shed(reply);
        }
        self.writes.chunk_bytes += record.chunk.chunk.len();
        self.writes.chunks.extend([(record, reply)]);
        self.start_bundle(ctx);
    }

    fn shed(&self, reply: Acknowledgement) {
        self.metrics.shed.inc();
        reply.send(Err(unavailable("too many writes are waiting")));
    }

    fn start_data_writes(&mut self, ctx: &mut Context<Self>) {
        while self.writes.running < MAX_RUNNING_DATA_WRITES
            && let Some((Data { candidate, data, root, session, core }, reply)) = self.writes.data.pop_front()
        {
            self.writes.running += 1;
            let (compute, blobs, coder) =
                (self.edges.compute.clone(), self.edges.disk.blobs.clone(), self.coder.clone());
            let written = async move {
                let coded = compute.run(Work::Coding, move || Whole::new(&coder, data, root, &session, core));
                let (whole, part, file) = coded.await.map_err(unavailable)?.map_err(unavailable)?;
                let id = BlobId { candidate, part };
                let synced = compute.run(Work::Disk, move || blobs.put(&id.name(), &[&file], true));
                Ok((id, whole, synced.await.map_err(unavailable)?))
            };
            ctx.detach(written, move |store, written: Result<_, StoreError>, ctx| {
                reply.send(written.and_then(|(id, whole, synced)| {
                    store.note(synced.map(|()| vec![id]))?;
                    store.metrics.data_stored.inc();
                    store.cache.insert(id, whole);
                    if id.part == Part::DataOnly { Err(StoreError::WrongErasureRoot) } else { Ok(()) }
                }));
                store.writes.running -= 1;
                store.start_data_writes(ctx);
            });
        }
    }

    fn start_bundle(&mut self, ctx: &mut Context<Self>) {
        let Writes { chunks, chunk_bytes, pace, .. } = &mut self.writes;
        let is_large = |count| count >= MAX_WAITING_WRITES / 2 || *chunk_bytes >= LARGE_BUNDLE_BYTES;
        let Some(batch) = chunks.start_if(|waiting| is_large(waiting.len()) || pace.admit(ctx)) else {
            return;
        };
        self.writes.chunk_bytes = 0;
        let (records, replies): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let blobs = self.edges.disk.blobs.clone();
        let synced = self.edges.compute.run(Work::Disk, move || bundle::write(&blobs, &records));
        ctx.detach(synced, move |store, synced, ctx| {
            let outcome = synced.map_err(unavailable).and_then(|synced| store.note(synced));
            if outcome.is_ok() {
                store.metrics.chunks_received.inc_by(replies.len() as u64);
            }
            replies.into_iter().for_each(|reply| reply.send(outcome.clone()));
            store.writes.chunks.finish();
            store.start_bundle(ctx);
        });
    }

    /// Puts the parts of a file into the index, if it was written.
    fn note(&mut self, synced: Result<Vec<BlobId>, DiskError>) -> Result<(), StoreError> {
        let ids = synced.map_err(|error| {
            tracing::warn!("Could not write an availability file: {error}");
            if error == DiskError::Full {
                self.fail(&error);
            }
            unavailable(error)
        })?;
        let indexed = self.index.add(&ids, self.retention.unincluded_expiry(self.slot()));
        indexed.inspect_err(|error| self.fail(error)).map_err(unavailable)
    }
}
