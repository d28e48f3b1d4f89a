//! What each candidate has in which file, and when it expires. It is on disk, since it can have millions of entries.

use crate::{
    blob::{BlobId, Part},
    bundle::BundleId,
};
use baton_primitives::{Slot, parachain::CandidateHash};
use baton_store::{Batch, Database, DiskError, Table};
use parity_scale_codec::{Decode, Encode};
use std::{
    collections::{BTreeMap, btree_map},
    sync::Arc,
};

const ENTRIES: Table<CandidateHash, Entry> = Table::new("availability/entries");
const EXPIRIES: Table<(Slot, CandidateHash), ()> = Table::new("availability/expiries");
/// How many chunks of each bundle are still wanted.
const BUNDLES: Table<BundleId, u32> = Table::new("availability/bundles");
/// Nothing expires before this slot.
const CURSOR: Table<(), Slot> = Table::new("availability/cursor");
/// After a long pause, pruning catches up over several blocks.
const MAX_SLOTS_PER_PRUNING: usize = 256;

#[derive(Clone, PartialEq, Encode, Decode)]
struct Entry {
    expires: Slot,
    parts: Vec<Part>,
}

#[derive(Clone)]
pub(crate) struct Index(pub(crate) Arc<dyn Database>);

impl Index {
    pub(crate) fn parts(&self, candidate: CandidateHash) -> Result<Vec<Part>, DiskError> {
        Ok(ENTRIES.get(&*self.0, &candidate)?.map(|entry| entry.parts).unwrap_or_default())
    }

    pub(crate) fn has_bundle(&self, bundle: BundleId) -> Result<bool, DiskError> {
        Ok(BUNDLES.get(&*self.0, &bundle)?.is_some())
    }

    /// Notes parts, and keeps their candidates at least until `expires`.
    pub(crate) fn add(&self, ids: &[BlobId], expires: Slot) -> Result<(), DiskError> {
        let mut edit = Edit::new(&*self.0);
        for id in ids {
            let entry = edit.entry(id.candidate)?.get_or_insert(Entry { expires, parts: Vec::new() });
            entry.expires = entry.expires.max(expires);
            if !entry.parts.contains(&id.part) {
                entry.parts.push(id.part);
            }
        }
        edit.write().map(drop)
    }

    /// Returns the part if nothing else needs its file.
    pub(crate) fn forget(&self, id: BlobId) -> Result<Vec<BlobId>, DiskError> {
        let mut edit = Edit::new(&*self.0);
        if let Some(entry) = edit.entry(id.candidate)? {
            entry.parts.retain(|part| *part != id.part);
        }
        edit.write()
    }

    /// It also holds for parts that come later.
    pub(crate) fn set_expiry(&self, candidates: &[CandidateHash], expires: Slot) -> Result<(), DiskError> {
        let mut edit = Edit::new(&*self.0);
        for candidate in candidates {
            edit.entry(*candidate)?.get_or_insert(Entry { expires, parts: Vec::new() }).expires = expires;
        }
        edit.write().map(drop)
    }

    /// Removes the entries that expired before `now`, and returns one part of each file that is no longer needed.
    /// `reprieve` may give a later expiry.
    pub(crate) fn prune(
        &self,
        now: Slot,
        reprieve: impl Fn(CandidateHash, Slot) -> Option<Slot>,
    ) -> Result<Vec<BlobId>, DiskError> {
        let mut edit = Edit::new(&*self.0);
        let first = CURSOR.get(edit.db, &())?.unwrap_or(now);
        for slot in (first.0..now.0).take(MAX_SLOTS_PER_PRUNING).map(Slot) {
            for ((_, candidate), ()) in EXPIRIES.starting_with(edit.db, &slot)? {
                let (entry, later) = (edit.entry(candidate)?, reprieve(candidate, slot));
                let kept = entry.take().zip(later.filter(|later| *later >= now));
                *entry = kept.map(|(entry, expires)| Entry { expires, ..entry });
            }
            edit.cursor = Some(slot.next());
        }
        edit.write()
    }
}

/// Changes that go into one batch, since each batch costs sled a write to its log.
struct Edit<'a> {
    db: &'a dyn Database,
    /// As stored, and as changed.
    entries: BTreeMap<CandidateHash, (Option<Entry>, Option<Entry>)>,
    cursor: Option<Slot>,
}

impl<'a> Edit<'a> {
    fn new(db: &'a dyn Database) -> Self {
        Self { db, entries: BTreeMap::new(), cursor: None }
    }

    fn entry(&mut self, candidate: CandidateHash) -> Result<&mut Option<Entry>, DiskError> {
        let (_, changed) = match self.entries.entry(candidate) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(new) => {
                let stored = ENTRIES.get(self.db, &candidate)?;
                new.insert((stored.clone(), stored))
            }
        };
        Ok(changed)
    }

    /// Returns one part of each file that is no longer needed.
    fn write(self) -> Result<Vec<BlobId>, DiskError> {
        let (mut batch, mut needless) = (Batch::default(), Vec::new());
        let stored_cursor = CURSOR.get(self.db, &())?;
        let mut cursor = self.cursor.or(stored_cursor);
        let mut bundles = BTreeMap::<BundleId, (i32, BlobId)>::new();
        for (candidate, (old, new)) in self.entries.into_iter().filter(|(_, (old, new))| old != new) {
            if let Some(old) = &old {
                EXPIRIES.remove(&mut batch, &(old.expires, candidate));
            }
            if let Some(new) = &new {
                EXPIRIES.put(&mut batch, &(new.expires, candidate), &());
                ENTRIES.put(&mut batch, &candidate, new);
                cursor = cursor.into_iter().chain([new.expires]).min();
            } else {
                ENTRIES.remove(&mut batch, &candidate);
            }
            let [old, new] = [old, new].map(|entry| entry.map(|entry| entry.parts).unwrap_or_default());
            let gone = old.iter().filter(|part| !new.contains(part)).map(|&part| (part, -1));
            let come = new.iter().filter(|part| !old.contains(part)).map(|&part| (part, 1));
            for (part, change) in gone.chain(come) {
                let id = BlobId { candidate, part };
                match part {
                    Part::Chunk { bundle, .. } => bundles.entry(bundle).or_insert((0, id)).0 += change,
                    _ => needless.extend((change < 0).then_some(id)),
                }
            }
        }
        for (bundle, (change, id)) in bundles {
            match BUNDLES.get(self.db, &bundle)?.unwrap_or(0).saturating_add_signed(change) {
                0 => {
                    BUNDLES.remove(&mut batch, &bundle);
                    needless.push(id);
                }
                wanted => BUNDLES.put(&mut batch, &bundle, &wanted),
            }
        }
        if let Some(cursor) = cursor.filter(|cursor| Some(*cursor) != stored_cursor) {
            CURSOR.put(&mut batch, &(), &cursor);
        }
        if !batch.0.is_empty() {
            self.db.write(batch)?;
        }
        Ok(needless)
    }
}
