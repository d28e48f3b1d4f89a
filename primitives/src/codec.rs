//! The one way to decode SCALE that comes from outside.

use parity_scale_codec::{Decode, Error, Input};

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
    let memory_left = bytes.len().saturating_mul(MAX_EXPANSION).saturating_add(MEMORY_ALLOWANCE_BYTES);
    let mut input = Bounded { bytes, depth: 0, memory_left };
    let value = T::decode(&mut input).map_err(DecodeError::Malformed)?;
    match input.bytes.len() {
        0 => Ok(value),
        trailing => Err(DecodeError::Trailing(trailing)),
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
