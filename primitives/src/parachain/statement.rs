//! What validators sign about candidates, and the exact bytes that they sign.

use super::{CandidateHash, CodeHash};
use crate::{
    Bitfield, Hash, SessionIndex, ValidatorIndex,
    crypto::sr25519::{Claim, Pair, Public, Signature},
};
use parity_scale_codec::{Decode, Encode};

/// Binds a backing statement or a bitfield to one relay parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct SigningContext {
    /// The session of the relay parent's child.
    pub session: SessionIndex,
    pub relay_parent: Hash,
}

/// A backing statement, as it is signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum CompactStatement {
    #[codec(index = 1)]
    Seconded(CandidateHash),
    #[codec(index = 2)]
    Valid(CandidateHash),
}

impl CompactStatement {
    pub fn payload(&self, context: &SigningContext) -> Vec<u8> {
        (b"BKNG", self, context).encode()
    }
}

/// A backer's signature, inside a backed candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum ValidityAttestation {
    #[codec(index = 1)]
    Seconded(Signature),
    #[codec(index = 2)]
    Valid(Signature),
}

impl ValidityAttestation {
    pub fn signature(&self) -> Signature {
        let (Self::Seconded(signature) | Self::Valid(signature)) = self;
        *signature
    }

    /// The statement that was signed, given the candidate.
    pub fn statement(&self, candidate: CandidateHash) -> CompactStatement {
        match self {
            Self::Seconded(_) => CompactStatement::Seconded(candidate),
            Self::Valid(_) => CompactStatement::Valid(candidate),
        }
    }
}

/// A validator's word on which occupied cores it holds its chunk for.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct SignedBitfield {
    /// One bit for each core.
    pub bits: Bitfield,
    pub validator: ValidatorIndex,
    pub signature: Signature,
}

impl SignedBitfield {
    pub fn sign(bits: Bitfield, context: &SigningContext, validator: ValidatorIndex, pair: &Pair) -> Self {
        Self { signature: pair.sign(&(&bits, context).encode()), bits, validator }
    }

    /// The signature check for this bitfield, given its validator's key.
    pub fn claim(&self, context: &SigningContext, public: Public) -> Claim {
        Claim { public, message: (&self.bits, context).encode(), signature: self.signature }
    }
}

/// The most candidates that one approval signature may cover.
pub const MAX_COALESCED_APPROVALS: usize = 16;

/// What an approval of `candidates` signs. One candidate is signed bare, several as a list.
pub fn approval_payload(candidates: &[CandidateHash], session: SessionIndex) -> Vec<u8> {
    match candidates {
        [candidate] => (b"APPR", candidate, session).encode(),
        _ => (b"APPR", candidates, session).encode(),
    }
}

/// One validator seconded two candidates on one relay parent.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct DoubleSeconding {
    pub context: SigningContext,
    pub validator: ValidatorIndex,
    pub first: (CandidateHash, Signature),
    pub second: (CandidateHash, Signature),
}

impl DoubleSeconding {
    /// Whether the candidates differ and `key` seconded both.
    pub fn holds(&self, key: &Public) -> bool {
        self.first.0 != self.second.0
            && [self.first, self.second].iter().all(|(candidate, signature)| {
                key.verify(&CompactStatement::Seconded(*candidate).payload(&self.context), signature)
            })
    }
}

/// A validator's vote on whether new validation code can be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct PvfCheckStatement {
    pub accept: bool,
    pub code: CodeHash,
    pub session: SessionIndex,
    pub validator: ValidatorIndex,
}

impl PvfCheckStatement {
    pub fn payload(&self) -> Vec<u8> {
        (b"VCPC", self).encode()
    }
}
