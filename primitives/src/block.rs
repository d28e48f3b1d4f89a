//! Headers, digests and blocks.

use crate::{BlockNumber, Bytes, Hash, codec, trie};
use parity_scale_codec::{Decode, Encode};
use std::fmt;

/// Names the protocol that a digest item belongs to.
pub type EngineId = [u8; 4];

/// A note in a header, from the author to the runtime or from the runtime to nodes.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum DigestItem {
    #[codec(index = 0)]
    Other(Vec<u8>),
    #[codec(index = 4)]
    Consensus(EngineId, Vec<u8>),
    #[codec(index = 5)]
    Seal(EngineId, Vec<u8>),
    #[codec(index = 6)]
    PreRuntime(EngineId, Vec<u8>),
    #[codec(index = 8)]
    RuntimeUpdated,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Header {
    pub parent_hash: Hash,
    #[codec(compact)]
    pub number: BlockNumber,
    pub state_root: Hash,
    pub extrinsics_root: Hash,
    pub digest: Vec<DigestItem>,
}

impl Header {
    /// The header of block 0 for a genesis state.
    pub fn genesis(state_root: Hash) -> Self {
        Self { state_root, extrinsics_root: trie::empty_root(), ..Self::default() }
    }

    pub fn hash(&self) -> Hash {
        Hash::of_encoded(self)
    }

    pub fn id(&self) -> BlockId {
        BlockId { hash: self.hash(), number: self.number }
    }

    /// The header as the runtime built it, and the seal of `engine` that ended it.
    pub fn split_seal(&self, engine: EngineId) -> Option<(Header, &[u8])> {
        match self.digest.split_last()? {
            (DigestItem::Seal(id, seal), rest) if *id == engine => {
                Some((Header { digest: rest.to_vec(), ..*self }, seal))
            }
            _ => None,
        }
    }

    /// The pre-runtime item of `engine`, if there is exactly one and it decodes.
    pub fn sole_pre_runtime<T: Decode>(&self, engine: EngineId) -> Option<T> {
        let mut items = self.digest.iter().filter_map(|item| match item {
            DigestItem::PreRuntime(id, data) if *id == engine => Some(data),
            _ => None,
        });
        codec::decode(items.next().filter(|_| items.next().is_none())?).ok()
    }

    /// The consensus items of `engine` that decode as `Log`; kinds that `Log` lacks are passed over.
    pub fn consensus_logs<Log: Decode>(&self, engine: EngineId) -> impl Iterator<Item = Log> {
        self.digest.iter().filter_map(move |item| match item {
            DigestItem::Consensus(id, data) if *id == engine => codec::decode(data).ok(),
            _ => None,
        })
    }
}

/// A block's hash and height. It encodes as a GRANDPA vote's target does.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct BlockId {
    pub hash: Hash,
    pub number: BlockNumber,
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{} ({:#})", self.number, self.hash)
    }
}

impl fmt::Debug for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A transaction or an inherent, opaque to the node. The length prefix is part of the encoding, not of the field.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Extrinsic(pub Bytes);

impl Extrinsic {
    pub fn hash(&self) -> Hash {
        Hash::of_encoded(self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Block {
    pub header: Header,
    pub extrinsics: Vec<Extrinsic>,
}

impl Block {
    /// The root that a header commits to for `extrinsics`.
    pub fn extrinsics_root(extrinsics: &[Extrinsic], layout: trie::Layout) -> Hash {
        trie::ordered_root(extrinsics.iter().map(Encode::encode), layout)
    }
}
