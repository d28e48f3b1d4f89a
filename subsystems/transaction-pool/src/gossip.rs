//! What we tell peers, and what we have no wish to hear again.

use crate::pool::{Pool, Status};
use baton_messages::{
    Audience, NetworkMessage, PeerId,
    wire::{MAX_NOTICE_PAYLOAD_BYTES, Notice},
};
use baton_primitives::{Extrinsic, Hash};
use parity_scale_codec::Encode;
use std::collections::{BTreeMap, BTreeSet};

const MAX_REMEMBERED: usize = 16_384;
/// A notice takes no further transaction beyond this, and neither does a repetition.
const NOTICE_TARGET_BYTES: usize = 256 * 1024;

/// Transactions that were checked lately. They are forgotten soon, since a refusal may have come from our lagging.
#[derive(Default)]
pub(crate) struct Seen {
    newer: BTreeSet<Hash>,
    older: BTreeSet<Hash>,
}

impl Seen {
    pub(crate) fn contains(&self, hash: &Hash) -> bool {
        self.newer.contains(hash) || self.older.contains(hash)
    }

    pub(crate) fn insert(&mut self, hash: Hash) {
        if self.newer.len() >= MAX_REMEMBERED / 2 {
            self.age();
        }
        self.newer.insert(hash);
    }

    pub(crate) fn remove(&mut self, hash: &Hash) {
        self.newer.remove(hash);
        self.older.remove(hash);
    }

    pub(crate) fn age(&mut self) {
        self.older = std::mem::take(&mut self.newer);
    }
}

#[derive(Default)]
pub(crate) struct Spreader {
    /// By the peer that need not be told.
    fresh: BTreeMap<Option<PeerId>, Vec<Hash>>,
    last_repeated: Hash,
}

impl Spreader {
    pub(crate) fn add(&mut self, hash: Hash, from: Option<PeerId>) {
        self.fresh.entry(from).or_default().push(hash);
    }

    /// Queues the next few waiting transactions once more.
    pub(crate) fn repeat(&mut self, pool: &Pool) {
        let mut bytes = 0;
        for (hash, entry) in pool.after(self.last_repeated) {
            if entry.status == Status::Waiting && entry.validity.propagate && bytes < NOTICE_TARGET_BYTES {
                bytes += entry.transaction.0.len();
                self.last_repeated = *hash;
                self.add(*hash, None);
            }
        }
    }

    pub(crate) fn take_notices(&mut self, pool: &Pool) -> Vec<NetworkMessage> {
        let mut notices = Vec::new();
        for (from, hashes) in std::mem::take(&mut self.fresh) {
            let entries =
                hashes.iter().filter_map(|hash| pool.get(hash)).filter(|entry| entry.validity.propagate);
            let (mut batches, mut bytes) = (Vec::<Vec<Extrinsic>>::new(), 0);
            for transaction in entries.map(|entry| &entry.transaction) {
                let size = transaction.encoded_size();
                bytes += size;
                match batches.last_mut() {
                    _ if size > MAX_NOTICE_PAYLOAD_BYTES => {}
                    Some(batch) if bytes <= NOTICE_TARGET_BYTES => batch.push(transaction.clone()),
                    _ => {
                        batches.push(vec![transaction.clone()]);
                        bytes = size;
                    }
                }
            }
            let audience = from.map_or(Audience::Everyone, Audience::EveryoneExcept);
            notices.extend(
                batches
                    .into_iter()
                    .map(|it| NetworkMessage::Notify(audience.clone(), Notice::Transactions(it))),
            );
        }
        notices
    }
}
