//! The state of each block, as trie nodes that blocks share.
//!
//! A node is stored under its hash with a count. A block adds one for each node that it puts into the trie, and
//! keeps a journal of those and of the nodes that it takes out. Discarding a fork's block gives back what it
//! added; pruning the state before a final block gives back what that block took out.

mod download;
mod edit;
mod overlay;
mod read;

pub use download::{DownloadError, StateDownload};
pub use overlay::Overlay;

use crate::{Batch, Disk, DiskError, Table};
use baton_primitives::{Bytes, Hash, state::StateError};
use parity_scale_codec::{Decode, Encode};
use parking_lot::Mutex;
use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

/// Larger nodes and values, such as code, go into blob files.
const MAX_INLINE_BYTES: usize = 32 * 1024;
/// The size of each of the cache's two generations.
const CACHE_GENERATION_BYTES: usize = 4 * 1024 * 1024;

const NODES: Table<Hash, StoredNode> = Table::new("state/node");
const JOURNALS: Table<Hash, Journal> = Table::new("state/journal");

#[derive(Encode, Decode)]
struct StoredNode {
    count: u32,
    /// `None` if they are in a blob.
    bytes: Option<Bytes>,
}

#[derive(Encode, Decode)]
struct Journal {
    added: Vec<(Hash, u32)>,
    removed: Vec<(Hash, u32)>,
}

fn blob_name(node: &Hash) -> String {
    format!("state-{node}")
}

/// A change in a node's count, with its bytes if it is put into the trie.
type NodeChange = (Hash, i64, Option<Bytes>);

/// What a block did to the trie.
#[derive(Clone, Debug, Default)]
pub struct StateChanges {
    pub root: Hash,
    /// Once merged, it is sorted and has each node once.
    nodes: Vec<NodeChange>,
}

impl StateChanges {
    fn add(&mut self, bytes: Bytes) -> Hash {
        let hash = Hash::of(&bytes);
        self.nodes.push((hash, 1, Some(bytes)));
        hash
    }

    fn remove(&mut self, hash: Hash) {
        self.nodes.push((hash, -1, None));
    }

    fn merged(mut self) -> Self {
        self.nodes.sort_unstable_by_key(|(hash, ..)| *hash);
        self.nodes.dedup_by(|(hash, change, bytes), (kept, sum, known)| {
            if hash == kept {
                (*sum, *known) = (*sum + *change, known.take().or(bytes.take()));
            }
            hash == kept
        });
        self
    }
}

/// Recently read nodes. When the young generation is full the old one is dropped.
#[derive(Default)]
struct Cache {
    young: HashMap<Hash, Bytes>,
    old: HashMap<Hash, Bytes>,
    young_bytes: usize,
}

impl Cache {
    fn get(&mut self, hash: &Hash) -> Option<Bytes> {
        self.young
            .get(hash)
            .cloned()
            .or_else(|| self.old.remove(hash).inspect(|node| self.insert(*hash, node.clone())))
    }

    fn peek(&self, hash: &Hash) -> Option<Bytes> {
        self.young.get(hash).or_else(|| self.old.get(hash)).cloned()
    }

    fn insert(&mut self, hash: Hash, node: Bytes) {
        self.young_bytes += node.len() + size_of::<(Hash, Bytes)>();
        self.young.insert(hash, node);
        if self.young_bytes > CACHE_GENERATION_BYTES {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
    }
}

/// The states on a disk. Clones share a cache.
#[derive(Clone)]
pub struct StateStore {
    disk: Disk,
    cache: Arc<Mutex<Cache>>,
}

impl StateStore {
    pub fn new(disk: &Disk) -> Self {
        Self { disk: disk.clone(), cache: Arc::default() }
    }

    /// The state with this root. If it is pruned, reads fail.
    pub fn at(&self, root: Hash) -> Overlay {
        Overlay::new(self.clone(), root)
    }

    /// Only one writer may be at work at a time.
    pub fn writer(&self) -> StateWriter<'_> {
        StateWriter { store: self, counts: BTreeMap::new(), batch: Batch::default() }
    }

    /// A trie node, or a value that a node refers to by its hash.
    pub fn node(&self, hash: &Hash) -> Result<Bytes, StateError> {
        if let Some(node) = self.cache.lock().get(hash) {
            return Ok(node);
        }
        self.stored_node(hash).inspect(|node| self.cache.lock().insert(*hash, node.clone()))
    }

    /// A node that is about to be replaced, and so must not push others out of the cache.
    fn outgoing_node(&self, hash: &Hash) -> Result<Bytes, StateError> {
        let cached = self.cache.lock().peek(hash);
        cached.map_or_else(|| self.stored_node(hash), Ok)
    }

    fn stored_node(&self, hash: &Hash) -> Result<Bytes, StateError> {
        let node = match NODES.get_sharing(&*self.disk.db, hash) {
            Ok(Some(StoredNode { bytes: None, .. })) => self.disk.blobs.get(&blob_name(hash)),
            stored => stored.map(|stored| stored?.bytes),
        };
        let node = node.map_err(|error| StateError(error.to_string()))?;
        node.ok_or_else(|| StateError(format!("trie node {hash} is pruned or missing")))
    }
}

/// Collects additions and prunings into one batch.
pub struct StateWriter<'a> {
    store: &'a StateStore,
    counts: BTreeMap<Hash, (i64, Option<Bytes>)>,
    batch: Batch,
}

impl StateWriter<'_> {
    /// Stores the state after `block`.
    pub fn add(&mut self, block: &Hash, changes: StateChanges) {
        let mut journal = Journal { added: Vec::new(), removed: Vec::new() };
        for (hash, change, bytes) in changes.nodes {
            let times = change.unsigned_abs() as u32;
            if change > 0 {
                journal.added.push((hash, times));
                let (count, known) = self.counts.entry(hash).or_default();
                (*count, *known) = (*count + change, bytes);
            } else if change < 0 {
                journal.removed.push((hash, times));
            }
        }
        JOURNALS.put(&mut self.batch, block, &journal);
    }

    /// Drops the state after `block`, which can never be final.
    pub fn discard(&mut self, block: &Hash) -> Result<(), DiskError> {
        self.release(block, |journal| journal.added)
    }

    /// Drops the state before `block`, which is final. States must be pruned oldest first.
    pub fn prune_before(&mut self, block: &Hash) -> Result<(), DiskError> {
        self.release(block, |journal| journal.removed)
    }

    fn release(&mut self, block: &Hash, nodes: fn(Journal) -> Vec<(Hash, u32)>) -> Result<(), DiskError> {
        for (hash, times) in JOURNALS.get(&*self.store.disk.db, block)?.map(nodes).unwrap_or_default() {
            self.counts.entry(hash).or_default().0 -= i64::from(times);
        }
        JOURNALS.remove(&mut self.batch, block);
        Ok(())
    }

    /// Writes the changes together with `batch`.
    pub fn write(self, mut batch: Batch) -> Result<(), DiskError> {
        let Disk { db, blobs } = &self.store.disk;
        batch.0.extend(self.batch.0);
        let mut dead_blobs = Vec::new();
        for (hash, (change, new_bytes)) in self.counts {
            let stored = NODES.get_sharing(&**db, &hash)?;
            let count = stored.as_ref().map_or(0, |node| i64::from(node.count)) + change;
            let bytes = match (stored, new_bytes) {
                (stored, _) if count <= 0 => {
                    NODES.remove(&mut batch, &hash);
                    dead_blobs.extend(stored.filter(|node| node.bytes.is_none()).map(|_| hash));
                    continue;
                }
                (Some(stored), _) => stored.bytes,
                (None, Some(bytes)) if bytes.len() > MAX_INLINE_BYTES => {
                    blobs.put(&blob_name(&hash), &[&bytes], true)?;
                    None
                }
                (None, bytes) => bytes.inspect(|bytes| self.store.cache.lock().insert(hash, bytes.clone())),
            };
            NODES.put(&mut batch, &hash, &StoredNode { count: count as u32, bytes });
        }
        db.write(batch)?;
        if !dead_blobs.is_empty() {
            // Otherwise a crash could bring back a state whose blob is gone.
            db.flush()?;
        }
        dead_blobs.iter().try_for_each(|hash| blobs.remove(&blob_name(hash)))
    }
}
