//! A disk in memory, for tools that keep nothing and for tests.

use super::{Batch, Database, DiskError, Files};
use baton_primitives::Bytes;
use parking_lot::RwLock;
use std::{collections::BTreeMap, ops::Bound};

#[derive(Default)]
pub struct MemoryDatabase(RwLock<BTreeMap<Vec<u8>, Bytes>>);

impl Database for MemoryDatabase {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, DiskError> {
        Ok(self.0.read().get(key).cloned())
    }

    fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>, DiskError> {
        let entries = self.0.read();
        let from_prefix = entries.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        let matching = from_prefix.take_while(|(key, _)| key.starts_with(prefix));
        Ok(matching.map(|(key, value)| (key.clone().into(), value.clone())).collect())
    }

    fn write(&self, batch: Batch) -> Result<(), DiskError> {
        let mut entries = self.0.write();
        for (key, value) in batch.0 {
            match value {
                Some(value) => entries.insert(key, value),
                None => entries.remove(&key),
            };
        }
        Ok(())
    }

    fn flush(&self) -> Result<(), DiskError> {
        Ok(())
    }
}

#[derive(Default)]
pub struct MemoryFiles(RwLock<BTreeMap<String, Vec<u8>>>);

impl Files for MemoryFiles {
    fn read(&self, name: &str) -> Result<Option<Bytes>, DiskError> {
        Ok(self.0.read().get(name).cloned().map(Bytes::from))
    }

    fn write(&self, name: &str, parts: &[&[u8]], _: bool) -> Result<(), DiskError> {
        self.0.write().insert(name.into(), parts.concat());
        Ok(())
    }

    fn append(&self, name: &str, bytes: &[u8]) -> Result<(), DiskError> {
        let mut files = self.0.write();
        files
            .get_mut(name)
            .ok_or_else(|| DiskError::Io(format!("{name} does not exist")))?
            .extend_from_slice(bytes);
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<(), DiskError> {
        self.0.write().remove(name);
        Ok(())
    }

    fn list(&self) -> Result<Vec<String>, DiskError> {
        Ok(self.0.read().keys().cloned().collect())
    }
}
