//! Votes in disputes.

use super::{
    CandidateHash, CompactStatement, MAX_COALESCED_APPROVALS, SigningContext, ValidityAttestation,
    approval_payload,
};
use crate::{
    Bitfield, BlockNumber, Hash, SessionIndex, ValidatorIndex,
    crypto::sr25519::{Claim, Public, Signature},
};
use parity_scale_codec::{Decode, Encode};

/// The ways to vouch for a candidate.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum ValidKind {
    Explicit,
    /// With the relay parent.
    BackingSeconded(Hash),
    /// With the relay parent.
    BackingValid(Hash),
    Approval,
    /// With all the candidates that the signature covers.
    ApprovalOfSeveral(Vec<CandidateHash>),
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum InvalidKind {
    Explicit,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum DisputeStatement {
    Valid(ValidKind),
    Invalid(InvalidKind),
}

impl DisputeStatement {
    pub fn explicit(valid: bool) -> Self {
        if valid { Self::Valid(ValidKind::Explicit) } else { Self::Invalid(InvalidKind::Explicit) }
    }

    pub fn is_valid(&self) -> bool {
        matches!(self, Self::Valid(_))
    }

    pub fn is_backing(&self) -> bool {
        matches!(self, Self::Valid(ValidKind::BackingSeconded(_) | ValidKind::BackingValid(_)))
    }

    /// The signed bytes; `None` for an approval of several candidates that does not cover this one.
    pub fn payload(&self, candidate: CandidateHash, session: SessionIndex) -> Option<Vec<u8>> {
        let context = |&relay_parent| SigningContext { session, relay_parent };
        Some(match self {
            Self::Valid(ValidKind::Explicit) | Self::Invalid(InvalidKind::Explicit) => {
                (b"DISP", self.is_valid(), candidate, session).encode()
            }
            Self::Valid(ValidKind::BackingSeconded(parent)) => {
                CompactStatement::Seconded(candidate).payload(&context(parent))
            }
            Self::Valid(ValidKind::BackingValid(parent)) => {
                CompactStatement::Valid(candidate).payload(&context(parent))
            }
            Self::Valid(ValidKind::Approval) => approval_payload(&[candidate], session),
            Self::Valid(ValidKind::ApprovalOfSeveral(all)) => {
                if all.len() > MAX_COALESCED_APPROVALS || !all.contains(&candidate) {
                    return None;
                }
                approval_payload(all, session)
            }
        })
    }
}

/// One validator's signed side in a dispute.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct DisputeVote {
    pub statement: DisputeStatement,
    pub validator: ValidatorIndex,
    pub signature: Signature,
}

impl DisputeVote {
    /// A backing vote as a vote for the candidate.
    pub fn from_backing(validator: ValidatorIndex, vote: ValidityAttestation, relay_parent: Hash) -> Self {
        let kind = match vote {
            ValidityAttestation::Seconded(_) => ValidKind::BackingSeconded(relay_parent),
            ValidityAttestation::Valid(_) => ValidKind::BackingValid(relay_parent),
        };
        Self { statement: DisputeStatement::Valid(kind), validator, signature: vote.signature() }
    }

    /// The signature check for this vote; `None` if the voter is unknown or the vote is not about `candidate`.
    pub fn claim(
        &self,
        candidate: CandidateHash,
        session: SessionIndex,
        validators: &[Public],
    ) -> Option<Claim> {
        let public = *validators.get(self.validator.get())?;
        Some(Claim {
            public,
            message: self.statement.payload(candidate, session)?,
            signature: self.signature,
        })
    }
}

/// Votes on one candidate, as they go into a relay block.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct DisputeStatementSet {
    pub candidate: CandidateHash,
    pub session: SessionIndex,
    pub votes: Vec<DisputeVote>,
}

/// A dispute as a chain has recorded it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct DisputeState {
    pub validators_for: Bitfield,
    pub validators_against: Bitfield,
    pub start: BlockNumber,
    pub concluded_at: Option<BlockNumber>,
}

/// The side that a validator took in a dispute that it lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum LosingSide {
    BackedInvalid,
    AgainstValid,
    ApprovedInvalid,
}

/// A validator lost a dispute of a past session. The runtime slashes it once someone proves who owned its key.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct DisputeLoss {
    pub session: SessionIndex,
    pub candidate: CandidateHash,
    pub side: LosingSide,
    pub validator: ValidatorIndex,
    pub key: Public,
}
