//! Which files each candidate has, and when they expire. It is on disk, since it can have millions of entries.

use crate::blob::{BlobId, Part};
use baton_primitives::{Slot, parachain::CandidateHash};
use baton_store::{Batch, Database, DiskError, Table};
use parity_scale_codec::{Decode, Encode};
use std::sync::Arc;

const ENTRIES: Table<CandidateHash, Entry> = Table::new("availability/entries");
const EXPIRIES: Table<(Slot, CandidateHash), ()> = Table::new("availability/expiries");
/// Nothing expires before this slot.
const CURSOR: Table<(), Slot> = Table::new("availability/cursor");
/// After a long pause, pruning catches up over several blocks.
const MAX_SLOTS_PER_PRUNING: usize = 256;

#[derive(Default, Encode, Decode)]
struct Entry {
    expires: Slot,
    parts: Vec<Part>,
}

#[derive(Clone)]
pub(crate) struct Index(pub(crate) Arc<dyn Database>);

impl Index {
    pub(crate) fn parts(&self, candidate: CandidateHash) -> Result<Vec<Part>, DiskError> {
        Ok(ENTRIES.get(&*self.0, &candidate)?.unwrap_or_default().parts)
    }

    /// Notes a file, and keeps its candidate at least until `expires`.
    pub(crate) fn add(&self, id: BlobId, expires: Slot) -> Result<(), DiskError> {
        self.update(id.candidate, |entry| {
            entry.expires = entry.expires.max(expires);
            if !entry.parts.contains(&id.part) {
                entry.parts.push(id.part);
            }
        })
    }

    pub(crate) fn forget(&self, id: BlobId) -> Result<(), DiskError> {
        self.update(id.candidate, |entry| entry.parts.retain(|part| *part != id.part))
    }

    /// It also holds for files that come later.
    pub(crate) fn set_expiry(&self, candidate: CandidateHash, expires: Slot) -> Result<(), DiskError> {
        self.update(candidate, |entry| entry.expires = expires)
    }

    fn update(&self, candidate: CandidateHash, change: impl FnOnce(&mut Entry)) -> Result<(), DiskError> {
        let (db, mut batch) = (&*self.0, Batch::default());
        let mut entry = ENTRIES.get(db, &candidate)?.unwrap_or_default();
        EXPIRIES.remove(&mut batch, &(entry.expires, candidate));
        change(&mut entry);
        if entry.expires == Slot::default() {
            // The entry expired meanwhile, and nothing was added.
            return Ok(());
        }
        EXPIRIES.put(&mut batch, &(entry.expires, candidate), &());
        ENTRIES.put(&mut batch, &candidate, &entry);
        if CURSOR.get(db, &())?.is_none_or(|cursor| entry.expires < cursor) {
            CURSOR.put(&mut batch, &(), &entry.expires);
        }
        db.write(batch)
    }

    /// Removes the entries that expired before `now`, and returns their files. `reprieve` may give a later expiry.
    pub(crate) fn prune(
        &self,
        now: Slot,
        reprieve: impl Fn(CandidateHash, Slot) -> Option<Slot>,
    ) -> Result<Vec<BlobId>, DiskError> {
        let (db, mut batch, mut files) = (&*self.0, Batch::default(), Vec::new());
        let first = CURSOR.get(db, &())?.unwrap_or(now);
        for slot in (first.0..now.0).take(MAX_SLOTS_PER_PRUNING).map(Slot) {
            for ((_, candidate), ()) in EXPIRIES.starting_with(db, &slot)? {
                if let Some(later) = reprieve(candidate, slot).filter(|later| *later >= now) {
                    self.set_expiry(candidate, later)?;
                    continue;
                }
                files.extend(self.parts(candidate)?.into_iter().map(|part| BlobId { candidate, part }));
                ENTRIES.remove(&mut batch, &candidate);
                EXPIRIES.remove(&mut batch, &(slot, candidate));
            }
            CURSOR.put(&mut batch, &(), &slot.next());
        }
        if !batch.0.is_empty() {
            db.write(batch)?;
        }
        Ok(files)
    }
}
