//! What peers say they have, and whose turn it is to be asked.

use baton_messages::{PeerId, wire::ChainStatus};
use baton_primitives::{BlockId, BlockNumber};
use std::{collections::BTreeMap, time::Duration};

const MAX_DOWNLOADS: usize = 4;
const MAX_WANTED_PER_PEER: usize = 4;
/// Peers further ahead than this mostly have the same blocks for us, so only one is asked at a time.
pub(crate) const FAR_AHEAD_BLOCKS: BlockNumber = 8;
const MAX_BACK_OFF_DOUBLINGS: u32 = 4;

#[derive(Default)]
struct Peer {
    status: ChainStatus,
    /// Blocks besides its best that it should have and that we need.
    wanted: Vec<BlockId>,
    /// The last block that it gave us, from which its next batch goes on.
    cursor: Option<BlockId>,
    downloading: Option<BlockId>,
    failures: u32,
    /// The uptime before which it is not asked.
    rests_until: Duration,
}

/// A batch to fetch.
pub(crate) struct Download {
    pub(crate) peer: PeerId,
    pub(crate) head: BlockId,
    pub(crate) cursor: Option<BlockId>,
    /// The head is voted on or justified, not merely announced.
    pub(crate) needed: bool,
}

pub(crate) struct Peers {
    peers: BTreeMap<PeerId, Peer>,
    back_off: Duration,
}

impl Peers {
    pub(crate) fn new(back_off: Duration) -> Self {
        Self { peers: BTreeMap::new(), back_off }
    }

    pub(crate) fn remove(&mut self, peer: &PeerId) {
        self.peers.remove(peer);
    }

    pub(crate) fn set_status(&mut self, peer: PeerId, status: ChainStatus) {
        self.peers.entry(peer).or_default().status = status;
    }

    pub(crate) fn want(&mut self, peer: PeerId, block: BlockId) {
        let wanted = &mut self.peers.entry(peer).or_default().wanted;
        if !wanted.contains(&block) {
            wanted.insert(0, block);
            wanted.truncate(MAX_WANTED_PER_PEER);
        }
    }

    /// The median of what peers claim, which a few liars cannot move; `None` without peers.
    pub(crate) fn median(&self, height: impl Fn(&ChainStatus) -> BlockNumber) -> Option<BlockNumber> {
        let mut heights: Vec<_> = self.peers.values().map(|peer| height(&peer.status)).collect();
        heights.sort_unstable();
        heights.get(heights.len() / 2).copied()
    }

    /// Starts the next download, if there is room for one. Peers that failed least go first.
    pub(crate) fn next_download(
        &mut self,
        ours: &ChainStatus,
        now: Duration,
        lacks: impl Fn(&BlockId) -> bool,
    ) -> Option<Download> {
        let running: Vec<_> = self.peers.values().filter_map(|peer| peer.downloading).collect();
        if running.len() >= MAX_DOWNLOADS {
            return None;
        }
        let is_far = |head: &BlockId| head.number > ours.best.number.saturating_add(FAR_AHEAD_BLOCKS);
        let far_running = running.iter().any(is_far);
        let worth = |head: &BlockId| {
            head.number > ours.finalized.number
                && *head != ours.best
                && !running.contains(head)
                && !(far_running && is_far(head))
                && lacks(head)
        };
        let free =
            self.peers.iter_mut().filter(|(_, peer)| peer.downloading.is_none() && peer.rests_until <= now);
        let offers = free.filter_map(|(id, peer)| {
            let head = peer.wanted.iter().chain([&peer.status.best]).copied().find(worth)?;
            Some((*id, peer, head))
        });
        let (id, peer, head) = offers.min_by_key(|(_, peer, _)| peer.failures)?;
        peer.downloading = Some(head);
        Some(Download { peer: id, head, cursor: peer.cursor, needed: peer.wanted.contains(&head) })
    }

    /// `reached` is the last block of a batch that was imported whole.
    pub(crate) fn finish_download(&mut self, id: PeerId, reached: Option<BlockId>, now: Duration) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let head = peer.downloading.take();
        // A peer that repeats itself or goes backwards is not getting us anywhere.
        let progress = reached.filter(|reached| {
            Some(*reached) == head || peer.cursor.is_none_or(|at| reached.number > at.number)
        });
        peer.cursor = progress.filter(|reached| Some(*reached) != head);
        if peer.cursor.is_none() {
            peer.wanted.retain(|wanted| Some(*wanted) != head);
        }
        self.settle(id, progress.is_some(), now);
    }

    /// A peer that claims to have finalized more than `ours`.
    pub(crate) fn justifier(
        &self,
        ours: &ChainStatus,
        only_later_sets: bool,
        now: Duration,
    ) -> Option<PeerId> {
        let ahead = |status: &ChainStatus| {
            status.finalized.number > ours.finalized.number
                && (status.set > ours.set || (status.set == ours.set && !only_later_sets))
        };
        let able = self.peers.iter().filter(|(_, peer)| peer.rests_until <= now && ahead(&peer.status));
        able.min_by_key(|(_, peer)| peer.failures).map(|(id, _)| *id)
    }

    /// Notes whether a peer was of use. One that was not rests for longer each time.
    pub(crate) fn settle(&mut self, peer: PeerId, useful: bool, now: Duration) {
        let Some(peer) = self.peers.get_mut(&peer) else { return };
        if useful {
            peer.failures = 0;
        } else {
            peer.rests_until = now + self.back_off * (1 << peer.failures.min(MAX_BACK_OFF_DOUBLINGS));
            peer.failures = peer.failures.saturating_add(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use baton_primitives::{Hash, crypto::ed25519::Public};

    const SECOND: Duration = Duration::from_secs(1);

    fn at(number: BlockNumber) -> ChainStatus {
        ChainStatus {
            best: BlockId { hash: Hash::of(&number.to_le_bytes()), number },
            ..ChainStatus::default()
        }
    }

    fn next(peers: &mut Peers, now: Duration) -> Option<u8> {
        peers.next_download(&at(0), now, |_| true).map(|download| download.peer.0[0])
    }

    #[test]
    fn one_head_is_fetched_from_one_peer() {
        let mut peers = Peers::new(SECOND);
        (1..=2).for_each(|id| peers.set_status(Public([id; 32]), at(1)));
        assert_eq!([next(&mut peers, SECOND), next(&mut peers, SECOND)], [Some(1), None]);
    }

    #[test]
    fn a_peer_that_claims_much_and_gives_nothing_loses_its_turn() {
        let mut peers = Peers::new(SECOND);
        peers.set_status(Public([1; 32]), at(1_000_000));
        peers.set_status(Public([2; 32]), at(500));
        assert_eq!([next(&mut peers, SECOND), next(&mut peers, SECOND)], [Some(1), None]);
        peers.finish_download(Public([1; 32]), None, SECOND);
        assert_eq!(next(&mut peers, SECOND * 100), Some(2));
    }

    #[test]
    fn a_peer_that_repeats_a_batch_must_rest() {
        let mut peers = Peers::new(SECOND);
        peers.set_status(Public([1; 32]), at(500));
        for _ in 0..2 {
            assert_eq!(next(&mut peers, SECOND), Some(1));
            peers.finish_download(Public([1; 32]), Some(at(64).best), SECOND);
        }
        assert_eq!(next(&mut peers, SECOND), None);
    }
}
