//! Blobs that may be compressed: zstd behind an 8-byte prefix.

use baton_primitives::parachain::{MAX_CODE_BYTES, MAX_POV_BYTES};
use bytes::Bytes;
use std::io;
use zstd::zstd_safe::{self, DCtx, zstd_sys::ZSTD_ErrorCode};

/// The most that code may expand to.
pub const MAX_EXPANDED_CODE_BYTES: usize = 10 * MAX_CODE_BYTES;
/// The most that a PoV may expand to.
pub const MAX_EXPANDED_POV_BYTES: usize = 4 * MAX_POV_BYTES;

pub(crate) const PREFIX: [u8; 8] = [0x52, 0xbc, 0x53, 0x76, 0x46, 0xdb, 0x8e, 0x05];
const LEVEL: i32 = 3;

/// Why a blob was not expanded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecompressError {
    #[error("it expands to more than {limit} bytes")]
    TooLarge { limit: usize },
    #[error("its zstd stream is damaged: {0}")]
    Damaged(&'static str),
    /// This machine's fault, not the blob's.
    #[error("there is no memory to expand it")]
    OutOfMemory,
}

/// Compresses `bytes` and adds the prefix.
pub fn compress(bytes: &[u8]) -> io::Result<Vec<u8>> {
    Ok([&PREFIX[..], &zstd::bulk::compress(bytes, LEVEL)?].concat())
}

/// Expands `blob` if it has the prefix. Either way the result has at most `limit` bytes.
pub fn decompress(blob: Bytes, limit: usize) -> Result<Bytes, DecompressError> {
    let plain = match blob.strip_prefix(&PREFIX) {
        Some(stream) => expand(stream, limit)?.into(),
        None => blob,
    };
    if plain.len() > limit { Err(DecompressError::TooLarge { limit }) } else { Ok(plain) }
}

/// In one pass the output serves as zstd's window, so no header can ask for memory beyond the limit. Pages that
/// are reserved and never written cost nothing.
fn expand(stream: &[u8], limit: usize) -> Result<Vec<u8>, DecompressError> {
    let mut plain = Vec::new();
    plain.try_reserve_exact(limit).map_err(|_| DecompressError::OutOfMemory)?;
    let mut context = DCtx::try_create().ok_or(DecompressError::OutOfMemory)?;
    context.decompress(&mut plain, stream).map_err(|code| {
        let is = |kind: ZSTD_ErrorCode| code.wrapping_neg() == kind as usize;
        if is(ZSTD_ErrorCode::ZSTD_error_dstSize_tooSmall) {
            DecompressError::TooLarge { limit }
        } else if is(ZSTD_ErrorCode::ZSTD_error_memory_allocation) {
            DecompressError::OutOfMemory
        } else {
            DecompressError::Damaged(zstd_safe::get_error_name(code))
        }
    })?;
    plain.shrink_to_fit();
    Ok(plain)
}
