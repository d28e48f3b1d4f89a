//! The signing record: what a validator has signed, so that it never signs a conflicting thing.
//!
//! An entry is appended and fsynced before the signature is made. The record is a file of its own beside the
//! keys, so it outlives a wiped or restored database. It keeps the newest entries of each kind, and refuses
//! anything as old as those it has dropped.

mod file;
mod history;
mod transfer;

pub use history::Duty;
pub use transfer::RecordCopy;

use crate::{DiskError, Files, MemoryFiles};
use baton_primitives::Hash;
use history::{Entry, History};
use parking_lot::Mutex;
use std::sync::Arc;

const FILE_NAME: &str = "signing-record";
/// The file is rewritten without the dropped entries after this many appends.
const APPENDS_PER_COMPACTION: usize = 16_384;

/// Why something must not be signed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("something else was already signed for this duty")]
    Conflict,
    #[error("the duty is older than what the record can vouch for")]
    TooOld,
    /// Passes by itself.
    #[error("the node is still listening for its keys being in use elsewhere")]
    Listening,
    #[error("signing has stopped: {0}")]
    Halted(String),
    /// Fatal for the node.
    #[error("cannot write the signing record: {0}")]
    Disk(DiskError),
}

/// Why a record cannot be opened. The file is left as it is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    #[error("the signing record is damaged at byte {0}")]
    Damaged(usize),
    #[error("the signing record has format version {0}, which is newer than this release reads")]
    Newer(u32),
    #[error("the signing record belongs to the chain with genesis {0}")]
    OtherChain(Hash),
    #[error("it is not an export of a signing record")]
    NotAnExport,
    #[error(transparent)]
    Disk(#[from] DiskError),
}

struct Inner {
    files: Arc<dyn Files>,
    genesis: Hash,
    history: History,
    appends: usize,
    listening: bool,
    stopped: Option<Refusal>,
}

impl Inner {
    fn compact(&mut self) -> Result<(), DiskError> {
        self.appends = 0;
        self.files.write(FILE_NAME, &[&file::encode(self.genesis, self.history.entries())], true)
    }

    fn may_sign(&self) -> Result<(), Refusal> {
        self.stopped.clone().or(self.listening.then_some(Refusal::Listening)).map_or(Ok(()), Err)
    }
}

/// Clones share one record.
#[derive(Clone)]
pub struct SigningRecord(Arc<Mutex<Inner>>);

impl SigningRecord {
    /// Opens or creates the record of the chain with this genesis hash.
    pub fn open(files: Arc<dyn Files>, genesis: Hash) -> Result<Self, RecordError> {
        let entries = files.read(FILE_NAME)?.map(|bytes| file::decode(&bytes, genesis)).transpose()?;
        let history = entries.into_iter().flatten().collect();
        let mut inner = Inner { files, genesis, history, appends: 0, listening: false, stopped: None };
        // This also cuts off a torn last entry, so that the next append starts on a boundary.
        inner.compact()?;
        Ok(Self(Arc::new(Mutex::new(inner))))
    }

    pub fn in_memory() -> Self {
        Self::open(Arc::new(MemoryFiles::default()), Hash::default()).expect("memory does not fail")
    }

    /// Records that `key` is about to sign `content` for `duty`. Signing the same content again is allowed.
    ///
    /// # Panics
    /// If `content` has more than 48 bytes; pass a hash of anything longer.
    pub fn authorize(&self, key: [u8; 32], duty: Duty, content: &[u8]) -> Result<(), Refusal> {
        assert!(content.len() <= file::MAX_CONTENT_BYTES, "the content does not fit an entry");
        let mut inner = self.0.lock();
        inner.may_sign()?;
        if let Some(signed) = inner.history.signed(key, duty) {
            return if signed == content { Ok(()) } else { Err(Refusal::Conflict) };
        }
        if inner.history.is_too_old(key, duty) {
            return Err(Refusal::TooOld);
        }
        let entry = Entry::Signed { key, duty, content: content.to_vec() };
        let appended = inner.files.append(FILE_NAME, &file::frame(&entry));
        inner.history.insert(entry);
        inner.appends += 1;
        let written = appended
            .and_then(|()| if inner.appends < APPENDS_PER_COMPACTION { Ok(()) } else { inner.compact() });
        // After a failed append the file may end in half an entry, so nothing more may follow it.
        written.map_err(|error| inner.stopped.insert(Refusal::Disk(error)).clone())
    }

    /// What was recorded for a duty.
    pub fn signed(&self, key: [u8; 32], duty: Duty) -> Option<Vec<u8>> {
        self.0.lock().history.signed(key, duty).map(<[u8]>::to_vec)
    }

    /// Whether the record knows of any GRANDPA vote by `key`. If not, the key is new or its record was lost.
    pub fn has_voted(&self, key: [u8; 32]) -> bool {
        self.0.lock().history.has_voted(key)
    }

    /// Whether signing is allowed at all. Ask this before signing things that need no entry.
    pub fn may_sign(&self) -> Result<(), Refusal> {
        self.0.lock().may_sign()
    }

    /// While the node listens, nothing is signed.
    pub fn set_listening(&self, listening: bool) {
        self.0.lock().listening = listening;
    }

    /// Stops all signing until the node is restarted.
    pub fn halt(&self, reason: &str) {
        let mut inner = self.0.lock();
        if inner.stopped.is_none() {
            tracing::error!("Signing has stopped: {reason}");
            inner.stopped = Some(Refusal::Halted(reason.into()));
        }
    }

    /// Notes a valid signature by our `key` that came from the network. If this node did not make it, another
    /// has the key, and signing stops.
    pub fn observe(&self, key: [u8; 32], duty: Duty, content: &[u8]) {
        let inner = self.0.lock();
        let foreign = match inner.history.signed(key, duty) {
            Some(signed) => signed != content,
            None => !inner.history.is_too_old(key, duty),
        };
        drop(inner);
        if foreign {
            self.halt(&format!("another node signed {duty} with this validator's key; stop one of the two"));
        }
    }
}
