//! The ways to decode SCALE that comes from outside, and to encode what goes there.

use bytes::Bytes;
use parity_scale_codec::{Decode, Encode, Error, Input, decode_from_bytes};

const MAX_DEPTH: u32 = 32;
/// Decoded values may take this many times the size of their encoding: a one-byte `None` or empty list can
/// stand for a value of dozens of bytes.
const MAX_EXPANSION: usize = 32;
const MEMORY_ALLOWANCE_BYTES: usize = 64 * 1024;

/// Why bytes are not the expected value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("malformed SCALE: {}", .0.to_string().split_whitespace().collect::<Vec<_>>().join(" "))]
    Malformed(Error),
    #[error("{0} bytes follow the end of the value")]
    Trailing(usize),
}

/// Decodes all of `bytes`, with bounds on nesting and on the memory that the value may take.
pub fn decode<T: Decode>(bytes: &[u8]) -> Result<T, DecodeError> {
    match decode_prefix(bytes)? {
        (value, used) if used == bytes.len() => Ok(value),
        (_, used) => Err(DecodeError::Trailing(bytes.len() - used)),
    }
}

/// As [`decode`], for a value that something may follow. Also returns how many bytes it took.
pub fn decode_prefix<T: Decode>(bytes: &[u8]) -> Result<(T, usize), DecodeError> {
    let memory_left = bytes.len().saturating_mul(MAX_EXPANSION).saturating_add(MEMORY_ALLOWANCE_BYTES);
    let mut input = Bounded { bytes, depth: 0, memory_left };
    let value = T::decode(&mut input).map_err(DecodeError::Malformed)?;
    Ok((value, bytes.len() - input.bytes.len()))
}

/// Decodes all of `bytes` into a value whose byte strings are slices of them.
///
/// The type itself must bound nesting and memory: it is not recursive, and no list's item is larger than a [`Bytes`]
/// for each byte of its encoding.
pub fn decode_sharing<T: Decode>(bytes: Bytes) -> Result<T, DecodeError> {
    match decode_from_bytes(bytes).map_err(DecodeError::Malformed)? {
        (value, Rest(0)) => Ok(value),
        (_, Rest(trailing)) => Err(DecodeError::Trailing(trailing)),
    }
}

/// The encoding of `value` in one allocation, without spare capacity.
pub fn to_bytes(value: &impl Encode) -> Bytes {
    let mut encoded = Vec::with_capacity(value.encoded_size());
    value.encode_to(&mut encoded);
    encoded.into()
}

/// How many bytes are left.
struct Rest(usize);

impl Decode for Rest {
    fn decode<I: Input>(input: &mut I) -> Result<Self, Error> {
        Ok(Self(input.remaining_len()?.unwrap_or(0)))
    }
}

struct Bounded<'a> {
    bytes: &'a [u8],
    depth: u32,
    memory_left: usize,
}

impl Input for Bounded<'_> {
    fn remaining_len(&mut self) -> Result<Option<usize>, Error> {
        Ok(Some(self.bytes.len()))
    }

    fn read(&mut self, into: &mut [u8]) -> Result<(), Error> {
        self.bytes.read(into)
    }

    fn descend_ref(&mut self) -> Result<(), Error> {
        self.depth += 1;
        if self.depth > MAX_DEPTH { Err("nested too deeply".into()) } else { Ok(()) }
    }

    fn ascend_ref(&mut self) {
        self.depth -= 1;
    }

    fn on_before_alloc_mem(&mut self, size: usize) -> Result<(), Error> {
        self.memory_left = self.memory_left.checked_sub(size).ok_or("expands to too much memory")?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sharing_copies_nothing_and_refuses_what_decoding_refuses() {
        let encoded = Bytes::from((7u8, vec![1u8; 40]).encode());
        let (_, shared): (u8, Bytes) = decode_sharing(encoded.clone()).unwrap();
        assert_eq!(shared.as_ptr_range(), encoded[2..].as_ptr_range());
        let longer = Bytes::from([&encoded[..], &[0; 3]].concat());
        assert_eq!(decode_sharing::<(u8, Bytes)>(longer), Err(DecodeError::Trailing(3)));
        assert!(matches!(decode_sharing::<(u8, Bytes)>(encoded.slice(..41)), Err(DecodeError::Malformed(_))));
    }
}
