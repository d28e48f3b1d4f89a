//! What goes into and comes out of a parachain's validation code.

use super::CandidateCommitments;
use crate::{BlockNumber, Bytes, ChunkIndex, Hash, ParaId, hash::fixed_bytes};
use parity_scale_codec::{Decode, Encode};
use std::fmt;

/// The largest PoV, as it is sent, that any chain may allow.
pub const MAX_POV_BYTES: usize = 10 * 1024 * 1024;
/// The largest validation code, as it is stored, that any chain may allow.
pub const MAX_CODE_BYTES: usize = 3 * 1024 * 1024;
/// The largest head data that any chain may allow.
pub const MAX_HEAD_BYTES: usize = 1024 * 1024;

fixed_bytes!(
    /// The hash of validation code as it is stored, compressed or not.
    CodeHash,
    32
);

macro_rules! blob {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
        pub struct $name(pub Bytes);

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({} bytes)", stringify!($name), self.0.len())
            }
        }
    };
}

blob!(
    /// A parachain's state as the relay chain sees it.
    HeadData
);
blob!(
    /// Wasm, plain or compressed.
    ValidationCode
);
blob!(
    /// A parachain block with the witness needed to execute it, plain or compressed.
    Pov
);

impl HeadData {
    pub fn hash(&self) -> Hash {
        Hash::of(&self.0)
    }
}

impl ValidationCode {
    pub fn hash(&self) -> CodeHash {
        CodeHash(Hash::of(&self.0).0)
    }
}

impl Pov {
    pub fn hash(&self) -> Hash {
        Hash::of_encoded(self)
    }
}

/// The part of the relay chain's state that validation depends on. It is made available with the PoV.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct PersistedValidationData {
    pub parent_head: HeadData,
    pub relay_parent_number: BlockNumber,
    pub relay_parent_storage_root: Hash,
    pub max_pov_size: u32,
}

impl PersistedValidationData {
    pub fn hash(&self) -> Hash {
        Hash::of_encoded(self)
    }
}

/// What is erasure-coded: all that a checker needs besides the code.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct AvailableData {
    pub pov: Pov,
    pub validation_data: PersistedValidationData,
}

/// One piece of a candidate's data, with the trie nodes that tie it to the erasure root.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
pub struct ErasureChunk {
    pub chunk: Bytes,
    pub index: ChunkIndex,
    pub proof: Vec<Bytes>,
}

impl fmt::Debug for ErasureChunk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ErasureChunk({}, {} bytes)", self.index, self.chunk.len())
    }
}

/// The argument of `validate_block`.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ValidationParams {
    pub parent_head: HeadData,
    /// The PoV, decompressed.
    pub block_data: Bytes,
    pub relay_parent_number: BlockNumber,
    pub relay_parent_storage_root: Hash,
}

/// A message to another parachain.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct HorizontalMessage {
    pub recipient: ParaId,
    pub data: Vec<u8>,
}

/// What `validate_block` returns.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ValidationResult {
    pub head_data: HeadData,
    pub new_validation_code: Option<ValidationCode>,
    pub upward_messages: Vec<Vec<u8>>,
    pub horizontal_messages: Vec<HorizontalMessage>,
    pub processed_downward_messages: u32,
    pub hrmp_watermark: BlockNumber,
}

impl From<ValidationResult> for CandidateCommitments {
    fn from(result: ValidationResult) -> Self {
        Self {
            upward_messages: result.upward_messages,
            horizontal_messages: result.horizontal_messages,
            new_validation_code: result.new_validation_code,
            head_data: result.head_data,
            processed_downward_messages: result.processed_downward_messages,
            hrmp_watermark: result.hrmp_watermark,
        }
    }
}

/// A parachain block, ready to be offered to validators.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Collation {
    pub pov: Pov,
    /// What the validation code returns for this PoV.
    pub result: ValidationResult,
}

/// A parachain's block author. Implement it to run your own parachain.
pub trait Collator: Send + 'static {
    /// Builds a block on `data.parent_head`, or `None` to skip this relay parent.
    ///
    /// The relay chain forks, so the same head may be asked for again, and a block built earlier may never be
    /// included. After a restart the head may be one that this instance did not build. The call runs on the
    /// compute pool and may block.
    fn collate(&mut self, data: &PersistedValidationData) -> Option<Collation>;
}
