//! The valid transactions, their bounds and their order.

use baton_primitives::{BlockNumber, Extrinsic, Hash, runtime::ValidTransaction};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap},
    ops::Bound,
};

type Tag = Vec<u8>;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) count: usize,
    pub(crate) bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { count: 8192, bytes: 32 * 1024 * 1024 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(
        "transaction {0} already takes its place, such as its nonce, and only a higher priority replaces it"
    )]
    Outranked(Hash),
    #[error("the pool is full of transactions with the same or a higher priority")]
    Full,
}

/// Where a transaction stands on the chain that the pool follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Waiting,
    /// In the block at this height.
    Included(BlockNumber),
    /// The runtime has refused it since the block at this height.
    Refused(BlockNumber),
}

/// The least is evicted first: what is refused, then by priority, then what cannot go into a block now, then the newest.
type Worth = (bool, u64, bool, bool, Reverse<u64>);

pub(crate) struct Entry {
    pub(crate) transaction: Extrinsic,
    pub(crate) validity: ValidTransaction,
    pub(crate) status: Status,
    arrival: u64,
    expires: BlockNumber,
    bytes: usize,
}

impl Entry {
    fn worth(&self) -> Worth {
        let is_valid = !matches!(self.status, Status::Refused(_));
        let ValidTransaction { priority, requires, .. } = &self.validity;
        (is_valid, *priority, requires.is_empty(), self.status == Status::Waiting, Reverse(self.arrival))
    }
}

#[derive(Default)]
pub(crate) struct Pool {
    limits: Limits,
    entries: BTreeMap<Hash, Entry>,
    by_worth: BTreeSet<(Worth, Hash)>,
    providers: BTreeMap<Tag, Hash>,
    arrivals: u64,
    pub(crate) bytes: usize,
    pub(crate) waiting: usize,
}

impl Pool {
    #[cfg(test)]
    pub(crate) fn with_limits(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn get(&self, hash: &Hash) -> Option<&Entry> {
        self.entries.get(hash)
    }

    /// All entries once, starting after `cursor`, so that repeated partial passes reach every one.
    pub(crate) fn after(&self, cursor: Hash) -> impl Iterator<Item = (&Hash, &Entry)> {
        self.entries.range((Bound::Excluded(cursor), Bound::Unbounded)).chain(self.entries.range(..=cursor))
    }

    /// Adds a transaction that is valid after the block at height `at`. A refusal changes nothing.
    pub(crate) fn insert(
        &mut self,
        hash: Hash,
        transaction: Extrinsic,
        validity: ValidTransaction,
        at: BlockNumber,
    ) -> Result<(), Refusal> {
        if self.entries.contains_key(&hash) {
            self.confirm(hash, validity);
            return Ok(());
        }
        let tags = validity.requires.iter().chain(&validity.provides);
        let bytes = transaction.0.len() + tags.map(Vec::len).sum::<usize>();
        let expires = at.saturating_add(validity.longevity.try_into().unwrap_or(BlockNumber::MAX));
        let entry =
            Entry { transaction, validity, status: Status::Waiting, arrival: self.arrivals, expires, bytes };

        let mut displaced = BTreeMap::new();
        for rival in entry.validity.provides.iter().filter_map(|tag| self.providers.get(tag)) {
            let Some(held) = self.entries.get(rival) else { continue };
            match held.status {
                Status::Refused(_) => {}
                Status::Waiting if held.validity.priority < entry.validity.priority => {}
                _ => return Err(Refusal::Outranked(*rival)),
            }
            displaced.insert(*rival, held.bytes);
        }
        let mut freed: usize = displaced.values().sum();
        let mut weaker = self.by_worth.iter().take_while(|(worth, _)| *worth < entry.worth());
        while self.entries.len() - displaced.len() >= self.limits.count
            || self.bytes - freed + bytes > self.limits.bytes
        {
            let (_, victim) = weaker.next().ok_or(Refusal::Full)?;
            let size = self.entries.get(victim).map_or(0, |held| held.bytes);
            if displaced.insert(*victim, size).is_none() {
                freed += size;
            }
        }
        displaced.keys().for_each(|hash| _ = self.remove(hash));
        self.arrivals += 1;
        self.put(hash, entry);
        Ok(())
    }

    fn put(&mut self, hash: Hash, entry: Entry) {
        self.by_worth.insert((entry.worth(), hash));
        self.providers.extend(entry.validity.provides.iter().map(|tag| (tag.clone(), hash)));
        self.bytes += entry.bytes;
        self.waiting += usize::from(entry.status == Status::Waiting);
        self.entries.insert(hash, entry);
    }

    pub(crate) fn remove(&mut self, hash: &Hash) -> Option<Entry> {
        let entry = self.entries.remove(hash)?;
        self.by_worth.remove(&(entry.worth(), *hash));
        entry.validity.provides.iter().for_each(|tag| _ = self.providers.remove(tag));
        self.bytes -= entry.bytes;
        self.waiting -= usize::from(entry.status == Status::Waiting);
        Some(entry)
    }

    fn update(&mut self, hash: Hash, change: impl FnOnce(&mut Entry)) {
        if let Some(mut entry) = self.remove(&hash) {
            change(&mut entry);
            self.put(hash, entry);
        }
    }

    /// The runtime finds a transaction valid again.
    pub(crate) fn confirm(&mut self, hash: Hash, validity: ValidTransaction) {
        self.update(hash, |entry| {
            if !matches!(entry.status, Status::Included(_)) {
                entry.status = Status::Waiting;
                (entry.validity.priority, entry.validity.requires) = (validity.priority, validity.requires);
            }
        });
    }

    pub(crate) fn refuse(&mut self, hash: Hash, at: BlockNumber) {
        self.update(hash, |entry| {
            if entry.status == Status::Waiting {
                entry.status = Status::Refused(at);
            }
        });
    }

    pub(crate) fn include(&mut self, hash: Hash, at: BlockNumber) {
        self.update(hash, |entry| entry.status = Status::Included(at));
    }

    fn matching(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<Hash> {
        self.entries.iter().filter(|(_, entry)| wanted(entry)).map(|(hash, _)| *hash).collect()
    }

    /// The blocks above `height` are abandoned, and with them their verdicts.
    pub(crate) fn retract(&mut self, height: BlockNumber) {
        for hash in
            self.matching(|it| matches!(it.status, Status::Included(at) | Status::Refused(at) if at > height))
        {
            self.update(hash, |entry| entry.status = Status::Waiting);
        }
    }

    /// Drops what the finalized chain holds, or has outlived.
    pub(crate) fn finalize(&mut self, height: BlockNumber) {
        let done = self.matching(|entry| matches!(entry.status, Status::Included(at) if at <= height));
        let provided: BTreeSet<_> = done
            .iter()
            .filter_map(|hash| self.remove(hash))
            .flat_map(|entry| entry.validity.provides)
            .collect();
        for hash in self.matching(|entry| entry.validity.requires.iter().any(|tag| provided.contains(tag))) {
            self.update(hash, |entry| entry.validity.requires.retain(|tag| !provided.contains(tag)));
        }
        for hash in
            self.matching(|entry| entry.expires < height && !matches!(entry.status, Status::Included(_)))
        {
            self.remove(&hash);
        }
    }

    /// The waiting transactions whose requirements are met: by priority and then arrival, each after its providers.
    pub(crate) fn ready(&self) -> impl Iterator<Item = &Extrinsic> {
        let rank = |hash: &Hash, entry: &Entry| (entry.validity.priority, Reverse(entry.arrival), *hash);
        let is_on_chain = |tag: &&Tag| {
            let provider = self.providers.get(*tag).and_then(|hash| self.entries.get(hash));
            provider.is_some_and(|entry| matches!(entry.status, Status::Included(_)))
        };
        let (mut free, mut unmet) = (BinaryHeap::new(), BTreeMap::new());
        let mut dependants: BTreeMap<&Tag, Vec<(&Hash, &Entry)>> = BTreeMap::new();
        for (hash, entry) in self.entries.iter().filter(|(_, entry)| entry.status == Status::Waiting) {
            for tag in entry.validity.requires.iter().filter(|tag| !is_on_chain(tag)) {
                dependants.entry(tag).or_default().push((hash, entry));
                *unmet.entry(hash).or_insert(0usize) += 1;
            }
            if !unmet.contains_key(hash) {
                free.push(rank(hash, entry));
            }
        }
        std::iter::from_fn(move || {
            let next = self.entries.get(&free.pop()?.2)?;
            for (hash, entry) in
                next.validity.provides.iter().filter_map(|tag| dependants.remove(tag)).flatten()
            {
                if *unmet.entry(hash).and_modify(|count| *count -= 1).or_default() == 0 {
                    free.push(rank(hash, entry));
                }
            }
            Some(&next.transaction)
        })
    }
}
