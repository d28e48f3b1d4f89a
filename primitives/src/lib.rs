//! Polkadot's data types, hashing and keys, and the interface through which a node calls its runtime.
//!
//! Every structure that is hashed or signed has Polkadot's bytes, so the same subsystems serve the built-in
//! runtime and a Polkadot SDK one.

pub mod aura;
pub mod authoring;
pub mod babe;
mod bitfield;
mod block;
pub mod codec;
pub mod crypto;
pub mod grandpa;
mod hash;
pub mod parachain;
pub mod pow;
pub mod runtime;
pub mod state;
pub mod text;
pub mod trie;
mod units;

pub use bitfield::Bitfield;
pub use block::{Block, BlockId, DigestItem, EngineId, Extrinsic, Header};
pub use bytes::Bytes;
pub use hash::{Hash, twox_64, twox_128};
pub use units::{
    BlockNumber, ChunkIndex, CoreIndex, GroupIndex, ParaId, SessionIndex, Slot, Timestamp, ValidatorIndex,
    byzantine_threshold, supermajority,
};
