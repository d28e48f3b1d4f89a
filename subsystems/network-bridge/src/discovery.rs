//! Who is connected, which of them are authorities, and whom to dial or send away.

use crate::{
    Bootnode, Config, address_book::AddressBook, authorities::Authorities, dialler::Dialler, gossip::Grid,
};
use baton_messages::{PeerId, PeerInfo, Recipient, wire::SharedRecord};
use baton_primitives::crypto::sr25519::Public;
use rand::Rng;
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
        self.connections.insert(peer, Connection { address, since: now });
        if let Some(authority) = self.authority_by_peer.get(&peer) {
            self.book.saw(authority, address);
        }
    }

    /// Whether the peer was connected.
    pub(crate) fn disconnected(&mut self, peer: PeerId, now: Duration) -> bool {
        let Some(Connection { address, since }) = self.connections.remove(&peer) else { return false };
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
