//! A bounded cache of what is made from code.

use super::{Failure, Invalid};
use baton_primitives::parachain::CodeHash;
use parking_lot::Mutex;
use std::{collections::VecDeque, sync::Arc};

const MAX_ENTRIES: usize = 512;

/// Locked while its value is being made, so that callers who want the same code wait for one compilation.
type Slot<T> = Arc<Mutex<Option<Result<T, Invalid>>>>;

struct Entry<T> {
    hash: CodeHash,
    bytes: usize,
    slot: Slot<T>,
}

/// Unusable code is remembered too. A local fault is not, since the next try may succeed.
pub(super) struct CodeCache<T> {
    /// The least recently used first.
    entries: Mutex<VecDeque<Entry<T>>>,
    max_bytes: usize,
}

impl<T: Clone> CodeCache<T> {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { entries: Mutex::default(), max_bytes }
    }

    /// `make` gives the value with its size in bytes.
    pub(super) fn get_or_make(
        &self,
        hash: CodeHash,
        make: impl FnOnce() -> Result<(T, usize), Failure>,
    ) -> Result<T, Failure> {
        let slot = self.touch(hash);
        let mut known = slot.lock();
        if let Some(known) = &*known {
            return Ok(known.clone()?);
        }
        let made = match make() {
            Ok((value, bytes)) => {
                self.account(hash, bytes);
                Ok(value)
            }
            Err(Failure::Invalid(reason)) => Err(reason),
            Err(fault) => return Err(fault),
        };
        Ok(known.insert(made).clone()?)
    }

    pub(super) fn forget(&self, hash: CodeHash) {
        self.entries.lock().retain(|entry| entry.hash != hash);
    }

    fn touch(&self, hash: CodeHash) -> Slot<T> {
        let mut entries = self.entries.lock();
        let known = entries.iter().rposition(|entry| entry.hash == hash).and_then(|at| entries.remove(at));
        let entry = known.unwrap_or_else(|| Entry { hash, bytes: 0, slot: Slot::default() });
        let slot = entry.slot.clone();
        if entries.len() == MAX_ENTRIES {
            entries.pop_front();
        }
        entries.push_back(entry);
        slot
    }

    fn account(&self, hash: CodeHash, bytes: usize) {
        let mut entries = self.entries.lock();
        if let Some(entry) = entries.iter_mut().find(|entry| entry.hash == hash) {
            entry.bytes = bytes;
        }
        while entries.iter().map(|entry| entry.bytes).sum::<usize>() > self.max_bytes {
            entries.pop_front();
        }
    }
}
