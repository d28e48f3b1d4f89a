//! Reuse of large buffers: faulting in fresh pages takes about as long as coding them.

use bytes::Bytes;
use parking_lot::Mutex;
use std::sync::Arc;

/// The allocator reuses smaller buffers well enough.
const MIN_POOLED_BYTES: usize = 128 * 1024;
const MAX_IDLE_BYTES: usize = 96 * 1024 * 1024;
const MAX_IDLE_BUFFERS: usize = 6;

/// Idle buffers, the longest idle first.
#[derive(Clone, Default)]
pub(crate) struct Pool(Arc<Mutex<Vec<Vec<u8>>>>);

/// Goes back to its pool when dropped.
pub(crate) struct Buffer {
    pub(crate) bytes: Vec<u8>,
    pool: Pool,
}

impl Pool {
    /// A buffer of `len` bytes with stale contents.
    pub(crate) fn take(&self, len: usize) -> Buffer {
        let reused = {
            let mut idle = self.0.lock();
            let fits = |bytes: &Vec<u8>| (len..=len.saturating_mul(2)).contains(&bytes.capacity());
            idle.iter().rposition(fits).map(|position| idle.remove(position))
        };
        let mut bytes = reused.unwrap_or_else(|| vec![0; len]);
        bytes.resize(len, 0);
        Buffer { bytes, pool: self.clone() }
    }
}

impl Buffer {
    pub(crate) fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if !(MIN_POOLED_BYTES..=MAX_IDLE_BYTES).contains(&self.bytes.capacity()) {
            return;
        }
        let mut idle = self.pool.0.lock();
        idle.push(std::mem::take(&mut self.bytes));
        while idle.len() > MAX_IDLE_BUFFERS || idle.iter().map(Vec::capacity).sum::<usize>() > MAX_IDLE_BYTES
        {
            idle.remove(0);
        }
    }
}
