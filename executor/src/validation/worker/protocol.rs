//! What the node and a worker say to each other: SCALE values, each behind its length as a u32.

use crate::validation::Limits;
use baton_primitives::parachain::{CodeHash, ValidationCode, ValidationParams};
use bytes::Bytes;
use parity_scale_codec::{Decode, Encode, Output};
use std::io::{self, BufWriter, Read, Write};

/// The program on disk may have been replaced since the node started.
pub(super) const VERSION: &str = concat!("baton-executor ", env!("CARGO_PKG_VERSION"));

/// A worker's first message.
#[derive(Encode, Decode)]
pub(super) struct Hello {
    pub(super) version: String,
    pub(super) confined: Result<(), String>,
}

#[derive(Encode, Decode)]
pub(in crate::validation) enum Request {
    /// Answered by `Result<Bytes, Failure>`, the artifact.
    Compile(ValidationCode),
    /// Answered by `Result<ValidationResult, Failure>`. `LocalFault::Artifact` asks for another artifact.
    Validate { code: CodeHash, artifact: Option<Bytes>, params: ValidationParams, limits: Limits },
}

pub(in crate::validation) fn send(stream: &mut impl Write, message: &impl Encode) -> io::Result<()> {
    let len = u32::try_from(message.encoded_size()).map_err(io::Error::other)?;
    let mut output = Streaming { stream: BufWriter::new(stream), outcome: Ok(()) };
    (len, message).encode_to(&mut output);
    let flushed = output.outcome.and_then(|()| output.stream.flush());
    // Dropped whole, the writer would try again with what it still holds.
    drop(output.stream.into_parts());
    flushed
}

/// Passes a PoV on without copying it. The codec's own output for writers panics on an error.
struct Streaming<W> {
    stream: W,
    outcome: io::Result<()>,
}

impl<W: Write> Output for Streaming<W> {
    fn write(&mut self, bytes: &[u8]) {
        if self.outcome.is_ok() {
            self.outcome = self.stream.write_all(bytes);
        }
    }
}

pub(in crate::validation) fn receive(stream: &mut impl Read, max_bytes: usize) -> io::Result<Vec<u8>> {
    let mut len = [0; 4];
    stream.read_exact(&mut len)?;
    let len = u32::from_le_bytes(len) as usize;
    if len > max_bytes {
        return Err(io::Error::other(format!("a message of {len} bytes is over the limit of {max_bytes}")));
    }
    let mut message = Vec::with_capacity(len);
    let read = stream.take(len as u64).read_to_end(&mut message)?;
    if read == len { Ok(message) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
