//! The buses of the availability store, of distribution and of recovery.

use crate::{
    Incoming, Received, Reply,
    bus::bus,
    wire::{BitfieldGossip, GetAvailableData, GetChunk},
};
use baton_primitives::{
    CoreIndex, Hash, ValidatorIndex,
    parachain::{AvailableData, CandidateHash, CandidateReceipt, ErasureChunk, Session, SignedBitfield},
};
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The candidate is invalid. The whole data is kept and served, for its dispute; no chunks are.
    #[error("the data does not encode to the erasure root")]
    WrongErasureRoot,
    /// Our own fault.
    #[error("{0}")]
    Unavailable(String),
}

#[derive(Debug)]
#[non_exhaustive]
pub enum AvailabilityStoreMessage {
    /// Codes the data and keeps it, with the chunk of every validator.
    StoreData {
        receipt: Box<CandidateReceipt>,
        session: Arc<Session>,
        core: CoreIndex,
        data: AvailableData,
        reply: Reply<Result<(), StoreError>>,
    },
    /// Keeps the chunk of `validator`, which the sender has verified.
    StoreChunk {
        candidate: CandidateHash,
        validator: ValidatorIndex,
        chunk: ErasureChunk,
        reply: Reply<Result<(), StoreError>>,
    },
    Data {
        candidate: CandidateHash,
        reply: Reply<Option<AvailableData>>,
    },
    Chunk {
        candidate: CandidateHash,
        validator: ValidatorIndex,
        reply: Reply<Option<ErasureChunk>>,
    },
    HasChunk {
        candidate: CandidateHash,
        validator: ValidatorIndex,
        reply: Reply<bool>,
    },
    ChunkRequest(Incoming<GetChunk>),
    DataRequest(Incoming<GetAvailableData>),
}

bus!(AvailabilityStoreMessage, "availability-store", Drop: ChunkRequest | DataRequest);

#[derive(Debug)]
#[non_exhaustive]
pub enum AvailabilityDistributionMessage {
    Gossip(Vec<Received<BitfieldGossip>>),
    /// The verified bitfields on `relay_parent`: one for each validator, in their order.
    Bitfields {
        relay_parent: Hash,
        reply: Reply<Vec<SignedBitfield>>,
    },
    /// Until the next such message, helps to include neither these candidates, nor any from a group in which these
    /// validators can back alone.
    Shun {
        candidates: Vec<CandidateHash>,
        backers: Vec<baton_primitives::crypto::sr25519::Public>,
    },
}

bus!(AvailabilityDistributionMessage, "availability-distribution", Replace: Shun, Drop: Gossip);

/// The result of fetching a candidate's data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recovered {
    /// It encodes to the candidate's erasure root.
    Data(AvailableData),
    /// The erasure root commits to no valid encoding of the candidate's data, so the candidate is invalid.
    BadEncoding,
    /// Too little could be fetched this time. It is no reason to vote.
    Unavailable,
}

#[derive(Debug)]
#[non_exhaustive]
pub enum RecoveryMessage {
    Recover {
        receipt: Box<CandidateReceipt>,
        session: Arc<Session>,
        /// Says who holds the systematic chunks.
        core: Option<CoreIndex>,
        /// Validators that should have the whole data: backers, and voters in a dispute.
        holders: Vec<ValidatorIndex>,
        reply: Reply<Recovered>,
    },
}

bus!(RecoveryMessage, "availability-recovery");
