//! The folders of one chain under a base path, laid out as Substrate's are.

use crate::NodeError;
use std::{
    fs::{self, File, TryLockError},
    path::{Path, PathBuf},
};

pub(crate) struct ChainDir(PathBuf);

impl ChainDir {
    pub(crate) fn new(base_path: &Path, chain_id: &str) -> Self {
        Self(base_path.join("chains").join(chain_id))
    }

    /// Holds the session keys and the signing record.
    pub(crate) fn keystore(&self) -> PathBuf {
        self.0.join("keystore")
    }

    pub(crate) fn node_key(&self) -> PathBuf {
        self.0.join("network").join("secret_ed25519")
    }

    /// Holds the database and the blobs.
    pub(crate) fn all_data(&self) -> PathBuf {
        self.0.join("db")
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.all_data().join("sled")
    }

    pub(crate) fn blobs(&self) -> PathBuf {
        self.all_data().join("blobs")
    }

    pub(crate) fn compiled_code(&self) -> PathBuf {
        self.0.join("cache")
    }

    pub(crate) fn compiled_runtimes(&self) -> PathBuf {
        self.0.join("runtime-cache")
    }
}

/// Keeps other processes out of a base path for as long as the file stays open.
pub(crate) fn lock(base_path: &Path) -> Result<File, NodeError> {
    let failed = |error| NodeError::at(base_path, error);
    fs::create_dir_all(base_path).map_err(failed)?;
    let file = File::options()
        .create(true)
        .truncate(false)
        .write(true)
        .open(base_path.join("lock"))
        .map_err(failed)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            Err(NodeError::at(base_path, "another Baton process is using this base path"))
        }
        Err(TryLockError::Error(error)) => Err(failed(error)),
    }
}
