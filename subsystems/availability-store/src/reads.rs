//! Answering questions and requests. All who want one file share one read of it.

use crate::{
    AvailabilityStore,
    blob::{self, BlobId, Loaded, Part, Whole},
};
use actix::Context;
use baton_messages::{
    Incoming, Reply,
    wire::{GetAvailableData, GetChunk},
};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{
    ValidatorIndex,
    parachain::{AvailableData, CandidateHash, ErasureChunk},
};
use std::collections::{BTreeMap, VecDeque};

const MAX_RUNNING_READS: usize = 2;
const MAX_WAITING_READERS: usize = 4096;
/// The rest of the room is for our own subsystems.
const MAX_WAITING_PEERS: usize = 3072;
/// Few, since they share the line for the disk with validators.
pub(crate) const MAX_WAITING_GUESTS: usize = 64;

pub(crate) enum Reader {
    Data(Reply<Option<AvailableData>>),
    Chunk(ValidatorIndex, Reply<Option<ErasureChunk>>),
    PeerData(Incoming<GetAvailableData>),
    PeerChunk(Incoming<GetChunk>),
}

impl Reader {
    fn is_peer(&self) -> bool {
        matches!(self, Self::PeerData(_) | Self::PeerChunk(_))
    }

    fn is_guest(&self) -> bool {
        matches!(
            self,
            Self::PeerData(Incoming { authority: None, .. })
                | Self::PeerChunk(Incoming { authority: None, .. })
        )
    }

    fn chunk_wanted(&self) -> Option<ValidatorIndex> {
        match self {
            Self::Data(_) | Self::PeerData(_) => None,
            Self::Chunk(validator, _) => Some(*validator),
            Self::PeerChunk(incoming) => Some(incoming.request.validator),
        }
    }

    fn is_served_by(&self, part: Part) -> bool {
        self.chunk_wanted().map_or(part.has_data(), |validator| part.has_chunk(validator))
    }

    /// One who wants the whole data is told that there is none.
    fn answer(self, chunk: Option<ErasureChunk>) {
        match self {
            Self::Data(reply) => reply.send(None),
            Self::PeerData(incoming) => incoming.respond(&None),
            Self::Chunk(_, reply) => reply.send(chunk),
            Self::PeerChunk(incoming) => incoming.respond(&chunk),
        }
    }

    fn answer_from(self, whole: &Whole) {
        match self {
            Self::Data(reply) => reply.send(Some(whole.data.clone())),
            Self::PeerData(incoming) => drop(incoming.responder.send(whole.response.clone())),
            _ => {
                let chunk = self.chunk_wanted().and_then(|validator| whole.chunk(validator));
                self.answer(chunk);
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct Reads {
    readers: BTreeMap<BlobId, Vec<Reader>>,
    reader_count: usize,
    guest_count: usize,
    unstarted: VecDeque<BlobId>,
}

impl AvailabilityStore {
    pub(crate) fn read(&mut self, candidate: CandidateHash, reader: Reader, ctx: &mut Context<Self>) {
        let part = self.parts(candidate).into_iter().filter(|part| reader.is_served_by(*part)).min();
        let Some(id) = part.map(|part| BlobId { candidate, part }) else { return reader.answer(None) };
        if let Some(whole) = self.cache.get(id) {
            return reader.answer_from(whole);
        }
        let is_peer = reader.is_peer();
        if self.reads.reader_count >= if is_peer { MAX_WAITING_PEERS } else { MAX_WAITING_READERS }
            || (reader.is_guest() && self.reads.guest_count >= MAX_WAITING_GUESTS)
        {
            return self.metrics.shed.inc();
        }
        let readers = self.reads.readers.entry(id).or_default();
        match (readers.is_empty(), is_peer) {
            (true, true) => self.reads.unstarted.push_back(id),
            (true, false) => self.reads.unstarted.push_front(id),
            (false, _) => {}
        }
        self.reads.guest_count += usize::from(reader.is_guest());
        readers.push(reader);
        self.reads.reader_count += 1;
        self.start_reads(ctx);
    }

    fn start_reads(&mut self, ctx: &mut Context<Self>) {
        while self.reads.readers.len() - self.reads.unstarted.len() < MAX_RUNNING_READS
            && let Some(id) = self.reads.unstarted.pop_front()
        {
            self.metrics.reads.inc();
            let (blobs, coder) = (self.edges.disk.blobs.clone(), self.coder.clone());
            let loaded = self.edges.compute.run(Work::Disk, move || blob::load(&blobs, &coder, id));
            ctx.detach(loaded, move |store, loaded, ctx| {
                let loaded = loaded.map_err(|error| error.to_string());
                store.finish_read(id, loaded.and_then(|read| read.map_err(|error| error.to_string())), ctx);
                store.start_reads(ctx);
            });
        }
    }

    fn finish_read(&mut self, id: BlobId, loaded: Result<Option<Loaded>, String>, ctx: &mut Context<Self>) {
        let readers = self.reads.readers.remove(&id).unwrap_or_default();
        self.reads.reader_count -= readers.len();
        self.reads.guest_count -= readers.iter().filter(|reader| reader.is_guest()).count();
        match loaded {
            Ok(Some(Loaded::Chunk(chunk))) => {
                readers.into_iter().for_each(|reader| reader.answer(Some(chunk.clone())))
            }
            Ok(Some(Loaded::Whole(whole))) => {
                readers.into_iter().for_each(|reader| reader.answer_from(&whole));
                self.cache.insert(id, *whole);
            }
            Ok(None) => {
                tracing::warn!(file = id.name(), "An availability file is damaged or missing");
                self.metrics.damaged.inc();
                if let Some(needless) = self.or_fatal(self.index.forget(id)) {
                    self.remove_files(needless, ctx);
                    // Another file of the candidate may serve them.
                    readers.into_iter().for_each(|reader| self.read(id.candidate, reader, ctx));
                }
            }
            Err(reason) => {
                tracing::warn!(file = id.name(), "Could not read an availability file: {reason}");
                readers.into_iter().for_each(|reader| reader.answer(None));
            }
        }
    }
}
