//! The buses of block import and of sync.

use crate::{
    Incoming, PeerId, Received, Reply, Voters,
    bus::bus,
    wire::{ChainStatus, GetBlocks, GetJustification, GetTrieNodes, GetWarpSteps},
};
use baton_primitives::{
    Block, BlockId, Hash, Header, Slot,
    babe::{Epoch, EquivocationProof},
    crypto::ed25519,
    grandpa::{Justification, SetId},
    runtime::{BlockRequest, RuntimeError},
};
use std::{any::Any, sync::Arc};

/// A proof with two larger headers might not fit in a block, so their author could not be slashed.
pub const MAX_HEADER_BYTES: usize = 1024 * 1024;

/// Why a block is offered for import.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockOrigin {
    Authored,
    /// A peer has sent it.
    Announced,
    /// The sender answers for it, so it is imported however many blocks its author has in the slot.
    Needed,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ImportError {
    #[error("its parent is unknown")]
    UnknownParent,
    #[error("it is not above the last finalized block")]
    BelowFinality,
    #[error("its slot is too far in the future")]
    FromTheFuture,
    /// Or its header is oversized. [`ChainMessage::Vouch`] may let it in all the same.
    #[error("its author has too many blocks in that slot")]
    TooManyEquivocations,
    /// The sender's fault.
    #[error("{0}")]
    Invalid(String),
    /// Our own, passing fault.
    #[error("{0}")]
    Unavailable(String),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FinalityError {
    #[error("the block is not imported")]
    UnknownBlock,
    #[error("an earlier change of the voter set must be finalized first")]
    OutOfOrder,
    /// It does not hold under the set in office.
    #[error("{0}")]
    Invalid(String),
}

/// What an author needs in order to claim a slot.
#[derive(Clone, Debug)]
pub struct AuthoringBase {
    /// The best block from an earlier slot.
    pub parent: Header,
    /// The epoch of the slot on that block's fork.
    pub epoch: Arc<Epoch>,
    /// What a child must meet, on a chain with proof of work.
    pub work: Option<baton_primitives::pow::Target>,
}

#[derive(Clone, Debug)]
pub struct WarpTarget {
    pub header: Header,
    /// The set in office after it.
    pub voters: Voters,
}

/// What sync needs in order to ask for what is missing.
#[derive(Clone, Debug)]
pub struct Position {
    pub status: ChainStatus,
    /// Blocks that we have, highest first: our leaves, ever sparser ancestors of the best, the last finalized.
    pub locator: Vec<BlockId>,
}

/// A block with verified votes, and their voters.
#[derive(Clone, Debug)]
pub struct Voted {
    pub block: BlockId,
    pub voters: Vec<ed25519::Public>,
}

/// The case for a block that is refused with [`ImportError::TooManyEquivocations`].
#[derive(Debug)]
pub struct Vouching {
    /// Its header and those of descendants, oldest first; or, with a trail, the headers that come next.
    pub headers: Vec<Header>,
    pub trail: Option<Trail>,
    pub voted: Option<Voted>,
}

#[derive(Debug)]
#[non_exhaustive]
pub enum Vouched {
    /// The block can now be imported.
    Admitted,
    /// The headers hold, but only later ones could make the case.
    NotYet(Trail),
    Refused,
    /// The sender's fault.
    Invalid(String),
}

/// The chain's own notes on the headers so far. The asker keeps them, so no other asker can crowd them out.
#[derive(Debug)]
pub struct Trail(Box<dyn Any + Send + Sync>);

impl Trail {
    pub fn new(notes: impl Any + Send + Sync) -> Self {
        Self(Box::new(notes))
    }

    pub fn open<T: Any>(self) -> Option<T> {
        self.0.downcast().ok().map(|notes| *notes)
    }
}

#[derive(Debug)]
#[non_exhaustive]
pub enum ChainMessage {
    /// Verifies, executes and stores a block. One that is slightly early waits for its slot once its seal is verified.
    Import {
        block: Arc<Block>,
        origin: BlockOrigin,
        reply: Reply<Result<(), ImportError>>,
    },
    /// Builds an unsealed block. Importing it afterwards does not execute it again.
    Build {
        request: Box<BlockRequest>,
        reply: Reply<Result<Block, RuntimeError>>,
    },
    AuthoringBase {
        slot: Slot,
        reply: Reply<AuthoringBase>,
    },
    /// The blocks after `base`, oldest first, towards its best descendant; they end at the first pending change
    /// of the voter set. Empty if `set` is not in office.
    VotingChain {
        set: SetId,
        base: BlockId,
        reply: Reply<Vec<BlockId>>,
    },
    /// Finalizes with a justification from our own voter, which has checked every vote.
    Finalize {
        set: SetId,
        justification: Box<Justification>,
    },
    /// Verifies a peer's justification and finalizes with it.
    ImportJustification {
        justification: Box<Justification>,
        reply: Reply<Result<(), FinalityError>>,
    },
    /// Takes these blocks and their descendants out of fork choice, for good.
    Revert(Vec<Hash>),
    /// Keeps these blocks and their descendants out of fork choice, until the next such list.
    Exclude(Vec<Hash>),
    Position(Reply<Position>),
    BlocksRequest(Incoming<GetBlocks>),
    JustificationRequest(Incoming<GetJustification>),
    WarpStepsRequest(Incoming<GetWarpSteps>),
    TrieNodesRequest(Incoming<GetTrieNodes>),
    /// Makes a block whose finality is verified, and whose state is stored, the finalized block of a new node.
    Warp {
        target: Box<WarpTarget>,
        reply: Reply<Result<(), String>>,
    },
    /// Keeps these blocks, which have stayed unapproved for too long, and their descendants out of fork choice,
    /// until the next such list. It is kept apart from that of `Exclude`.
    Stagnant(Vec<Hash>),
    /// Lets a block pass the bound for its slot if it or a descendant is finalized or voted on, or if another author
    /// has made its fork the best.
    Vouch {
        vouching: Box<Vouching>,
        reply: Reply<Vouched>,
    },
    /// Has a peer's proof, whose seals hold, reported on chain if its offender is an authority.
    Accuse(Box<EquivocationProof>),
}

bus!(ChainMessage, "chain", Replace: Exclude | Stagnant, Drop: BlocksRequest | JustificationRequest | WarpStepsRequest | TrieNodesRequest);

#[derive(Debug)]
#[non_exhaustive]
pub enum SyncMessage {
    /// Also sent when a new connection replaces an old one.
    PeerConnected(PeerId),
    PeerDisconnected(PeerId),
    Status(Received<ChainStatus>),
    Block(Received<Arc<Block>>),
    /// Sends a block that we authored to our peers.
    Authored(Arc<Block>),
    /// Fetches a block that is voted on, from a peer that should have it or else from any other. Send it again
    /// every few slots while the block is missing.
    Fetch {
        block: BlockId,
        from: PeerId,
    },
    /// As `Fetch`, for a verified vote by a member of the set in office. Each voter has a share of the requests, so
    /// that its votes for blocks that do not exist hold up no other's.
    FetchVoted {
        block: BlockId,
        from: PeerId,
        voter: ed25519::Public,
    },
}

bus!(SyncMessage, "sync", Drop: Status | Block | Fetch | FetchVoted);
