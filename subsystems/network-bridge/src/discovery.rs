//! Who is connected, which of them are authorities, and whom to dial or send away.

use crate::{
    Bootnode, Config,
    address_book::{AddressBook, RECORDS_PER_MESSAGE, can_be_dialled},
    authorities::Authorities,
    dialler::Dialler,
    gossip::Grid,
};
use baton_messages::{
    PeerId, PeerInfo, Recipient,
    wire::{Discovery, SharedRecord},
};
use baton_primitives::crypto::sr25519::Public;
use rand::{Rng, seq::IteratorRandom};
use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::Duration,
};

/// How long a peer has to show that it is an authority before it counts as a guest.
const GUEST_GRACE: Duration = Duration::from_secs(10);

struct Connection {
    address: SocketAddr,
    since: Duration,
    /// We have asked it where it sees some authorities, and it has not answered yet.
    owes_sightings: bool,
}

pub(crate) struct Directory {
    pub(crate) authorities: Authorities,
    pub(crate) book: AddressBook,
    config: Config,
    dialler: Dialler,
    connections: BTreeMap<PeerId, Connection>,
    /// As of the last `refresh`.
    authority_by_peer: BTreeMap<PeerId, Public>,
}

impl Directory {
    pub(crate) fn new(config: Config, stored: Vec<(Public, SharedRecord)>) -> Self {
        Self {
            authorities: Authorities::new(stored.iter().map(|(key, _)| *key)),
            book: AddressBook::new(config.clone(), stored),
            dialler: Dialler::new(config.slot_duration),
            config,
            connections: BTreeMap::new(),
            authority_by_peer: BTreeMap::new(),
        }
    }

    pub(crate) fn connected(&mut self, peer: PeerId, address: SocketAddr, now: Duration) {
        self.connections.insert(peer, Connection { address, since: now, owes_sightings: false });
        if let Some(authority) = self.authority_by_peer.get(&peer) {
            self.book.saw(authority, address);
        }
    }

    /// Whether the peer was connected.
    pub(crate) fn disconnected(&mut self, peer: PeerId, now: Duration) -> bool {
        let Some(Connection { address, since, .. }) = self.connections.remove(&peer) else { return false };
        self.dialler.disconnected(peer, address, now.saturating_sub(since));
        true
    }

    fn is_connected(&self, peer: PeerId) -> bool {
        self.connections.contains_key(&peer)
    }

    pub(crate) fn peers(&self) -> impl ExactSizeIterator<Item = PeerId> {
        self.connections.keys().copied()
    }

    pub(crate) fn describe(&self) -> Vec<PeerInfo> {
        let info = |(&peer, Connection { address, .. }): (&PeerId, &Connection)| PeerInfo {
            peer,
            address: *address,
            authority: self.authority_of(peer),
        };
        self.connections.iter().map(info).collect()
    }

    pub(crate) fn authority_of(&self, peer: PeerId) -> Option<Public> {
        self.authority_by_peer.get(&peer).copied()
    }

    pub(crate) fn authority_peers(&self) -> Vec<PeerId> {
        self.authority_by_peer.keys().copied().collect()
    }

    /// The recipient's node, if it is connected.
    pub(crate) fn resolve(&self, recipient: Recipient) -> Option<PeerId> {
        let peer = match recipient {
            Recipient::Peer(peer) => peer,
            Recipient::Authority(key) => self.book.get(&key)?.record.peer,
        };
        self.is_connected(peer).then_some(peer)
    }

    /// Follows a change of the book or of the authorities. `own` says whether we hold a key.
    pub(crate) fn refresh(&mut self, own: impl Fn(&Public) -> bool) -> Grid {
        // Current keys come last, so they win where a node has changed its key.
        let current = self.authorities.current();
        let records = self.book.records().chain(current.iter().filter_map(|key| self.book.get(key)));
        self.authority_by_peer =
            records.map(|shared| (shared.record.peer, shared.record.authority)).collect();
        for (peer, authority) in &self.authority_by_peer {
            if let Some(connection) = self.connections.get(peer) {
                self.book.saw(authority, connection.address);
            }
        }
        let authorities = self.book.addresses().map(|(peer, address)| Bootnode { address, peer: Some(peer) });
        let local = self.config.node_key.public();
        let is_local = |target: &Bootnode| {
            target.peer.map_or(self.config.public_addresses.contains(&target.address), |peer| peer == local)
        };
        self.dialler
            .set_targets(authorities.chain(self.config.bootnodes.iter().copied()).filter(|it| !is_local(it)));
        let nodes: Vec<_> =
            current.iter().map(|key| self.book.get(key).map(|shared| shared.record.peer)).collect();
        Grid::new(&nodes, current.iter().position(own))
    }

    /// How many of the other current authorities are connected, and how many there are.
    pub(crate) fn reach(&self) -> (usize, usize) {
        let local = self.config.node_key.public();
        let nodes =
            self.authorities.current().iter().map(|key| self.book.get(key).map(|shared| shared.record.peer));
        nodes.filter(|node| *node != Some(local)).fold((0, 0), |(connected, all), node| {
            (connected + usize::from(node.is_some_and(|peer| self.is_connected(peer))), all + 1)
        })
    }

    pub(crate) fn poll_dials(
        &mut self,
        now: Duration,
        rng: &mut impl Rng,
        is_banned: impl Fn(PeerId) -> bool,
    ) -> Vec<Bootnode> {
        let connections = &self.connections;
        self.dialler.poll(now, rng, |target| match target.peer {
            Some(peer) => !connections.contains_key(&peer) && !is_banned(peer),
            None => connections.values().all(|connection| connection.address != target.address),
        })
    }

    /// Whether a record's node is out of reach and announces no address.
    fn is_unlocated(&self, SharedRecord { record, .. }: &SharedRecord) -> bool {
        record.addresses.is_empty()
            && !self.is_connected(record.peer)
            && record.peer != self.config.node_key.public()
    }

    /// Asks an authority and a guest where they see the nodes that we cannot locate. Nobody signs a sighting, so the
    /// one that came with the record may be a stranger's lie.
    pub(crate) fn ask_for_sightings(&mut self, rng: &mut impl Rng) -> Vec<(PeerId, Discovery)> {
        let unlocated = self.book.records().filter(|shared| self.is_unlocated(shared));
        let keys = unlocated.map(|shared| shared.record.authority).choose_multiple(rng, RECORDS_PER_MESSAGE);
        if keys.is_empty() {
            return Vec::new();
        }
        let ask = |of_authorities| {
            let class = self.connections.iter_mut();
            let class =
                class.filter(|(peer, _)| self.authority_by_peer.contains_key(*peer) == of_authorities);
            let (peer, connection) = class.choose(rng)?;
            connection.owes_sightings = true;
            Some((*peer, Discovery::Want(keys.clone())))
        };
        [true, false].into_iter().filter_map(ask).collect()
    }

    /// The addresses to try once, if `records` answer our question. The book learns of one when it has worked.
    pub(crate) fn take_sightings(&mut self, from: PeerId, records: &[SharedRecord]) -> Vec<Bootnode> {
        if !self.connections.get_mut(&from).is_some_and(|it| std::mem::take(&mut it.owes_sightings)) {
            return Vec::new();
        }
        let sighting = |theirs: &SharedRecord| {
            let ours = self.book.get(&theirs.record.authority)?;
            let is_news = self.is_unlocated(ours) && ours.seen_at != theirs.seen_at;
            let address = theirs.seen_at.map(SocketAddr::from).filter(|it| is_news && can_be_dialled(it))?;
            Some((ours.record.peer, address))
        };
        let by_node: BTreeMap<_, _> = records.iter().take(RECORDS_PER_MESSAGE).filter_map(sighting).collect();
        by_node.into_iter().map(|(peer, address)| Bootnode { address, peer: Some(peer) }).collect()
    }

    /// The guests beyond the limit. Half of the places go by age and the rest by turns, so that strangers take them all
    /// neither by coming early nor by coming often.
    pub(crate) fn surplus_guests(&self, now: Duration) -> Vec<PeerId> {
        if self.connections.len() <= self.config.max_guests {
            return Vec::new();
        }
        let guests = self.connections.iter().filter(|&(&peer, connection)| {
            connection.since + GUEST_GRACE <= now
                && self.authority_of(peer).is_none()
                && !self.config.bootnodes.iter().any(|bootnode| bootnode.is(peer, connection.address))
        });
        let by_age: BTreeSet<_> = guests.map(|(peer, connection)| (connection.since, *peer)).collect();
        let surplus = by_age.len().saturating_sub(self.config.max_guests);
        by_age
            .into_iter()
            .skip(self.config.max_guests.div_ceil(2))
            .take(surplus)
            .map(|(_, peer)| peer)
            .collect()
    }
}
