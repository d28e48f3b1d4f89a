//! The newest signed address record of each authority, and the exchange that keeps books alike.

use crate::{Config, authorities::Authorities, reputation::BAN};
use baton_messages::{
    PeerFault, PeerId,
    wire::{AddressRecord, Discovery, SharedRecord},
};
use baton_primitives::{
    Hash, Timestamp,
    crypto::{
        Claim, ed25519,
        sr25519::{self, Public},
    },
};
use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::Duration,
};

const MAX_ADDRESSES: usize = 4;
/// Also bounds the signatures that one message makes us check.
pub(crate) const RECORDS_PER_MESSAGE: usize = 64;
const INVENTORY_PER_MESSAGE: usize = 1024;
/// An authority that issues records without pause gets one checked and stored in this time.
const HOLD_OFF: Duration = Duration::from_millis(500);

pub(crate) fn can_be_dialled(address: &SocketAddr) -> bool {
    address.port() != 0 && !address.ip().is_unspecified() && !address.ip().is_multicast()
}

pub(crate) struct AddressBook {
    config: Config,
    records: BTreeMap<Public, SharedRecord>,
    held_until: BTreeMap<Public, Duration>,
    /// Authorities that we have been connected to under the node key of their record.
    met: BTreeSet<Public>,
    /// When each may next leave such a key. Every change gets it round a ban, and a further place in sync.
    settled_until: BTreeMap<Public, Duration>,
    digest: Option<Hash>,
    /// Keys whose record was added, replaced or removed since the last `take_changes`.
    changed: BTreeSet<Public>,
    /// Keys for which we have issued or confirmed a record in this run, and whether we may still outbid another.
    own: BTreeMap<Public, bool>,
}

impl AddressBook {
    pub(crate) fn new(config: Config, stored: Vec<(Public, SharedRecord)>) -> Self {
        Self {
            config,
            records: stored.into_iter().collect(),
            held_until: BTreeMap::new(),
            met: BTreeSet::new(),
            settled_until: BTreeMap::new(),
            digest: None,
            changed: BTreeSet::new(),
            own: BTreeMap::new(),
        }
    }

    pub(crate) fn get(&self, authority: &Public) -> Option<&SharedRecord> {
        self.records.get(authority)
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = &SharedRecord> {
        self.records.values()
    }

    /// Every address at which a node is worth dialling.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = (PeerId, SocketAddr)> {
        self.records().flat_map(|shared| {
            let addresses = shared.record.addresses.iter().chain(&shared.seen_at);
            addresses
                .map(|&address| address.into())
                .filter(can_be_dialled)
                .map(|address| (shared.record.peer, address))
        })
    }

    pub(crate) fn own_records(&self) -> Vec<SharedRecord> {
        let ours = self.own.keys().filter_map(|key| self.get(key));
        ours.filter(|shared| shared.record.peer == self.config.node_key.public())
            .take(RECORDS_PER_MESSAGE)
            .cloned()
            .collect()
    }

    pub(crate) fn take_changes(&mut self) -> BTreeSet<Public> {
        std::mem::take(&mut self.changed)
    }

    fn insert(&mut self, shared: SharedRecord) {
        self.digest = None;
        self.changed.insert(shared.record.authority);
        self.records.insert(shared.record.authority, shared);
    }

    pub(crate) fn prune(&mut self, authorities: &Authorities) {
        self.changed
            .extend(self.records.extract_if(.., |key, _| !authorities.contains(key)).map(|(key, _)| key));
        self.held_until.retain(|key, _| authorities.contains(key));
        self.met.retain(|key| authorities.contains(key));
        self.settled_until.retain(|key, _| authorities.contains(key));
        self.own.retain(|key, _| authorities.contains(key));
        self.digest = None;
    }

    /// Notes that we are connected to an authority, and where, if it announces no address.
    pub(crate) fn saw(&mut self, authority: &Public, address: SocketAddr) {
        self.met.insert(*authority);
        if let Some(shared) = self.records.get_mut(authority)
            && shared.record.addresses.is_empty()
            && shared.seen_at.replace(address.into()) != Some(address.into())
        {
            self.changed.insert(*authority);
        }
    }

    /// Makes sure that the book has our present address under `key`. Returns whether peers need to be told.
    pub(crate) fn announce(&mut self, key: &sr25519::Pair, now: Timestamp) -> bool {
        let (authority, peer) = (key.public(), self.config.node_key.public());
        let reachable = self.config.public_addresses.iter().copied().filter(can_be_dialled);
        let addresses: Vec<_> = reachable.take(MAX_ADDRESSES).map(Into::into).collect();
        let is_first = !self.own.contains_key(&authority);
        let may_outbid = self.own.entry(authority).or_insert(true);
        let mut issued = now;
        if let Some(SharedRecord { record: known, .. }) = self.records.get(&authority) {
            if known.peer == peer && known.addresses == addresses {
                return is_first;
            }
            // A record from before a wipe may be dated later than ours. One from a copy of this node that is running
            // now must not start a bidding war.
            let is_stale = known.peer == peer || known.issued > now;
            if !(is_first || (is_stale && std::mem::take(may_outbid))) {
                return false;
            }
            issued = now.max(known.issued + Duration::from_millis(1));
        }
        let record = AddressRecord { authority, peer, addresses, issued };
        let payload = record.payload(self.config.genesis);
        let (by_authority, by_node) = (key.sign(&payload), self.config.node_key.sign(&payload));
        self.insert(SharedRecord { record, by_authority, by_node, seen_at: None });
        true
    }

    fn inventory(&self) -> Vec<(Public, Timestamp)> {
        self.records.iter().map(|(key, shared)| (*key, shared.record.issued)).collect()
    }

    pub(crate) fn digest(&mut self) -> Hash {
        let digest = self.digest.unwrap_or_else(|| Hash::of_encoded(&self.inventory()));
        *self.digest.insert(digest)
    }

    fn wants(&self, key: &Public, issued: Timestamp, authorities: &Authorities, uptime: Duration) -> bool {
        authorities.contains(key)
            && self.get(key).is_none_or(|known| known.record.issued < issued)
            && self.held_until.get(key).is_none_or(|until| *until <= uptime)
    }

    /// Anyone can replay an authority's old records, so only a node key that we have met counts.
    fn leaves_a_met_node(&self, record: &AddressRecord) -> bool {
        self.met.contains(&record.authority)
            && self.get(&record.authority).is_some_and(|known| known.record.peer != record.peer)
    }

    /// Returns the replies, and how many records were of no use.
    pub(crate) fn handle(
        &mut self,
        message: Discovery,
        authorities: &Authorities,
        uptime: Duration,
    ) -> Result<(Vec<Discovery>, usize), PeerFault> {
        let replies = match message {
            Discovery::Digest(digest) if digest == self.digest() => Vec::new(),
            Discovery::Digest(_) => self
                .inventory()
                .chunks(INVENTORY_PER_MESSAGE)
                .map(|part| Discovery::Inventory(part.to_vec()))
                .collect(),
            Discovery::Inventory(entries) => {
                let wanted =
                    entries.into_iter().filter(|(key, issued)| self.wants(key, *issued, authorities, uptime));
                let wanted: Vec<_> = wanted.map(|(key, _)| key).take(RECORDS_PER_MESSAGE).collect();
                Vec::from_iter((!wanted.is_empty()).then_some(Discovery::Want(wanted)))
            }
            Discovery::Want(keys) => {
                let found = keys.iter().take(RECORDS_PER_MESSAGE).filter_map(|key| self.get(key));
                vec![Discovery::Records(found.cloned().collect())]
            }
            Discovery::Records(records) => {
                return Ok((Vec::new(), self.accept(records, authorities, uptime)?));
            }
        };
        Ok((replies, 0))
    }

    fn accept(
        &mut self,
        mut records: Vec<SharedRecord>,
        authorities: &Authorities,
        uptime: Duration,
    ) -> Result<usize, PeerFault> {
        let offered = records.len();
        if offered > RECORDS_PER_MESSAGE
            || records.iter().any(|shared| shared.record.addresses.len() > MAX_ADDRESSES)
        {
            return Err(PeerFault::malicious("oversized_address_record"));
        }
        records.retain(|SharedRecord { record, .. }| {
            let is_settled = self.settled_until.get(&record.authority).is_some_and(|until| uptime < *until);
            self.wants(&record.authority, record.issued, authorities, uptime)
                && !(is_settled && self.leaves_a_met_node(record))
        });
        records.sort_by_key(|shared| std::cmp::Reverse((shared.record.authority, shared.record.issued)));
        records.dedup_by_key(|shared| shared.record.authority);
        if records.is_empty() {
            return Ok(offered);
        }
        let claims = |SharedRecord { record, by_authority, by_node, .. }: &SharedRecord| {
            let message = record.payload(self.config.genesis);
            (
                Claim { public: record.authority, message: message.clone(), signature: *by_authority },
                Claim { public: record.peer, message, signature: *by_node },
            )
        };
        let (by_authorities, by_nodes): (Vec<_>, Vec<_>) = records.iter().map(claims).unzip();
        if !sr25519::verify_all(&by_authorities) || !ed25519::verify_all(&by_nodes) {
            return Err(PeerFault::malicious("forged_address_record"));
        }
        let useless = offered - records.len();
        for mut shared in records {
            shared.seen_at = shared.seen_at.filter(|_| shared.record.addresses.is_empty());
            self.held_until.insert(shared.record.authority, uptime + HOLD_OFF);
            if self.leaves_a_met_node(&shared.record) {
                self.met.remove(&shared.record.authority);
                self.settled_until.insert(shared.record.authority, uptime + BAN);
            }
            self.insert(shared);
        }
        Ok(useless)
    }
}
