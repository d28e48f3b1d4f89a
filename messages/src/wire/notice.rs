//! Messages for directly connected peers. They are not passed on, and may be lost.

use super::GrandpaVote;
use baton_primitives::{
    Block, BlockId, CoreIndex, Extrinsic, Hash, Header,
    babe::EquivocationProof,
    grandpa::{Justification, RoundNumber, SetId},
};
use parity_scale_codec::{Decode, Encode};
use std::sync::Arc;

/// The most bytes of a block or of transactions in one notice. Larger blocks are fetched.
pub const MAX_NOTICE_PAYLOAD_BYTES: usize = 4 * 1024 * 1024;

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Notice {
    /// For sync.
    ChainStatus(ChainStatus),
    /// For sync: a new block, from its author.
    Block(Arc<Block>),
    /// For the voter.
    VoterStatus(VoterStatus),
    /// For backing.
    Advertisement(Advertisement),
    /// For the pool.
    Transactions(Vec<Extrinsic>),
    /// For duplicate-block handling.
    Duplicate(Box<DuplicateNotice>),
    /// For accountability.
    Conflict(Box<Conflict>),
}

/// Where a node's chain stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ChainStatus {
    pub best: BlockId,
    pub finalized: BlockId,
    /// The voter set in office.
    pub set: SetId,
}

/// The round that a node is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct VoterStatus {
    pub set: SetId,
    pub round: RoundNumber,
}

/// A collator has a block for this core on this relay parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Advertisement {
    pub relay_parent: Hash,
    pub core: CoreIndex,
}

/// An author has two blocks in one slot.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct DuplicateNotice {
    pub proof: EquivocationProof,
    /// The votes that confirm one version, once there are enough.
    pub confirming: Vec<GrandpaVote>,
}

/// One voter set has finalized two forks.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Conflict {
    pub set: SetId,
    pub lower: Justification,
    pub higher: Justification,
    /// From the higher block down to the child of its ancestor beside the lower one.
    pub ancestry: Vec<Header>,
}
