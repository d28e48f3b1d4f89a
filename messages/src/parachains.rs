//! The buses of collation, backing, validation, approvals and disputes.

use crate::{
    Incoming, Received, Reply,
    bus::bus,
    wire::{Advertisement, ApprovalGossip, GetCollation, SendDispute, SignedStatement},
};
use baton_primitives::{
    BlockId, CoreIndex, Hash, ParaId, SessionIndex, ValidatorIndex,
    parachain::{
        AvailableData, BackedCandidate, CandidateHash, CandidateReceipt, DisputeStatementSet, DisputeVote,
        ValidationCode,
    },
};

#[derive(Debug)]
#[non_exhaustive]
pub enum CollatorMessage {
    CollationRequest(Incoming<GetCollation>),
}

bus!(CollatorMessage, "collator", Drop: CollationRequest);

#[derive(Debug)]
#[non_exhaustive]
pub enum BackingMessage {
    Advertisement(Received<Advertisement>),
    Statements(Vec<Received<SignedStatement>>),
    /// The candidates with enough votes for a child of `relay_parent`: at most one for each core, in their order.
    Backed {
        relay_parent: Hash,
        reply: Reply<Vec<BackedCandidate>>,
    },
}

bus!(BackingMessage, "candidate-backing", Drop: Advertisement | Statements);

/// Why a candidate is validated; earlier variants go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Dispute,
    Approval,
    Backing,
}

/// The result of checking a candidate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Validity {
    /// The data has the descriptor's hashes, and executing it gives the receipt's commitments.
    Valid,
    /// Every honest node finds the same.
    Invalid(String),
    /// Missing code or a local fault. It is no reason to vote.
    CouldNotCheck(String),
}

#[derive(Debug)]
#[non_exhaustive]
pub enum ValidationMessage {
    /// Does not check the erasure root: storing and recovering the data do.
    Validate { receipt: Box<CandidateReceipt>, data: AvailableData, purpose: Purpose, reply: Reply<Validity> },
    /// Whether code that no candidate uses yet compiles.
    Precheck { code: ValidationCode, reply: Reply<Usability> },
}

bus!(ValidationMessage, "candidate-validation");

/// The result of checking code alone.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Usability {
    Usable,
    /// No machine can use it, for this reason.
    Unusable(String),
    /// A local fault, which says nothing about the code.
    CouldNotCheck(String),
}

/// The code pre-checker acts on signals alone.
#[derive(Debug)]
#[non_exhaustive]
pub enum PrecheckerMessage {}

bus!(PrecheckerMessage, "code-prechecker");

/// The fisherman acts on signals alone.
#[derive(Debug)]
#[non_exhaustive]
pub enum FishermanMessage {}

bus!(FishermanMessage, "fisherman");

#[derive(Debug)]
#[non_exhaustive]
pub enum ApprovalMessage {
    Gossip(Vec<Received<ApprovalGossip>>),
    /// How many leading blocks of `chain`, oldest first, have all their candidates approved. An unknown block is
    /// not approved.
    ApprovedPrefix {
        chain: Vec<BlockId>,
        reply: Reply<usize>,
    },
    /// The approval votes that we hold for a candidate.
    Votes {
        candidate: CandidateHash,
        reply: Reply<Vec<DisputeVote>>,
    },
    /// The candidates of a block that are not approved yet.
    Unapproved {
        block: Hash,
        reply: Reply<Vec<UnapprovedCandidate>>,
    },
    /// All the candidates whose disputes hold finality and do not end. The chain is to go around them.
    Deadlocked(Vec<CandidateHash>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnapprovedCandidate {
    pub candidate: CandidateHash,
    pub para: ParaId,
    pub approvals: usize,
    /// Without no-shows, this many are enough.
    pub needed: usize,
    /// Checkers that have announced themselves and not approved.
    pub silent: Vec<ValidatorIndex>,
}

bus!(ApprovalMessage, "approval-voting", Drop: Gossip);

#[derive(Debug)]
#[non_exhaustive]
pub enum DisputeMessage {
    /// We found a candidate invalid: sign that vote and raise a dispute. `opposing` holds verified votes for the
    /// candidate that may not be on chain, such as its seconder's.
    FoundInvalid {
        receipt: Box<CandidateReceipt>,
        session: SessionIndex,
        core: CoreIndex,
        opposing: Vec<DisputeVote>,
    },
    DisputeRequest(Incoming<SendDispute>),
    /// How many leading blocks of `chain`, oldest first, include no candidate whose dispute is open or lost.
    UndisputedPrefix {
        chain: Vec<BlockId>,
        reply: Reply<usize>,
    },
    /// The votes that the chain up to `parent` lacks.
    VotesForBlock {
        parent: Hash,
        reply: Reply<Vec<DisputeStatementSet>>,
    },
}

bus!(DisputeMessage, "dispute-coordinator", Drop: DisputeRequest);
