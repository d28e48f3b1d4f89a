//! The connected peers, and what they say they have.

use baton_messages::{PeerId, wire::ChainStatus};
use baton_primitives::{BlockId, BlockNumber};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub(crate) struct Peer {
    /// `None` until it has sent one.
    pub(crate) status: Option<ChainStatus>,
    /// The unknown parent of a block that it pushed.
    pub(crate) mentioned: Option<BlockId>,
    /// The last block that it gave us, from which its next batch goes on.
    pub(crate) cursor: Option<BlockId>,
}

#[derive(Default)]
pub(crate) struct Peers {
    pub(crate) connected: BTreeMap<PeerId, Peer>,
    pub(crate) authorities: BTreeSet<PeerId>,
    pub(crate) bootnodes: BTreeSet<PeerId>,
}

impl Peers {
    /// A node that is far behind may know none of today's authorities, and no stranger can make itself a bootnode.
    pub(crate) fn ranks_as_authority(&self, peer: &PeerId) -> bool {
        self.authorities.contains(peer) || self.bootnodes.contains(peer)
    }

    pub(crate) fn authorities_that(&self, claim: impl Fn(&ChainStatus) -> bool) -> usize {
        let statuses = self.authorities.iter().filter_map(|peer| self.connected.get(peer)?.status);
        statuses.filter(claim).count()
    }

    /// The median of what peers claim; `None` before any has. Guests cost nothing, so they count only where no
    /// authority has spoken.
    pub(crate) fn median(&self, height: impl Fn(&ChainStatus) -> BlockNumber) -> Option<BlockNumber> {
        [true, false].into_iter().find_map(|of_authorities| {
            let peers = self.connected.iter().filter(|(id, _)| self.ranks_as_authority(id) == of_authorities);
            let mut heights: Vec<_> =
                peers.filter_map(|(_, peer)| peer.status.as_ref().map(&height)).collect();
            heights.sort_unstable();
            heights.get(heights.len() / 2).copied()
        })
    }
}
