use crate::{
    blob::{BlobId, Part},
    bundle::Record,
    cache::Cache,
    index::Index,
    metrics::Metrics,
    reads::{Reader, Reads},
    retention::Retention,
    writes::{Data, Writes},
};
use actix::{Actor, Context, Handler};
use baton_erasure::Coder;
use baton_messages::{AvailabilityStoreMessage, Signal};
use baton_orchestrator::{Detach, Edges, Work};
use baton_primitives::{Slot, parachain::CandidateHash};
use baton_store::DiskError;
use std::time::Duration;

pub struct AvailabilityStore {
    pub(crate) coder: Coder,
    slot_duration: Duration,
    pub(crate) edges: Edges,
    pub(crate) metrics: Metrics,
    pub(crate) index: Index,
    pub(crate) retention: Retention,
    pub(crate) cache: Cache,
    pub(crate) reads: Reads,
    pub(crate) writes: Writes,
}

impl AvailabilityStore {
    pub fn new(coder: Coder, slot_duration: Duration, edges: &Edges) -> Self {
        Self {
            coder,
            slot_duration,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            index: Index(edges.disk.db.clone()),
            retention: Retention::new(),
            cache: Cache::default(),
            reads: Reads::default(),
            writes: Writes::new(&edges.clock, slot_duration),
        }
    }

    /// Keeps included candidates for this many slots after their finality, instead of 15,000. A dispute that
    /// comes later finds no data.
    pub fn with_retention(mut self, slots: u64) -> Self {
        self.retention.finalized_slots = slots;
        self
    }

    pub(crate) fn slot(&self) -> Slot {
        Slot::at(self.edges.clock.now(), self.slot_duration)
    }

    pub(crate) fn fail(&self, error: &DiskError) {
        self.edges.fatal.raise(format!("the availability store failed: {error}"));
    }

    pub(crate) fn or_fatal<T>(&self, result: Result<T, DiskError>) -> Option<T> {
        result.inspect_err(|error| self.fail(error)).ok()
    }

    pub(crate) fn parts(&self, candidate: CandidateHash) -> Vec<Part> {
        self.or_fatal(self.index.parts(candidate)).unwrap_or_default()
    }

    /// A file that stays behind is found at the next start.
    pub(crate) fn remove_files(&mut self, files: Vec<BlobId>, ctx: &mut Context<Self>) {
        if files.is_empty() {
            return;
        }
        files.iter().for_each(|&id| self.cache.remove(id));
        let blobs = self.edges.disk.blobs.clone();
        let removed = self.edges.compute.run(Work::Disk, move || {
            for id in files {
                if let Err(error) = blobs.remove(&id.name()) {
                    tracing::warn!(file = id.name(), "Could not remove an availability file: {error}");
                }
            }
        });
        ctx.detach(removed, |_, _, _| {});
    }
}

impl Actor for AvailabilityStore {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.adopt_orphans(ctx);
    }
}

impl Handler<AvailabilityStoreMessage> for AvailabilityStore {
    type Result = ();

    fn handle(&mut self, message: AvailabilityStoreMessage, ctx: &mut Context<Self>) {
        use AvailabilityStoreMessage as Message;
        match message {
            Message::StoreData { receipt, session, core, data, reply } => {
                let (candidate, root) = (receipt.hash(), receipt.descriptor.erasure_root);
                self.write_data(Data { candidate, data, root, session, core }, reply, ctx);
            }
            Message::StoreChunk { candidate, validator, chunk, reply } => {
                self.write_chunk(Record { candidate, validator, chunk }, reply, ctx);
            }
            Message::HasChunk { candidate, validator, reply } => {
                reply.send(self.parts(candidate).into_iter().any(|part| part.has_chunk(validator)));
            }
            Message::Data { candidate, reply } => self.read(candidate, Reader::Data(reply), ctx),
            Message::Chunk { candidate, validator, reply } => {
                self.read(candidate, Reader::Chunk(validator, reply), ctx)
            }
            Message::ChunkRequest(incoming) => {
                self.read(incoming.request.candidate, Reader::PeerChunk(incoming), ctx)
            }
            Message::DataRequest(incoming) => {
                self.read(incoming.request.candidate, Reader::PeerData(incoming), ctx)
            }
            _ => {}
        }
    }
}

impl Handler<Signal> for AvailabilityStore {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        let now = self.slot();
        match signal {
            Signal::ActiveLeaves(update) => {
                let expired = self.retention.imported(&self.index, &update.block, now);
                let expired = self.or_fatal(expired).unwrap_or_default();
                self.metrics.pruned.inc_by(expired.len() as u64);
                self.remove_files(expired, ctx);
            }
            Signal::BlockFinalized(update) => {
                let noted = self.retention.finalized(&self.index, &update, now);
                self.or_fatal(noted);
            }
            _ => {}
        }
    }
}
