use crate::{seed, table::row};
use baton_primitives::{
    Bytes, Hash,
    state::{State, Trie},
    trie::{self, Layout},
};
use baton_store::{Batch, Database, Disk, DiskError, MemoryFiles, StateStore};
use sp_core::{Blake2Hasher, storage::StateVersion};
use sp_state_machine::{Backend, InMemoryBackend};
use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, RwLock},
};

const KEYS: usize = 1_000_000;
const CHANGES: usize = 10_000;
/// The size of an account's entry.
const VALUE_BYTES: usize = 80;

pub(crate) type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

/// A hash map, as the peer's database is, so that only the tries differ.
#[derive(Default)]
struct Unordered(RwLock<HashMap<Vec<u8>, Option<Bytes>>>);

impl Database for Unordered {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, DiskError> {
        Ok(self.0.read().unwrap().get(key).cloned().flatten())
    }

    fn scan(&self, _: &[u8]) -> Result<Vec<(Bytes, Bytes)>, DiskError> {
        Err(DiskError::Io("a hash map has no order".into()))
    }

    fn write(&self, batch: Batch) -> Result<(), DiskError> {
        self.0.write().unwrap().extend(batch.0);
        Ok(())
    }

    fn flush(&self) -> Result<(), DiskError> {
        Ok(())
    }
}

/// The same state in each side's store.
pub(crate) fn stores(entries: Entries, layout: Layout) -> (StateStore, Hash, InMemoryBackend<Blake2Hasher>) {
    let ours = StateStore::new(&Disk::new(Arc::new(Unordered::default()), Arc::new(MemoryFiles::default())));
    let mut state = ours.at(trie::empty_root());
    entries.iter().for_each(|(key, value)| state.set(Trie::Main, key, Some(value.clone().into())));
    let root = state.root(Trie::Main, layout).unwrap();
    let mut writer = ours.writer();
    writer.add(&root, state.into_changes().unwrap());
    writer.write(Batch::default()).unwrap();
    let version = if layout == Layout::V0 { StateVersion::V0 } else { StateVersion::V1 };
    (ours, root, (entries, version).into())
}

pub(crate) fn compare() {
    let entry = |index: usize, version: u8| {
        let mut value = vec![version; VALUE_BYTES];
        value[..8].copy_from_slice(&(index as u64).to_le_bytes());
        (seed(index).to_vec(), value)
    };
    let (ours, root, theirs) = stores((0..KEYS).map(|index| entry(index, 0)).collect(), Layout::V1);
    let changes: Entries = (0..KEYS).step_by(KEYS / CHANGES).map(|index| entry(index, 1)).collect();
    row(
        "State root after 10,000 changes in a million keys",
        "`sp-trie` 47",
        || {
            let mut state = ours.at(root);
            changes.iter().for_each(|(key, value)| state.set(Trie::Main, key, Some(value.clone().into())));
            state.into_changes().unwrap().root.0
        },
        || {
            let delta = changes.iter().map(|(key, value)| (&key[..], Some(&value[..])));
            theirs.storage_root(delta, StateVersion::V1).0.0
        },
    );
}
