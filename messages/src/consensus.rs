//! The buses of authoring, finality and the transaction pool.

use crate::{
    Incoming, Received, Reply,
    bus::bus,
    wire::{GetCatchUp, GrandpaVote, VoterStatus},
};
use baton_primitives::{
    BlockId, Extrinsic, Hash,
    crypto::ed25519,
    grandpa::{RoundNumber, SetId, VoteKind},
    runtime::Offence,
};

#[derive(Debug)]
#[non_exhaustive]
pub enum AuthorMessage {
    /// Whether we are fetching a chain that is far ahead of ours. A block built meanwhile would be wasted.
    CatchingUp(bool),
}

bus!(AuthorMessage, "babe-author", Replace: CatchingUp);

#[derive(Debug)]
#[non_exhaustive]
pub enum GrandpaMessage {
    /// A block was approved or a dispute ended, so there may be more to vote for.
    MoreVotable,
    Votes(Vec<Received<GrandpaVote>>),
    Status(Received<VoterStatus>),
    CatchUpRequest(Incoming<GetCatchUp>),
    /// What the current round waits for; `None` before the first.
    Outlook(Reply<Option<RoundOutlook>>),
}

#[derive(Clone, Debug)]
pub struct RoundOutlook {
    pub set: SetId,
    pub round: RoundNumber,
    /// Prevotes until they have a supermajority, then precommits.
    pub step: VoteKind,
    /// Whether anyone has voted in the round.
    pub begun: bool,
    /// The voters whose vote of this step is missing, or is for a block that we lack.
    pub silent: Vec<ed25519::Public>,
    pub holdup: Option<Holdup>,
}

/// The first block of the best chain that may not be voted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Holdup {
    Unapproved(BlockId),
    Disputed(BlockId),
}

bus!(GrandpaMessage, "grandpa-voter", Replace: MoreVotable, Drop: Votes | Status | CatchUpRequest);

#[derive(Debug)]
#[non_exhaustive]
pub enum PoolMessage {
    /// A transaction from RPC. The reply has its hash, or why it is refused.
    Submit {
        transaction: Extrinsic,
        reply: Reply<Result<Hash, String>>,
    },
    Transactions(Received<Vec<Extrinsic>>),
    /// Reports an offence on chain. `at` is a block from the session in which it happened.
    ReportOffence {
        offence: Offence,
        at: Hash,
    },
    /// The transactions to try in a child of `parent`, best first.
    Ready {
        parent: Hash,
        reply: Reply<Vec<Extrinsic>>,
    },
    /// All transactions in the pool.
    Pending(Reply<Vec<Extrinsic>>),
}

bus!(PoolMessage, "transaction-pool", Drop: Submit | Transactions);
