//! What a node keeps: a key-value database, checksummed blob files, the state trie and the signing record.
//!
//! [`Database`] and [`Files`] are the disk edge. Everything else here is built on them, so it runs unchanged on
//! sled and a directory, or on the simulator's disk.

mod blocks;
mod disk;
mod record;
mod state;

pub use blocks::Blocks;
pub use disk::{
    Batch, BlobSpan, Blobs, Database, Directory, Disk, DiskError, Files, MemoryDatabase, MemoryFiles,
    SledDatabase, Table,
};
pub use record::{Duty, RecordCopy, RecordError, Refusal, SigningRecord};
pub use state::{DownloadError, Overlay, StateChanges, StateDownload, StateStore, StateWriter};
