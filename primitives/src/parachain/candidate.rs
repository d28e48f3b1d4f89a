//! Candidates: a parachain block as the relay chain refers to it.

use super::{CodeHash, HeadData, HorizontalMessage, ValidationCode, ValidityAttestation};
use crate::{
    Bitfield, BlockNumber, CoreIndex, Hash, ParaId, SessionIndex,
    crypto::sr25519::{Pair, Public, Signature},
    hash::fixed_bytes,
};
use parity_scale_codec::{Decode, Encode};

fixed_bytes!(
    /// The hash of a [`CandidateReceipt`].
    CandidateHash,
    32
);

/// 292 bytes in every version. Version 1 holds a collator's key and signature in the two opaque fields;
/// version 2 holds a zero version byte, the core and the session there, padded with zeros.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct CandidateDescriptor {
    pub para_id: ParaId,
    pub relay_parent: Hash,
    pub collator: Public,
    pub persisted_validation_data_hash: Hash,
    pub pov_hash: Hash,
    pub erasure_root: Hash,
    pub signature: Signature,
    /// The hash of the new head data.
    pub para_head: Hash,
    pub validation_code_hash: CodeHash,
}

/// Which form a descriptor has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DescriptorVersion {
    V1,
    V2 { core: CoreIndex, session: SessionIndex },
    Unknown,
}

impl CandidateDescriptor {
    pub fn version(&self) -> DescriptorVersion {
        let [version, c0, c1, s0, s1, s2, s3, padding @ ..] = self.collator.0;
        if padding != [0; 25] || self.signature != Signature::default() {
            DescriptorVersion::V1
        } else if version == 0 {
            let core = CoreIndex(u16::from_le_bytes([c0, c1]).into());
            DescriptorVersion::V2 { core, session: SessionIndex(u32::from_le_bytes([s0, s1, s2, s3])) }
        } else {
            DescriptorVersion::Unknown
        }
    }

    /// Gives the descriptor the version 1 form.
    pub fn into_v1(self, collator: &Pair) -> Self {
        Self { collator: collator.public(), signature: collator.sign(&self.collator_payload()), ..self }
    }

    /// Gives the descriptor the version 2 form.
    pub fn into_v2(self, core: CoreIndex, session: SessionIndex) -> Self {
        let mut fields = [0; 32];
        fields[1..3].copy_from_slice(&u16::try_from(core.0).unwrap_or(u16::MAX).to_le_bytes());
        fields[3..7].copy_from_slice(&session.0.to_le_bytes());
        Self { collator: Public(fields), signature: Signature::default(), ..self }
    }

    /// Whether the descriptor is well formed for `core` in `session`: signed by its collator if version 1, and
    /// naming that core and session if version 2.
    pub fn fits(&self, core: CoreIndex, session: SessionIndex, v2_allowed: bool) -> bool {
        match self.version() {
            DescriptorVersion::V1 => self.collator.verify(&self.collator_payload(), &self.signature),
            version => v2_allowed && version == DescriptorVersion::V2 { core, session },
        }
    }

    fn collator_payload(&self) -> Vec<u8> {
        let data = self.persisted_validation_data_hash;
        (self.relay_parent, self.para_id, data, self.pov_hash, self.validation_code_hash).encode()
    }
}

/// The effects of a parachain block on the relay chain.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct CandidateCommitments {
    pub upward_messages: Vec<Vec<u8>>,
    pub horizontal_messages: Vec<HorizontalMessage>,
    pub new_validation_code: Option<ValidationCode>,
    pub head_data: HeadData,
    pub processed_downward_messages: u32,
    pub hrmp_watermark: BlockNumber,
}

impl CandidateCommitments {
    pub fn hash(&self) -> Hash {
        Hash::of_encoded(self)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct CandidateReceipt {
    pub descriptor: CandidateDescriptor,
    pub commitments_hash: Hash,
}

impl CandidateReceipt {
    pub fn hash(&self) -> CandidateHash {
        CandidateHash(Hash::of_encoded(self).0)
    }
}

/// A receipt with its commitments in full.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct CommittedReceipt {
    pub descriptor: CandidateDescriptor,
    pub commitments: CandidateCommitments,
}

impl CommittedReceipt {
    pub fn to_receipt(&self) -> CandidateReceipt {
        CandidateReceipt { descriptor: self.descriptor.clone(), commitments_hash: self.commitments.hash() }
    }

    pub fn hash(&self) -> CandidateHash {
        self.to_receipt().hash()
    }
}

/// A candidate with its group's votes, as it goes into a relay block.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct BackedCandidate {
    pub candidate: CommittedReceipt,
    /// One for each set voter bit, in order.
    pub votes: Vec<ValidityAttestation>,
    /// One bit for each member of the group; then, where the runtime wants it, the core in 8 bits.
    pub voter_bits: Bitfield,
}

const CORE_BITS: usize = 8;

impl BackedCandidate {
    /// `core` is `None` for runtimes that take the voter bits alone.
    pub fn new(
        candidate: CommittedReceipt,
        votes: Vec<ValidityAttestation>,
        mut voters: Bitfield,
        core: Option<CoreIndex>,
    ) -> Self {
        if let Some(core) = core {
            (0..CORE_BITS).for_each(|bit| voters.push(core.0 >> bit & 1 == 1));
        }
        Self { candidate, votes, voter_bits: voters }
    }

    /// Splits voter bits that end with a core.
    pub fn voters_and_core(&self) -> Option<(Bitfield, CoreIndex)> {
        let members = self.voter_bits.len().checked_sub(CORE_BITS)?;
        let core = (0..CORE_BITS).map(|bit| u32::from(self.voter_bits.get(members + bit)) << bit).sum();
        Some(((0..members).map(|member| self.voter_bits.get(member)).collect(), CoreIndex(core)))
    }
}
