//! A disk that loses what was not synced, fills up, and flips bits.

use super::Trace;
use baton_primitives::Bytes;
use baton_store::{Batch, Database, Disk, DiskError, Files};
use parking_lot::{Mutex, MutexGuard};
use rand::Rng;
use std::{collections::BTreeMap, ops::Bound, sync::Arc};

/// Beyond this many unsynced writes the oldest reach the disk by themselves.
const WRITE_BACK_AFTER: usize = 64;

/// What happens at a chosen write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskFault {
    /// That write and all later ones fail, until the fault is cleared.
    Full,
    /// The machine loses power in the middle of that write.
    PowerCutDuring,
    /// The write completes, and the machine loses power before it can send anything.
    PowerCutAfter,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Folder {
    Blobs,
    Keys,
}

/// A node's database and blob files, without its keys and signing record.
#[derive(Clone, Default)]
pub struct DiskSnapshot {
    entries: BTreeMap<Vec<u8>, Bytes>,
    blobs: BTreeMap<String, Vec<u8>>,
}

#[derive(Default)]
struct Platter {
    data: DiskSnapshot,
    keys: BTreeMap<String, Vec<u8>>,
    /// For each unsynced batch, the values before it.
    unsynced_batches: Vec<Batch>,
    unsynced_blobs: Vec<String>,
    writes: u64,
    planned: Option<(u64, DiskFault)>,
    full: bool,
    powered_off: bool,
}

impl Platter {
    fn folder(&mut self, folder: Folder) -> &mut BTreeMap<String, Vec<u8>> {
        match folder {
            Folder::Blobs => &mut self.data.blobs,
            Folder::Keys => &mut self.keys,
        }
    }

    /// Counts a write, and says whether it may go ahead.
    fn begin_write(&mut self) -> Result<(), DiskError> {
        let power_cut = || DiskError::Io("the power is off".into());
        if self.powered_off {
            return Err(power_cut());
        }
        self.writes += 1;
        match self.planned.take_if(|(write, _)| *write <= self.writes).map(|(_, fault)| fault) {
            Some(DiskFault::Full) => self.full = true,
            Some(DiskFault::PowerCutDuring) => {
                self.powered_off = true;
                return Err(power_cut());
            }
            Some(DiskFault::PowerCutAfter) => self.powered_off = true,
            None => {}
        }
        if self.full { Err(DiskError::Full) } else { Ok(()) }
    }

    /// Returns the batch that undoes it.
    fn apply(&mut self, batch: Batch) -> Batch {
        let swap = |(key, value): (Vec<u8>, _)| {
            let before = match value {
                Some(value) => self.data.entries.insert(key.clone(), value),
                None => self.data.entries.remove(&key),
            };
            (key, before)
        };
        Batch(batch.0.into_iter().map(swap).collect())
    }
}

/// One machine's disk. It outlives the node's restarts.
#[derive(Clone)]
pub struct SimDisk {
    platter: Arc<Mutex<Platter>>,
    trace: Trace,
}

impl SimDisk {
    pub(crate) fn new(trace: Trace) -> Self {
        Self { platter: Arc::default(), trace }
    }

    fn lock(&self) -> MutexGuard<'_, Platter> {
        self.platter.lock()
    }

    /// The database and blobs, as the node sees them.
    pub fn open(&self) -> Disk {
        Disk::new(Arc::new(self.clone()), Arc::new(SimFiles(self.clone(), Folder::Blobs)))
    }

    pub(crate) fn key_files(&self) -> Arc<dyn Files> {
        Arc::new(SimFiles(self.clone(), Folder::Keys))
    }

    pub(crate) fn is_powered_off(&self) -> bool {
        self.lock().powered_off
    }

    /// Whether a fault that ends the node has struck.
    pub(crate) fn is_failing(&self) -> bool {
        let platter = self.lock();
        platter.full || platter.powered_off
    }

    /// Loses some tail of the unsynced batches, and loses or cuts short some unsynced blobs.
    pub(crate) fn lose_unsynced(&self) {
        let mut platter = self.lock();
        let mut batches = std::mem::take(&mut platter.unsynced_batches);
        let kept =
            self.trace.draw(|rng| if rng.gen_bool(0.5) { 0 } else { rng.gen_range(0..=batches.len()) });
        batches.drain(kept..).rev().for_each(|undo| drop(platter.apply(undo)));
        for name in std::mem::take(&mut platter.unsynced_blobs) {
            match self.trace.draw(|rng| rng.gen_range(0..3)) {
                0 => drop(platter.data.blobs.remove(&name)),
                1 => platter
                    .data
                    .blobs
                    .get_mut(&name)
                    .into_iter()
                    .for_each(|file| file.truncate(file.len() / 2)),
                _ => {}
            }
        }
        platter.powered_off = false;
    }

    /// Makes `fault` strike at the `write`-th write from now; the next one is 1. Flushes count as writes.
    pub fn plan(&self, write: u64, fault: DiskFault) {
        let mut platter = self.lock();
        platter.planned = Some((platter.writes + write, fault));
    }

    /// Frees the disk, and forgets a planned fault.
    pub fn clear_faults(&self) {
        let mut platter = self.lock();
        (platter.full, platter.planned) = (false, None);
    }

    /// Flips one bit in each blob whose name `pick` accepts, and returns how many there were. The bit is in the second
    /// half, since a read of one record passes over the file's own checksum.
    pub fn corrupt_blobs(&self, pick: impl Fn(&str) -> bool) -> usize {
        let mut platter = self.lock();
        let picked = platter.data.blobs.iter_mut().filter(|(name, file)| pick(name) && !file.is_empty());
        let flip = |(_, file): (_, &mut Vec<u8>)| {
            let position = self.trace.draw(|rng| rng.gen_range(file.len() / 2..file.len()));
            file[position] ^= 1;
        };
        picked.map(flip).count()
    }

    pub fn snapshot(&self) -> DiskSnapshot {
        self.lock().data.clone()
    }

    /// Puts back a backup; the default snapshot wipes the database. The node must be down.
    pub fn restore(&self, snapshot: DiskSnapshot) {
        let mut platter = self.lock();
        (platter.data, platter.unsynced_batches, platter.unsynced_blobs) = (snapshot, Vec::new(), Vec::new());
    }

    /// The node must be down.
    pub fn delete_signing_record(&self) {
        self.lock().keys.clear();
    }

    /// The size of the database and the blobs.
    pub fn used_bytes(&self) -> usize {
        let data = &self.lock().data;
        data.entries
            .iter()
            .map(|(key, value)| key.len() + value.len())
            .chain(data.blobs.values().map(Vec::len))
            .sum()
    }
}

impl Database for SimDisk {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, DiskError> {
        Ok(self.lock().data.entries.get(key).cloned())
    }

    fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>, DiskError> {
        let platter = self.lock();
        let later = platter.data.entries.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        Ok(later
            .take_while(|(key, _)| key.starts_with(prefix))
            .map(|(key, value)| (key.clone().into(), value.clone()))
            .collect())
    }

    fn write(&self, batch: Batch) -> Result<(), DiskError> {
        let mut platter = self.lock();
        platter.begin_write()?;
        let undo = platter.apply(batch);
        remember(&mut platter.unsynced_batches, undo);
        Ok(())
    }

    fn flush(&self) -> Result<(), DiskError> {
        let mut platter = self.lock();
        platter.begin_write()?;
        platter.unsynced_batches.clear();
        Ok(())
    }
}

fn remember<T>(unsynced: &mut Vec<T>, write: T) {
    if unsynced.len() == WRITE_BACK_AFTER {
        unsynced.remove(0);
    }
    unsynced.push(write);
}

struct SimFiles(SimDisk, Folder);

impl Files for SimFiles {
    fn read(&self, name: &str) -> Result<Option<Bytes>, DiskError> {
        Ok(self.0.lock().folder(self.1).get(name).cloned().map(Bytes::from))
    }

    fn write(&self, name: &str, parts: &[&[u8]], sync: bool) -> Result<(), DiskError> {
        let mut platter = self.0.lock();
        platter.begin_write()?;
        platter.folder(self.1).insert(name.into(), parts.concat());
        platter.unsynced_blobs.retain(|unsynced| unsynced != name);
        if !sync {
            remember(&mut platter.unsynced_blobs, name.into());
        }
        Ok(())
    }

    fn append(&self, name: &str, bytes: &[u8]) -> Result<(), DiskError> {
        let mut platter = self.0.lock();
        let was_off = platter.powered_off;
        let outcome = platter.begin_write();
        let written = match outcome {
            Ok(()) => bytes.len(),
            Err(_) if was_off => 0,
            Err(_) => self.0.trace.draw(|rng| rng.gen_range(0..=bytes.len())),
        };
        let file = platter
            .folder(self.1)
            .get_mut(name)
            .ok_or_else(|| DiskError::Io(format!("{name} does not exist")))?;
        file.extend_from_slice(&bytes[..written]);
        outcome
    }

    fn remove(&self, name: &str) -> Result<(), DiskError> {
        let mut platter = self.0.lock();
        if !platter.powered_off {
            platter.folder(self.1).remove(name);
        }
        Ok(())
    }

    fn list(&self) -> Result<Vec<String>, DiskError> {
        Ok(self.0.lock().folder(self.1).keys().cloned().collect())
    }
}
