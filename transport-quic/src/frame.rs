//! Messages on a stream: a little-endian u32 length, then the bytes.

use crate::Violation;
use bytes::Bytes;
use quinn::{ReadExactError, RecvStream, SendStream, WriteError};
use std::time::Duration;

/// Why a stream gave no message.
pub(crate) enum ReadFailure {
    /// The stream was reset or the connection ended, which is nobody's fault.
    Closed,
    Violation(Violation),
}

impl From<Violation> for ReadFailure {
    fn from(violation: Violation) -> Self {
        Self::Violation(violation)
    }
}

pub(crate) async fn within<T>(
    deadline: Duration,
    read: impl Future<Output = Result<T, ReadFailure>>,
) -> Result<T, ReadFailure> {
    tokio::time::timeout(deadline, read).await.unwrap_or(Err(Violation::Stalled.into()))
}

pub(crate) async fn read_array<const N: usize>(stream: &mut RecvStream) -> Result<[u8; N], ReadFailure> {
    let mut bytes = [0; N];
    match stream.read_exact(&mut bytes).await {
        Ok(()) => Ok(bytes),
        Err(ReadExactError::FinishedEarly(_)) => Err(Violation::Malformed.into()),
        Err(ReadExactError::ReadError(_)) => Err(ReadFailure::Closed),
    }
}

/// Waits for a message to begin, for as long as it takes. Only then does `deadline` apply.
pub(crate) async fn read_length(
    stream: &mut RecvStream,
    max: usize,
    deadline: Duration,
) -> Result<usize, ReadFailure> {
    let [low] = read_array(stream).await.map_err(|_| ReadFailure::Closed)?;
    let [second, third, high] = within(deadline, read_array(stream)).await?;
    let length = u32::from_le_bytes([low, second, third, high]) as usize;
    if length > max { Err(Violation::Oversized.into()) } else { Ok(length) }
}

/// Reads `length` bytes into one buffer, which grows with what has arrived and not with what was claimed.
pub(crate) async fn read_body(stream: &mut RecvStream, length: usize) -> Result<Bytes, ReadFailure> {
    let mut body = Vec::new();
    while body.len() < length {
        let chunk = stream.read_chunk(length - body.len(), true).await.map_err(|_| ReadFailure::Closed)?;
        let chunk = chunk.ok_or(Violation::Malformed)?.bytes;
        let needed = body.len() + chunk.len();
        if needed > body.capacity() {
            body.reserve_exact(needed.saturating_mul(4).min(length) - body.len());
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body.into())
}

#[derive(Clone, Copy)]
pub(crate) enum Priority {
    Transfer,
    SmallExchange,
    Notification,
}

/// A stream that is reset when dropped unfinished. quinn would finish it, and a message that we gave up on would
/// look like a malformed one.
pub(crate) struct Writer {
    stream: SendStream,
    finished: bool,
}

impl Writer {
    pub(crate) fn new(stream: SendStream) -> Self {
        Self { stream, finished: false }
    }

    pub(crate) fn prioritize(&self, priority: Priority) {
        // This fails only on a closed stream, which the next write reports.
        let _ = self.stream.set_priority(priority as i32);
    }

    pub(crate) async fn write_raw(&mut self, bytes: &[u8]) -> Result<(), WriteError> {
        self.stream.write_all(bytes).await
    }

    /// Hands `payload` to quinn without copying it.
    pub(crate) async fn write(&mut self, payload: Bytes) -> Result<(), WriteError> {
        let length = Bytes::copy_from_slice(&(payload.len() as u32).to_le_bytes());
        self.stream.write_all_chunks(&mut [length, payload]).await
    }

    pub(crate) fn finish(&mut self) {
        self.finished = self.stream.finish().is_ok();
    }

    /// Resolves when the peer has acknowledged the finished stream, or wants no more of it.
    pub(crate) fn settled(&self) -> impl Future<Output = ()> + use<> {
        let stopped = self.stream.stopped();
        async move { drop(stopped.await) }
    }

    /// Finishes the stream and waits for the acknowledgement. If the wait is abandoned, the drop frees quinn's buffer.
    pub(crate) async fn deliver(&mut self) {
        if self.stream.finish().is_ok() {
            self.settled().await;
            self.finished = true;
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if !self.finished {
            let _ = self.stream.reset(0u32.into());
        }
    }
}
