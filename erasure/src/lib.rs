//! Erasure coding of parachain data, with Merkle proofs.
//!
//! A candidate's data is spread over one chunk for each validator, so that any k of them bring it back and k is
//! at most f + 1. The first k chunks are *systematic*: they hold the data itself. The *erasure root* commits to
//! every chunk, so a validator can check its own without seeing the others.
//!
//! A proof shows that the backers committed to a chunk, not that the chunks belong together. So
//! [`Coder::recover`] encodes what it found and compares the root: either every choice of k chunks gives the same
//! data, or every choice gives [`Error::BadEncoding`].

mod buffers;
mod code;
mod coder;
mod matrix;
mod merkle;
mod polkadot;
#[cfg(test)]
mod tests;

pub use code::{Code, UnknownCode};
pub use coder::{Coder, Encoded};
pub use merkle::verify_chunk;

use baton_primitives::ChunkIndex;

/// Why coding failed. Only [`Error::BadEncoding`] says anything about the candidate.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the {code} code serves 1 to {} validators, not {validators}", code.max_validators())]
    Validators { code: Code, validators: usize },
    #[error("there is no data to encode")]
    NoData,
    /// Fetch more and try again.
    #[error("recovery needs {needed} different chunks, and there are {found}")]
    NotEnoughChunks { needed: usize, found: usize },
    /// The chunk was damaged or never checked. Replace it and try again.
    #[error("chunk {0} does not belong to the erasure root")]
    UnprovenChunk(ChunkIndex),
    /// The fault of whoever made the root. Every validator gets this, whichever chunks it uses.
    #[error("the chunks are no valid encoding of any data")]
    BadEncoding,
}

pub type Result<T> = std::result::Result<T, Error>;
