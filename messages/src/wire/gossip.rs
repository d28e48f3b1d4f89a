//! Signed statements that spread through the network.

use baton_primitives::{
    Bitfield, Hash, ValidatorIndex,
    crypto::sr25519::{BatchableVrf, Signature},
    grandpa::{RoundNumber, SetId, SignedVote, VoteKind},
    parachain::{CandidateHash, CommittedReceipt, CompactStatement, SignedBitfield},
};
use parity_scale_codec::{Decode, Encode};

pub use baton_primitives::parachain::assignment::AssignmentKind;

/// A set of gossip messages that a subsystem can check, and needs, for the same span of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[non_exhaustive]
pub enum Topic {
    Grandpa(SetId, RoundNumber),
    /// By relay parent.
    Backing(Hash),
    /// By relay parent.
    Bitfields(Hash),
    /// By the block that included the candidates.
    Approvals(Hash),
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Gossip {
    Vote(GrandpaVote),
    Statement(SignedStatement),
    Bitfield(BitfieldGossip),
    Approval(ApprovalGossip),
}

impl Gossip {
    pub fn topic(&self) -> Topic {
        match self {
            Self::Vote(vote) => Topic::Grandpa(vote.set, vote.round),
            Self::Statement(statement) => Topic::Backing(statement.relay_parent),
            Self::Bitfield(bitfield) => Topic::Bitfields(bitfield.relay_parent),
            Self::Approval(gossip) => Topic::Approvals(gossip.block()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct GrandpaVote {
    pub set: SetId,
    pub round: RoundNumber,
    pub kind: VoteKind,
    pub vote: SignedVote,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Statement {
    Seconded(Box<CommittedReceipt>),
    Valid(CandidateHash),
}

impl Statement {
    /// The form that is signed.
    pub fn compact(&self) -> CompactStatement {
        match self {
            Self::Seconded(receipt) => CompactStatement::Seconded(receipt.hash()),
            Self::Valid(candidate) => CompactStatement::Valid(*candidate),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct SignedStatement {
    pub relay_parent: Hash,
    pub statement: Statement,
    pub validator: ValidatorIndex,
    pub signature: Signature,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct BitfieldGossip {
    pub relay_parent: Hash,
    pub bitfield: SignedBitfield,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum ApprovalGossip {
    Assignment(Assignment),
    Approval(Approval),
}

impl ApprovalGossip {
    pub fn block(&self) -> Hash {
        let (Self::Assignment(Assignment { block, .. }) | Self::Approval(Approval { block, .. })) = self;
        *block
    }
}

/// A validator announces that it will check candidates. The candidates follow from the VRF output.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Assignment {
    pub block: Hash,
    pub validator: ValidatorIndex,
    pub kind: AssignmentKind,
    pub vrf: BatchableVrf,
}

/// A checker found candidates valid.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Approval {
    pub block: Hash,
    pub validator: ValidatorIndex,
    /// One bit for each candidate that the block included.
    pub candidates: Bitfield,
    /// Over the hashes of those candidates, in order.
    pub signature: Signature,
}
