//! Which peers we exchange gossip with: our neighbours in the grid, and feeders where those are not enough.
//!
//! A feeder sends us all that it publishes, and gets the same from us if we are an authority. A node that is outside
//! the grid or cut off from most of it always has three. A node that misses only a few neighbours takes a feeder when
//! repair shows that the peer has messages that the grid does not bring, so a validator that is simply down costs
//! no extra copies.

use super::{
    Tick,
    grid::{Grid, Place},
    peer::{Footing, Peer},
};
use baton_messages::{
    PeerId,
    wire::{Stance, Topic},
};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

const FEEDERS: usize = 3;

pub(super) struct Mesh {
    pub(super) grid: Grid,
    pub(super) peers: BTreeMap<PeerId, Peer>,
    pub(super) partners: Vec<PeerId>,
    /// Whether we feed any peer, or any feeds us.
    pub(super) has_feeds: bool,
    pub(super) footing: Footing,
    /// Peers that have a batch due.
    pub(super) due: BTreeSet<PeerId>,
    /// Something has changed that `regroup` looks at.
    pub(super) is_stale: bool,
}

impl Mesh {
    pub(super) fn new() -> Self {
        Self {
            grid: Grid::default(),
            peers: BTreeMap::new(),
            partners: Vec::new(),
            has_feeds: false,
            footing: Footing::Outside,
            due: BTreeSet::new(),
            is_stale: false,
        }
    }

    /// Calls `send` for each partner; it says whether it queued something.
    pub(super) fn for_partners(&mut self, mut send: impl FnMut(&PeerId, &mut Peer) -> bool) {
        for id in &self.partners {
            if self.peers.get_mut(id).is_some_and(|peer| send(id, peer)) {
                self.due.insert(*id);
            }
        }
    }

    /// Chooses feeders and partners anew, and tells new partners of our `recent` topics.
    pub(super) fn regroup(&mut self, now: Tick, recent: impl Fn() -> Vec<Topic>) {
        self.is_stale = false;
        let is_neighbour = |peer: &Peer| matches!(peer.place, Some(Place::Row | Place::Column));
        self.peers.iter_mut().for_each(|(id, peer)| peer.place = self.grid.place(id));
        let present = self.peers.values().filter(|peer| is_neighbour(peer) && peer.theirs.neighbour).count();
        self.footing = match self.grid.neighbours {
            0 => Footing::Outside,
            all if present >= all => Footing::Whole,
            all if 2 * present >= all => Footing::Holed,
            _ => Footing::Isolated,
        };
        let feeders = self.choose_feeders(now);
        self.partners.clear();
        for (id, peer) in &mut self.peers {
            let ours = Stance { neighbour: is_neighbour(peer), wants_feed: feeders.contains(id) };
            let is_partner = ours != Stance::default() || peer.theirs != Stance::default();
            let is_new = is_partner && !peer.is_partner;
            if is_new {
                recent().into_iter().for_each(|topic| peer.send_join(topic));
            }
            if is_new || ours != peer.ours {
                self.due.insert(*id);
            }
            (peer.ours, peer.is_partner) = (ours, is_partner);
            self.partners.extend(is_partner.then_some(*id));
        }
        self.has_feeds = self.peers.values().any(|peer| peer.ours.wants_feed || peer.theirs.wants_feed);
    }

    fn choose_feeders(&self, now: Tick) -> Vec<PeerId> {
        let is_useful = |peer: &Peer| peer.useful_until > now;
        let eligible = self.peers.iter().filter(|(_, peer)| match self.footing {
            Footing::Whole => false,
            Footing::Holed => is_useful(peer),
            Footing::Isolated | Footing::Outside => true,
        });
        let mut ranked: Vec<_> = eligible.collect();
        ranked.sort_by_key(|(_, peer)| (Reverse(peer.useful_until.max(now)), peer.place.is_none(), peer.lot));
        ranked.into_iter().take(FEEDERS).map(|(id, _)| *id).collect()
    }
}
