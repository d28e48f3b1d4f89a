//! Answering questions and requests. All who want one file share one read of it.
//!
//! A read of whole data codes it again, and a peer can ask for thousands of old candidates. So validators take turns,
//! with all guests together as one more, and our own subsystems go first.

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
    crypto::sr25519::Public,
    parachain::{AvailableData, CandidateHash, ErasureChunk},
};
use std::collections::{BTreeMap, BTreeSet};

const MAX_RUNNING_READS: usize = 2;
const MAX_WAITING_READERS: usize = 4096;
/// The rest of the room is for our own subsystems.
const MAX_WAITING_PEERS: usize = 3072;
/// Once half of that is taken, a peer may have this many waiting. A third of 1,024 validators then cannot fill it.
const MAX_WAITING_IF_CROWDED: usize = 4;
/// Of all guests together.
pub(crate) const MAX_WAITING_GUESTS: usize = 64;

pub(crate) enum Reader {
    Data(Reply<Option<AvailableData>>),
    Chunk(ValidatorIndex, Reply<Option<ErasureChunk>>),
    PeerData(Incoming<GetAvailableData>),
    PeerChunk(Incoming<GetChunk>),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Asker {
    Us,
    Authority(Public),
    Guests,
}

impl Reader {
    fn asker(&self) -> Asker {
        match self {
            Self::Data(_) | Self::Chunk(..) => Asker::Us,
            Self::PeerData(Incoming { authority, .. }) | Self::PeerChunk(Incoming { authority, .. }) => {
                authority.map_or(Asker::Guests, Asker::Authority)
            }
        }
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

/// A round, and the order of arrival within it.
type Turn = (u64, u64);

/// What one asker has waiting.
#[derive(Default)]
struct Share {
    readers: usize,
    last_round: u64,
}

struct Read {
    /// The earliest of its readers' turns.
    turn: Turn,
    readers: Vec<Reader>,
}

#[derive(Default)]
pub(crate) struct Reads {
    files: BTreeMap<BlobId, Read>,
    unstarted: BTreeSet<(Turn, BlobId)>,
    shares: BTreeMap<Asker, Share>,
    reader_count: usize,
    round: u64,
    arrivals: u64,
}

impl Reads {
    fn has_room(&self, asker: Asker) -> bool {
        if asker == Asker::Us {
            return self.reader_count < MAX_WAITING_READERS;
        }
        let its_own = self.shares.get(&asker).map_or(0, |share| share.readers);
        let room = if its_own < MAX_WAITING_IF_CROWDED { MAX_WAITING_PEERS } else { MAX_WAITING_PEERS / 2 };
        self.reader_count < room && (asker != Asker::Guests || its_own < MAX_WAITING_GUESTS)
    }

    fn join(&mut self, id: BlobId, reader: Reader) {
        let asker = reader.asker();
        let share = self.shares.entry(asker).or_default();
        share.readers += 1;
        if asker != Asker::Us {
            share.last_round = share.last_round.max(self.round) + 1;
        }
        self.reader_count += 1;
        self.arrivals += 1;
        let turn = (share.last_round, self.arrivals);
        let read = self.files.entry(id).or_insert(Read { turn, readers: Vec::new() });
        if read.readers.is_empty() || self.unstarted.remove(&(read.turn, id)) {
            read.turn = read.turn.min(turn);
            self.unstarted.insert((read.turn, id));
        }
        read.readers.push(reader);
    }

    fn start(&mut self) -> Option<BlobId> {
        if self.files.len() - self.unstarted.len() >= MAX_RUNNING_READS {
            return None;
        }
        let ((round, _), id) = self.unstarted.pop_first()?;
        self.round = self.round.max(round);
        Some(id)
    }

    fn finish(&mut self, id: BlobId) -> Vec<Reader> {
        let readers = self.files.remove(&id).map(|read| read.readers).unwrap_or_default();
        self.reader_count -= readers.len();
        for asker in readers.iter().map(Reader::asker) {
            if let Some(share) = self.shares.remove(&asker).filter(|share| share.readers > 1) {
                self.shares.insert(asker, Share { readers: share.readers - 1, ..share });
            }
        }
        readers
    }
}

impl AvailabilityStore {
    pub(crate) fn read(&mut self, candidate: CandidateHash, reader: Reader, ctx: &mut Context<Self>) {
        let part = self.parts(candidate).into_iter().filter(|part| reader.is_served_by(*part)).min();
        let Some(id) = part.map(|part| BlobId { candidate, part }) else { return reader.answer(None) };
        if let Some(whole) = self.cache.get(id) {
            return reader.answer_from(whole);
        }
        if !self.reads.has_room(reader.asker()) {
            return self.metrics.shed.inc();
        }
        self.reads.join(id, reader);
        self.start_reads(ctx);
    }

    fn start_reads(&mut self, ctx: &mut Context<Self>) {
        while let Some(id) = self.reads.start() {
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
        let readers = self.reads.finish(id);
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
