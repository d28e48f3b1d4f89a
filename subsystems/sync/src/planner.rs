//! The rules of sync: what to ask of whom, and what to make of the result. Time is the node's uptime.

use crate::{
    peers::Peers,
    pushes::{Push, Pushes},
    turns::{Outcome, Turns},
    wishes::{Wisher, Wishes},
};
use baton_messages::{ImportError, PeerId, Voted, wire::ChainStatus};
use baton_primitives::{BlockId, BlockNumber, Hash};
use rand::Rng;
use std::time::Duration;

/// Peers further ahead than this mostly have the same blocks for us, so their downloads are rivals.
const FAR_AHEAD_BLOCKS: BlockNumber = 8;
/// Warp sync asks one peer at a time. One that keeps delivering in time keeps the turn for this many slots.
const WARP_TURN_SLOTS: u32 = 16;

/// A batch to fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Download {
    pub(crate) peer: PeerId,
    pub(crate) head: BlockId,
    pub(crate) cursor: Option<BlockId>,
}

/// What a batch came to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Yield {
    /// Its last block that is now in our tree.
    pub(crate) last: Option<BlockId>,
    /// Whether any of its blocks was new to us.
    pub(crate) has_news: bool,
    /// Whether the response had no room for more.
    pub(crate) is_full: bool,
}

impl Yield {
    /// Known blocks are progress too if they rise, since a fork that we have in part starts with them.
    pub(crate) fn advances(&self, cursor: Option<BlockId>) -> bool {
        self.has_news
            || (self.is_full && self.last.is_some_and(|last| cursor.is_none_or(|at| last.number > at.number)))
    }
}

pub(crate) struct Planner {
    slot_duration: Duration,
    pub(crate) ours: ChainStatus,
    pub(crate) peers: Peers,
    pub(crate) downloads: Turns<BlockId>,
    pub(crate) justifications: Turns<()>,
    pub(crate) wishes: Wishes,
    pushes: Pushes,
    warp: Turns<()>,
    /// The peer that keeps the turn in warp sync, and until when it may.
    warp_holder: Option<(PeerId, Duration)>,
}

impl Planner {
    pub(crate) fn new(slot_duration: Duration) -> Self {
        Self {
            slot_duration,
            ours: ChainStatus::default(),
            peers: Peers::default(),
            downloads: Turns::new(slot_duration),
            justifications: Turns::new(slot_duration),
            wishes: Wishes::new(slot_duration),
            pushes: Pushes::new(slot_duration),
            warp: Turns::new(slot_duration),
            warp_holder: None,
        }
    }

    pub(crate) fn connect(&mut self, peer: PeerId) {
        self.peers.connected.entry(peer).or_default();
        self.downloads.join(peer);
        self.justifications.join(peer);
        self.warp.join(peer);
    }

    pub(crate) fn disconnect(&mut self, peer: &PeerId) {
        self.peers.connected.remove(peer);
        self.downloads.leave(peer);
        self.justifications.leave(peer);
        self.warp.leave(peer);
    }

    pub(crate) fn set_status(&mut self, peer: PeerId, status: ChainStatus) {
        // After a restart of this subsystem alone, a status is the first that it hears of a peer.
        if !self.peers.connected.contains_key(&peer) {
            self.connect(peer);
        }
        self.peers.connected.entry(peer).or_default().status = Some(status);
    }

    pub(crate) fn wish(&mut self, wisher: Wisher, block: BlockId, hint: PeerId, now: Duration) {
        if block.number > self.ours.finalized.number {
            self.wishes.add(wisher, block, hint, now);
        }
    }

    pub(crate) fn forget_wishes(&mut self, now: Duration, is_stored: impl Fn(&Hash) -> bool) {
        self.wishes.retain(now, |block| block.number > self.ours.finalized.number && !is_stored(&block.hash));
    }

    pub(crate) fn begin_push(&mut self, peer: PeerId, block: Hash) -> Option<Push> {
        Some(Push { block, peer, by_authority: self.peers.ranks_as_authority(&peer) })
            .filter(|it| self.pushes.begin(*it))
    }

    /// `imported` holds whether the block was new.
    pub(crate) fn finish_push(
        &mut self,
        push: Push,
        parent: BlockId,
        imported: Result<bool, ImportError>,
        now: Duration,
    ) {
        self.pushes.finish(push, imported.is_err(), now);
        match (imported, self.peers.connected.get_mut(&push.peer)) {
            (Ok(true), _) => self.downloads.credit(&push.peer),
            (Err(ImportError::UnknownParent), Some(peer)) => peer.mentioned = Some(parent),
            _ => {}
        }
    }

    pub(crate) fn next_download(
        &mut self,
        now: Duration,
        is_stored: impl Fn(&Hash) -> bool,
    ) -> Option<Download> {
        let Self { ours, peers, pushes, downloads, .. } = self;
        let is_far = |head: &BlockId| head.number > ours.best.number.saturating_add(FAR_AHEAD_BLOCKS);
        let head_of = |peer: &PeerId| {
            let peer = peers.connected.get(peer)?;
            let mut heads = peer.status.map(|it| it.best).into_iter().chain(peer.mentioned);
            heads.find(|head| {
                *head != ours.best && lacks(head, ours, &is_stored) && !pushes.will_bring(&head.hash, now)
            })
        };
        let (peer, head) = downloads.start(peers, now, head_of, |a, b| a == b || (is_far(a) && is_far(b)))?;
        Some(Download { peer, head, cursor: peers.connected.get(&peer)?.cursor })
    }

    pub(crate) fn finish_download(&mut self, download: Download, got: Yield, now: Duration) {
        let (is_done, advances) = (got.last == Some(download.head), got.advances(download.cursor));
        let mut was_mentioned = false;
        if let Some(peer) = self.peers.connected.get_mut(&download.peer) {
            peer.cursor = got.last.filter(|_| advances && !is_done);
            was_mentioned =
                peer.cursor.is_none() && peer.mentioned.take_if(|it| *it == download.head).is_some();
        }
        let outcome = match got {
            Yield { has_news: true, is_full, .. } if is_full || is_done => Outcome::Delivered,
            // A parent alone may be refused where the child, which the next status names, would bring it in.
            _ if advances || is_done || was_mentioned => Outcome::Passable,
            _ => Outcome::Useless,
        };
        if advances && got.is_full && !is_done {
            self.downloads.finish_with_more(&download.peer, outcome, now);
        } else {
            self.downloads.finish(&download.peer, outcome, now);
        }
    }

    pub(crate) fn next_wish(
        &mut self,
        now: Duration,
        is_stored: impl Fn(&Hash) -> bool,
        rng: &mut impl Rng,
    ) -> Option<(PeerId, Voted)> {
        let is_needed = |block: &BlockId| {
            lacks(block, &self.ours, &is_stored) && !self.pushes.will_bring(&block.hash, now)
        };
        self.wishes.start(&self.peers, now, is_needed, rng)
    }

    /// Whether any peer claims to have finalized more than we have.
    pub(crate) fn finality_lags(&self) -> bool {
        self.peers_ahead().next().is_some()
    }

    pub(crate) fn peers_ahead(&self) -> impl Iterator<Item = PeerId> {
        self.peers.connected.keys().copied().filter(|peer| is_ahead(&self.peers, peer, &self.ours, false))
    }

    pub(crate) fn highest_claimed_finality(&self) -> Option<BlockNumber> {
        self.peers.connected.values().filter_map(|peer| Some(peer.status?.finalized.number)).max()
    }

    pub(crate) fn next_justifier(&mut self, only_later_sets: bool, now: Duration) -> Option<PeerId> {
        let task = |peer: &PeerId| is_ahead(&self.peers, peer, &self.ours, only_later_sets).then_some(());
        self.justifications.start(&self.peers, now, task, |_, _| true).map(|(peer, ())| peer)
    }

    pub(crate) fn next_warp_peer(
        &mut self,
        now: Duration,
        may_ask: impl Fn(&PeerId) -> bool,
    ) -> Option<PeerId> {
        let holder =
            self.warp_holder.filter(|(peer, until)| now < *until && self.peers.connected.contains_key(peer));
        let mut start = |only: Option<PeerId>| {
            let task = |peer: &PeerId| {
                (only.is_none_or(|it| it == *peer)
                    && may_ask(peer)
                    && is_ahead(&self.peers, peer, &self.ours, false))
                .then_some(())
            };
            self.warp.start(&self.peers, now, task, |_, _| false).map(|(peer, ())| peer)
        };
        self.warp_holder = holder
            .filter(|(peer, _)| start(Some(*peer)).is_some())
            .or_else(|| Some((start(None)?, now + self.slot_duration * WARP_TURN_SLOTS)));
        self.warp_holder.map(|(peer, _)| peer)
    }

    pub(crate) fn finish_warp_turn(&mut self, peer: &PeerId, outcome: Outcome, now: Duration) {
        self.warp.answered(peer, now);
        if !self.warp.finish(peer, outcome, now) {
            self.warp_holder = None;
        }
    }

    /// When there may next be something to ask for, without any news.
    pub(crate) fn next_deadline(&self, now: Duration) -> Option<Duration> {
        let deadlines = [
            self.downloads.next_deadline(now),
            self.justifications.next_deadline(now),
            self.wishes.next_deadline(now),
        ];
        deadlines.into_iter().flatten().min()
    }
}

fn lacks(block: &BlockId, ours: &ChainStatus, is_stored: impl Fn(&Hash) -> bool) -> bool {
    block.number > ours.finalized.number && !is_stored(&block.hash)
}

fn is_ahead(peers: &Peers, peer: &PeerId, ours: &ChainStatus, only_later_sets: bool) -> bool {
    peers.connected.get(peer).and_then(|peer| peer.status).is_some_and(|status| {
        status.finalized.number > ours.finalized.number
            && (status.set > ours.set || (status.set == ours.set && !only_later_sets))
    })
}

#[cfg(test)]
mod tests;
