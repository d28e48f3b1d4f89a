//! The disk edge, and typed access to it.

mod blobs;
mod directory;
mod memory;
mod sled;
mod table;

pub use self::sled::SledDatabase;
pub use blobs::{BlobSpan, Blobs};
pub use directory::Directory;
pub use memory::{MemoryDatabase, MemoryFiles};
pub use table::Table;

use baton_primitives::Bytes;
use std::{collections::BTreeMap, io, sync::Arc};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    #[error("the disk is full; free some space and start again")]
    Full,
    #[error("stored data is damaged: {0}")]
    Corrupt(String),
    #[error("disk error: {0}")]
    Io(String),
}

impl From<io::Error> for DiskError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(error.to_string()),
        }
    }
}

/// Writes that are applied all together or not at all. `None` removes a key.
#[derive(Clone, Debug, Default)]
pub struct Batch(pub BTreeMap<Vec<u8>, Option<Bytes>>);

/// An ordered key-value store for small values.
pub trait Database: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, DiskError>;

    /// The entries whose keys start with `prefix`, in order.
    fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>, DiskError>;

    /// A crash may lose the batches since the last flush, but only from some batch onwards.
    fn write(&self, batch: Batch) -> Result<(), DiskError>;

    /// Makes all writes so far survive a power cut.
    fn flush(&self) -> Result<(), DiskError>;
}

/// A flat folder of files.
pub trait Files: Send + Sync {
    fn read(&self, name: &str) -> Result<Option<Bytes>, DiskError>;

    /// `len` bytes from `offset` on, or fewer where the file ends.
    fn read_at(&self, name: &str, offset: usize, len: usize) -> Result<Option<Bytes>, DiskError> {
        let within =
            |file: Bytes| file.slice(offset.min(file.len())..offset.saturating_add(len).min(file.len()));
        Ok(self.read(name)?.map(within))
    }

    /// Replaces the file with `parts`, all at once. Unless `sync` is set, a crash may lose or damage it.
    fn write(&self, name: &str, parts: &[&[u8]], sync: bool) -> Result<(), DiskError>;

    /// Appends to an existing file and syncs it. A failure or a crash may leave part of `bytes` there.
    fn append(&self, name: &str, bytes: &[u8]) -> Result<(), DiskError>;

    /// A missing file is no error.
    fn remove(&self, name: &str) -> Result<(), DiskError>;

    /// All names, in order.
    fn list(&self) -> Result<Vec<String>, DiskError>;
}

/// A node's database and blob files.
#[derive(Clone)]
pub struct Disk {
    pub db: Arc<dyn Database>,
    pub blobs: Blobs,
}

impl Disk {
    pub fn new(db: Arc<dyn Database>, files: Arc<dyn Files>) -> Self {
        Self { db, blobs: Blobs::new(files) }
    }

    pub fn in_memory() -> Self {
        Self::new(Arc::new(MemoryDatabase::default()), Arc::new(MemoryFiles::default()))
    }
}
