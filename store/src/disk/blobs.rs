//! Large values, each in a file that starts with its checksum. sled would store them many times over.

use super::{DiskError, Files};
use baton_primitives::Bytes;
use std::sync::Arc;

#[derive(Clone)]
pub struct Blobs(Arc<dyn Files>);

impl Blobs {
    pub(super) fn new(files: Arc<dyn Files>) -> Self {
        Self(files)
    }

    /// Stores the concatenation of `parts`. Unless `sync` is set, a power cut may lose it.
    pub fn put(&self, name: &str, parts: &[&[u8]], sync: bool) -> Result<(), DiskError> {
        let mut checksum = crc32fast::Hasher::new();
        parts.iter().for_each(|part| checksum.update(part));
        let checksum = checksum.finalize().to_le_bytes();
        self.0.write(name, &[&[checksum.as_slice()], parts].concat(), sync)
    }

    /// A blob whose checksum is wrong gives [`DiskError::Corrupt`].
    pub fn get(&self, name: &str) -> Result<Option<Bytes>, DiskError> {
        let Some(file) = self.0.read(name)? else { return Ok(None) };
        match file.split_first_chunk() {
            Some((checksum, body)) if crc32fast::hash(body).to_le_bytes() == *checksum => {
                Ok(Some(file.slice(4..)))
            }
            _ => Err(DiskError::Corrupt(format!("blob {name} fails its checksum"))),
        }
    }

    pub fn remove(&self, name: &str) -> Result<(), DiskError> {
        self.0.remove(name)
    }

    /// The names that start with `prefix`, in order.
    pub fn list(&self, prefix: &str) -> Result<Vec<String>, DiskError> {
        Ok(self.0.list()?.into_iter().filter(|name| name.starts_with(prefix)).collect())
    }
}
