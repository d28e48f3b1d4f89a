//! Compiled code on disk.
//!
//! An artifact is native code that runs unchecked, so each file ends with a hash of its key and contents. A file
//! that was damaged, cut short by a crash or renamed is a miss. That also makes syncing needless.

use baton_primitives::Hash;
use bytes::Bytes;
use parking_lot::Mutex;
use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

/// The largest artifact that is made or read.
pub(crate) const MAX_ARTIFACT_BYTES: usize = 512 * 1024 * 1024;
const EXTENSION: &str = "artifact";
const CHECKSUM_BYTES: usize = 32;

pub(crate) struct ArtifactStore {
    directory: PathBuf,
    max_bytes: u64,
    writing: Mutex<()>,
}

impl ArtifactStore {
    pub(crate) fn open(directory: PathBuf, max_bytes: u64) -> io::Result<Self> {
        fs::create_dir_all(&directory)?;
        Ok(Self { directory, max_bytes, writing: Mutex::new(()) })
    }

    fn path(&self, key: Hash) -> PathBuf {
        self.directory.join(format!("{key}.{EXTENSION}"))
    }

    pub(crate) fn get(&self, key: Hash) -> Option<Bytes> {
        let path = self.path(key);
        let mut contents = Vec::new();
        let file = File::open(&path).ok()?;
        file.take((CHECKSUM_BYTES + MAX_ARTIFACT_BYTES) as u64).read_to_end(&mut contents).ok()?;
        let len = checked_len(key, &path, contents.as_slice(), contents.len() as u64)?;
        Some(Bytes::from(contents).slice(..len as usize))
    }

    /// The file of an intact artifact, to be mapped. The checksum at its end is no obstacle to that.
    pub(crate) fn open_checked(&self, key: Hash) -> Option<File> {
        let path = self.path(key);
        let file = File::open(&path).ok()?;
        checked_len(key, &path, &file, file.metadata().ok()?.len())?;
        Some(file)
    }

    /// Waits until no other process holds the directory, and holds it until the file is dropped. `None` where the
    /// directory is read-only or has no locks.
    pub(crate) fn lock_directory(&self) -> Option<File> {
        File::create(self.directory.join("lock")).ok().filter(|file| file.lock().is_ok())
    }

    /// Stores an artifact, deleting the oldest ones to make room.
    pub(crate) fn put(&self, key: Hash, artifact: &[u8]) -> io::Result<()> {
        let _writing = self.writing.lock();
        let Some(room) = self.max_bytes.checked_sub((CHECKSUM_BYTES + artifact.len()) as u64) else {
            return Err(io::Error::other("the artifact is larger than the whole cache"));
        };
        self.shrink_to(room)?;
        let partial = self.directory.join("partial");
        // A new file each time, so that no two writers ever share one.
        let _ = fs::remove_file(&partial);
        let mut file = File::create_new(&partial)?;
        file.write_all(artifact)?;
        file.write_all(checksum(key, artifact)?.as_bytes())?;
        fs::rename(partial, self.path(key))
    }

    fn shrink_to(&self, mut room: u64) -> io::Result<()> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.directory)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == EXTENSION) {
                let metadata = path.metadata()?;
                files.push((metadata.modified()?, metadata.len(), path));
            }
        }
        files.sort();
        for (_, len, path) in files.into_iter().rev() {
            match room.checked_sub(len) {
                Some(left) => room = left,
                None => fs::remove_file(path)?,
            }
        }
        Ok(())
    }
}

fn checksum(key: Hash, mut artifact: impl Read) -> io::Result<blake2b_simd::Hash> {
    let mut hasher = blake2b_simd::Params::new().hash_length(CHECKSUM_BYTES).key(&key.0).to_state();
    io::copy(&mut artifact, &mut hasher)?;
    Ok(hasher.finalize())
}

/// The length of the artifact in a file, if it is intact.
fn checked_len(key: Hash, path: &Path, mut file: impl Read, file_len: u64) -> Option<u64> {
    let (len, mut stored) = (file_len.saturating_sub(CHECKSUM_BYTES as u64), [0; CHECKSUM_BYTES]);
    let intact = checksum(key, file.by_ref().take(len))
        .is_ok_and(|sum| file.read_exact(&mut stored).is_ok() && sum.as_bytes() == stored);
    if !intact {
        tracing::warn!(?path, "a file of compiled code is damaged, so the code is compiled again");
    }
    intact.then_some(len)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_store_keeps_to_its_size_and_a_renamed_file_is_a_miss() {
        let directory = tempfile::tempdir().unwrap();
        let store = ArtifactStore::open(directory.path().into(), 300).unwrap();
        let keys = [1, 2, 3, 4].map(|byte| Hash([byte; 32]));
        keys.iter().for_each(|&key| store.put(key, &[key.0[0]; 100]).unwrap());
        assert_eq!(keys.iter().filter_map(|&key| store.get(key)).count(), 2);
        assert_eq!(store.get(keys[3]).unwrap(), [4; 100][..]);
        fs::rename(store.path(keys[3]), store.path(keys[0])).unwrap();
        assert_eq!(store.get(keys[0]), None);
    }
}
