//! The production database.

use super::{
    Batch, Database, DiskError,
    directory::{free_bytes, unless_missing},
};
use baton_primitives::Bytes;
use parking_lot::Mutex;
use std::{
    collections::BTreeSet,
    ffi::OsString,
    fs::{self, File},
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
};

const CACHE_BYTES: u64 = 8 * 1024 * 1024;
/// What must outlive a crash is flushed by its writer. Each flush of sled's own wakes all its threads.
const IDLE_FLUSH_MS: u64 = 2000;
/// sled can hang on a full disk, so writes stop while there is still this much room.
const RESERVE_BYTES: u128 = 64 * 1024 * 1024;

pub struct SledDatabase {
    db: sled::Db,
    path: PathBuf,
    /// The files in which sled keeps large pages, as of the last flush.
    synced_pages: Mutex<BTreeSet<OsString>>,
}

impl From<sled::Error> for DiskError {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) => error.into(),
            other => Self::Corrupt(other.to_string()),
        }
    }
}

impl SledDatabase {
    pub fn open(path: &Path) -> Result<Self, DiskError> {
        fs::create_dir_all(path)?;
        check_room(path)?;
        remove_half_written(path)?;
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).mode(sled::Mode::LowSpace);
        let db = unless_panicking(|| config.flush_every_ms(Some(IDLE_FLUSH_MS)).open())?;
        // Opening has renamed a snapshot into place, and the log that came before it may now be overwritten.
        for written in [&path.join("conf"), path] {
            File::open(written)?.sync_all()?;
        }
        Ok(Self { db, path: path.into(), synced_pages: Mutex::default() })
    }

    /// Reads every entry, which verifies sled's checksums, and returns how many there are.
    pub fn verify(&self) -> Result<usize, DiskError> {
        unless_panicking(|| self.db.iter().try_fold(0, |count, entry| entry.map(|_| count + 1)))
    }
}

/// Removes the files that sled was writing when a kill cut its start short. It would take them for whole ones and
/// refuse to open: a snapshot, which it makes again from the last one and the log, and a new database's settings.
fn remove_half_written(path: &Path) -> Result<(), DiskError> {
    let is_new = !path.join("db").try_exists()?;
    for entry in fs::read_dir(path)? {
        let file = entry?.path();
        if file.extension().is_some_and(|it| it == "generating") || (is_new && file.ends_with("conf")) {
            fs::remove_file(file)?;
        }
    }
    Ok(())
}

/// sled meets some kinds of damage with a panic.
fn unless_panicking<T>(read: impl FnOnce() -> sled::Result<T>) -> Result<T, DiskError> {
    let result = panic::catch_unwind(AssertUnwindSafe(read));
    Ok(result.map_err(|_| DiskError::Corrupt("sled cannot make sense of its files".into()))??)
}

fn check_room(path: &Path) -> Result<(), DiskError> {
    if free_bytes(path)? < RESERVE_BYTES { Err(DiskError::Full) } else { Ok(()) }
}

impl Database for SledDatabase {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, DiskError> {
        Ok(self.db.get(key)?.map(Bytes::from_owner))
    }

    fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>, DiskError> {
        let entries = self.db.scan_prefix(prefix);
        entries
            .map(|entry| Ok(entry.map(|(key, value)| (Bytes::from_owner(key), Bytes::from_owner(value)))?))
            .collect()
    }

    fn write(&self, batch: Batch) -> Result<(), DiskError> {
        check_room(&self.path)?;
        // For a batch, sled locks out all readers and has its threads write the log at once.
        if batch.0.len() <= 1 {
            return batch.0.into_iter().try_for_each(|(key, value)| match value {
                Some(value) => Ok(self.db.insert(key, &*value).map(drop)?),
                None => Ok(self.db.remove(key).map(drop)?),
            });
        }
        let mut writes = sled::Batch::default();
        for (key, value) in batch.0 {
            match value {
                Some(value) => writes.insert(key, &*value),
                None => writes.remove(key),
            }
        }
        Ok(self.db.apply_batch(writes)?)
    }

    /// sled's own flush does not fsync on Linux, and leaves out large pages, so both are done here.
    fn flush(&self) -> Result<(), DiskError> {
        check_room(&self.path)?;
        self.db.flush()?;
        let mut synced = self.synced_pages.lock();
        let folder = self.path.join("blobs");
        let pages = fs::read_dir(&folder)?
            .map(|entry| Ok(entry?.file_name()))
            .collect::<std::io::Result<BTreeSet<_>>>()?;
        let mut fresh = pages.difference(&synced).map(|page| folder.join(page)).peekable();
        let folder_changed = fresh.peek().is_some();
        for path in fresh.chain(folder_changed.then(|| folder.clone())) {
            unless_missing(File::open(path).and_then(|file| file.sync_all()))?;
        }
        *synced = pages;
        Ok(File::open(self.path.join("db"))?.sync_data()?)
    }
}
