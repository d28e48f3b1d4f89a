//! Storing data and chunks.

use crate::{
    AvailabilityStore,
    blob::{BlobId, Part, Whole},
};
use actix::Context;
use baton_messages::{Reply, StoreError};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{
    Bytes, CoreIndex, Hash, ValidatorIndex,
    parachain::{AvailableData, CandidateHash, ErasureChunk, Session},
};
use baton_store::DiskError;
use parity_scale_codec::Encode;
use std::{collections::VecDeque, sync::Arc};

const MAX_RUNNING_WRITES: usize = 4;
const MAX_WAITING_WRITES: usize = 1024;
const MAX_WAITING_BYTES: usize = 256 * 1024 * 1024;

pub(crate) enum Content {
    Data { data: AvailableData, root: Hash, session: Arc<Session>, core: CoreIndex },
    Chunk(ValidatorIndex, ErasureChunk),
}

pub(crate) struct Write {
    pub(crate) candidate: CandidateHash,
    pub(crate) content: Content,
    pub(crate) reply: Reply<Result<(), StoreError>>,
}

impl Write {
    fn bytes(&self) -> usize {
        match &self.content {
            Content::Data { data, .. } => data.pov.0.len(),
            Content::Chunk(_, chunk) => chunk.chunk.len(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Writes {
    waiting: VecDeque<Write>,
    running: usize,
}

fn unavailable(reason: impl ToString) -> StoreError {
    StoreError::Unavailable(reason.to_string())
}

impl AvailabilityStore {
    pub(crate) fn write(&mut self, write: Write, ctx: &mut Context<Self>) {
        let waiting = &mut self.writes.waiting;
        if waiting.len() >= MAX_WAITING_WRITES
            || waiting.iter().map(Write::bytes).sum::<usize>() >= MAX_WAITING_BYTES
        {
            self.metrics.shed.inc();
            return write.reply.send(Err(unavailable("too many writes are waiting")));
        }
        waiting.push_back(write);
        self.start_writes(ctx);
    }

    fn start_writes(&mut self, ctx: &mut Context<Self>) {
        while self.writes.running < MAX_RUNNING_WRITES
            && let Some(Write { candidate, content, reply }) = self.writes.waiting.pop_front()
        {
            self.writes.running += 1;
            let (compute, blobs, coder) =
                (self.edges.compute.clone(), self.edges.disk.blobs.clone(), self.coder.clone());
            let written = async move {
                let (whole, part, file) = match content {
                    Content::Chunk(validator, chunk) => {
                        (None, Part::Chunk(validator), Bytes::from(chunk.encode()))
                    }
                    Content::Data { data, root, session, core } => {
                        let coded =
                            compute.run(Work::Coding, move || Whole::new(&coder, data, root, &session, core));
                        let (whole, part, file) = coded.await.map_err(unavailable)?.map_err(unavailable)?;
                        (Some(whole), part, file)
                    }
                };
                let id = BlobId { candidate, part };
                let synced = compute.run(Work::Disk, move || blobs.put(&id.name(), &[&file], true));
                Ok((id, whole, synced.await.map_err(unavailable)?))
            };
            ctx.detach(written, move |store, written: Result<_, StoreError>, ctx| {
                reply.send(written.and_then(|(id, whole, synced)| store.finish_write(id, whole, synced)));
                store.writes.running -= 1;
                store.start_writes(ctx);
            });
        }
    }

    fn finish_write(
        &mut self,
        id: BlobId,
        whole: Option<Whole>,
        synced: Result<(), DiskError>,
    ) -> Result<(), StoreError> {
        if let Err(error) = synced {
            tracing::warn!(file = id.name(), "Could not write an availability file: {error}");
            if error == DiskError::Full {
                self.fail(&error);
            }
            return Err(unavailable(error));
        }
        let indexed = self.index.add(id, self.retention.unincluded_expiry(self.slot()));
        indexed.inspect_err(|error| self.fail(error)).map_err(unavailable)?;
        match whole {
            Some(whole) => {
                self.metrics.data_stored.inc();
                self.cache.insert(id, whole);
            }
            None => self.metrics.chunks_received.inc(),
        }
        if id.part == Part::DataOnly { Err(StoreError::WrongErasureRoot) } else { Ok(()) }
    }
}
