use crate::{
    download::{Fetcher, Justified},
    peers::{FAR_AHEAD_BLOCKS, Peers},
    warp::{Turn, Warp},
};
use actix::{Actor, Context, Handler};
use baton_messages::{
    AccountabilityMessage, Audience, AuthorMessage, BlockOrigin, ChainMessage, ImportError, NetworkMessage,
    PeerId, Received, Recipient, Signal, SyncMessage,
    wire::{ChainStatus, MAX_NOTICE_PAYLOAD_BYTES, Notice},
};
use baton_orchestrator::{Alarm, Detach, Edges, Sender};
use baton_primitives::{
    Block, BlockId, Hash,
    grandpa::{Justification, SetId},
};
use baton_store::Blocks;
use parity_scale_codec::Encode;
use prometheus::IntGauge;
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// At one a tick, enough for a block that waits as long for its slot as the chain allows.
const MAX_EARLY_JUSTIFICATIONS: usize = 20;
const MAX_PUSHED_BLOCKS: usize = 16;
const MAX_PUSHED_BLOCKS_PER_PEER: usize = 4;
/// A status that has not changed is sent again after this many ticks, in case it was lost.
const TICKS_PER_REPEAT: u32 = 4;

/// A shorter chain is synced block by block even when warping is asked for.
const MIN_WARP_BLOCKS: u32 = 32;
/// Warping waits this many ticks for more peers, so that the first to connect does not decide alone.
const TICKS_BEFORE_WARP: u32 = 2;

enum Mode {
    Blocks,
    /// Warps if the first signal shows that nothing is finalized yet.
    WarpIfNew,
    /// With the ticks left before the first turn.
    Warp(Box<Warp>, u32),
    /// A turn of the warp is under way.
    Warping,
}

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub chain: Sender<ChainMessage>,
    pub author: Sender<AuthorMessage>,
    pub accountability: Sender<AccountabilityMessage>,
}

pub struct ChainSync {
    fetcher: Fetcher,
    mode: Mode,
    blocks: Blocks,
    edges: Edges,
    peers: Peers,
    ours: ChainStatus,
    ticks_since_status: u32,
    /// Blocks that their authors sent us, while they are being imported.
    pushed: BTreeMap<Hash, PeerId>,
    justifying: bool,
    /// Justifications that came before their blocks, newest first. If our imports trail the network, as they do
    /// with a slow clock, every justification does.
    early: Vec<(PeerId, SetId, Justification)>,
    /// Our finalized block when a peer was last seen ahead of it. Our own voter gets one tick to close the gap.
    lagging_at: Option<BlockId>,
    /// The uptime until which we count as catching up.
    catching_up_until: Option<Duration>,
    tick: Alarm<Self>,
    target: IntGauge,
    major_syncing: IntGauge,
}

impl ChainSync {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        let height = edges.metrics.gauges("substrate_block_height", "Block height", &["status"]);
        Self {
            fetcher: Fetcher { buses, slot_duration, clock: edges.clock.clone() },
            blocks: Blocks::new(&edges.disk),
            edges: edges.clone(),
            mode: Mode::Blocks,
            peers: Peers::new(slot_duration / 4),
            ours: ChainStatus::default(),
            ticks_since_status: 0,
            pushed: BTreeMap::new(),
            justifying: false,
            early: Vec::new(),
            lagging_at: None,
            catching_up_until: None,
            tick: Alarm::new(&edges.clock, Self::on_tick),
            target: height.with_label_values(&["sync_target"]),
            major_syncing: edges.metrics.gauge(
                "substrate_sub_libp2p_is_major_syncing",
                "Whether the node is far behind and catching up",
            ),
        }
    }

    /// Makes a new node verify the changes of voter set and fetch a recent state, instead of every block.
    #[must_use]
    pub fn with_warp(self) -> Self {
        Self { mode: Mode::WarpIfNew, ..self }
    }

    fn warp(&mut self, ctx: &mut Context<Self>) {
        let (Mode::Warp(_, 0), Some(goal)) =
            (&self.mode, self.peers.median(|status| status.finalized.number))
        else {
            return;
        };
        if goal < MIN_WARP_BLOCKS {
            self.mode = Mode::Blocks;
            return;
        }
        let Some(peer) = self.peers.justifier(&self.ours, false, self.edges.clock.uptime()) else { return };
        let Mode::Warp(warp, _) = std::mem::replace(&mut self.mode, Mode::Warping) else { return };
        ctx.detach(warp.turn(peer, goal - MIN_WARP_BLOCKS / 2), move |sync, turn, ctx| match turn {
            Turn::Continue(warp, useful) => {
                sync.peers.settle(peer, useful, sync.edges.clock.uptime());
                sync.mode = Mode::Warp(warp, 0);
                sync.warp(ctx);
            }
            Turn::Over => {
                sync.mode = Mode::Blocks;
                sync.refresh(ctx);
            }
        });
    }

    fn notify(&self, audience: Audience, notice: Notice) {
        self.fetcher.buses.network.send(NetworkMessage::Notify(audience, notice));
    }

    fn is_beside_our_finality(&self, block: BlockId) -> bool {
        let ours = || self.blocks.final_hash(block.number).ok().flatten();
        // A peer that has only just started reports no block at all.
        block.number > 0 && block != self.ours.finalized && ours().is_some_and(|hash| hash != block.hash)
    }

    fn on_tick(&mut self, ctx: &mut Context<Self>) {
        self.tick.ring_within(self.fetcher.slot_duration / 2, ctx);
        self.ticks_since_status += 1;
        self.target.set(
            self.peers.median(|status| status.best.number).unwrap_or(0).max(self.ours.best.number).into(),
        );
        let now = self.edges.clock.uptime();
        if let Mode::Warp(_, ticks) = &mut self.mode
            && self.peers.median(|_| 0).is_some()
        {
            *ticks = ticks.saturating_sub(1);
        }
        self.warp(ctx);
        if !matches!(self.mode, Mode::Blocks) {
            self.set_catching_up(true);
        } else if self.catching_up_until.is_some_and(|until| until <= now) {
            self.set_catching_up(false);
        }
        let justifier = self.peers.justifier(&self.ours, false, now);
        let lagged = std::mem::replace(&mut self.lagging_at, justifier.map(|_| self.ours.finalized));
        if let Some(peer) = justifier.filter(|_| lagged == self.lagging_at) {
            self.justify(peer, ctx);
        }
        self.refresh(ctx);
    }

    /// Reads where our chain stands, tells peers if that is news, and fetches what is missing.
    fn refresh(&mut self, ctx: &mut Context<Self>) {
        let position = self.fetcher.buses.chain.ask(self.fetcher.slot_duration, ChainMessage::Position);
        ctx.detach(position, |sync, position, ctx| {
            let Ok(position) = position else { return };
            let before = std::mem::replace(&mut sync.ours, position.status);
            // Finality alone is not worth a message to every peer: it goes out with the next block.
            if (before.best, before.set) != (sync.ours.best, sync.ours.set)
                || sync.ticks_since_status >= TICKS_PER_REPEAT
            {
                sync.ticks_since_status = 0;
                sync.notify(Audience::Everyone, Notice::ChainStatus(sync.ours));
            }
            sync.fetch(ctx);
        });
    }

    fn fetch(&mut self, ctx: &mut Context<Self>) {
        if !matches!(self.mode, Mode::Blocks) {
            return;
        }
        let now = self.edges.clock.uptime();
        let lacks = |block: &BlockId| {
            !self.pushed.contains_key(&block.hash) && self.blocks.header(&block.hash) == Ok(None)
        };
        while let Some(download) = self.peers.next_download(&self.ours, now, lacks) {
            let (peer, head) = (download.peer, download.head);
            ctx.detach(self.fetcher.clone().blocks(download), move |sync, reached, ctx| {
                sync.peers.finish_download(peer, reached.map(|(block, _)| block), sync.edges.clock.uptime());
                // Only valid blocks beyond our best count, so that no peer can talk us out of authoring.
                if let Some((block, count)) =
                    reached.filter(|(block, _)| block.number >= sync.ours.best.number)
                {
                    sync.set_catching_up(block != head && count > FAR_AHEAD_BLOCKS as usize);
                }
                sync.refresh(ctx);
            });
        }
        // The set that a peer has left behind sends no more votes, so there is no point in waiting for them.
        if let Some(peer) = self.peers.justifier(&self.ours, true, now) {
            self.justify(peer, ctx);
        }
    }

    fn justify(&mut self, peer: PeerId, ctx: &mut Context<Self>) {
        if self.catching_up_until.is_some() || std::mem::replace(&mut self.justifying, true) {
            return;
        }
        let set = self.ours.set;
        let justified = self.fetcher.clone().justification(peer, set, self.ours.finalized);
        ctx.detach(justified, move |sync, justified, ctx| {
            sync.justifying = false;
            sync.peers.settle(peer, matches!(justified, Justified::Imported), sync.edges.clock.uptime());
            if let Justified::Needs(justification) = justified {
                sync.peers.want(peer, justification.target);
                sync.early.truncate(MAX_EARLY_JUSTIFICATIONS - 1);
                sync.early.insert(0, (peer, set, *justification));
            }
            sync.refresh(ctx);
        });
    }

    /// Imports the justifications that waited for `block`.
    fn justify_arrived(&mut self, block: BlockId, ctx: &mut Context<Self>) {
        for (peer, set, justification) in self.early.extract_if(.., |(.., early)| early.target == block) {
            ctx.detach(self.fetcher.clone().apply(peer, set, justification), move |sync, justified, _| {
                sync.peers.settle(peer, matches!(justified, Justified::Imported), sync.edges.clock.uptime());
            });
        }
    }

    fn set_catching_up(&mut self, catching_up: bool) {
        let until = catching_up.then(|| self.edges.clock.uptime() + self.fetcher.slot_duration * 2);
        if std::mem::replace(&mut self.catching_up_until, until).is_some() != catching_up {
            self.major_syncing.set(catching_up.into());
            self.fetcher.buses.author.send(AuthorMessage::CatchingUp(catching_up));
        }
    }

    fn on_pushed_block(&mut self, peer: PeerId, block: Arc<Block>, ctx: &mut Context<Self>) {
        let id = block.header.id();
        let from_peer = self.pushed.values().filter(|sender| **sender == peer).count();
        if self.pushed.len() >= MAX_PUSHED_BLOCKS
            || from_peer >= MAX_PUSHED_BLOCKS_PER_PEER
            || self.pushed.contains_key(&id.hash)
        {
            return;
        }
        self.pushed.insert(id.hash, peer);
        let fetcher = self.fetcher.clone();
        let parent = BlockId { hash: block.header.parent_hash, number: id.number.saturating_sub(1) };
        let imported = async move { fetcher.import(peer, block, BlockOrigin::Announced).await };
        ctx.detach(imported, move |sync, imported, ctx| {
            sync.pushed.remove(&id.hash);
            if imported == Err(ImportError::UnknownParent) {
                sync.peers.want(peer, parent);
            }
            sync.fetch(ctx);
        });
    }
}

impl Actor for ChainSync {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        // After a restart of this subsystem alone, the author may still be waiting for it.
        self.fetcher.buses.author.send(AuthorMessage::CatchingUp(false));
        self.on_tick(ctx);
    }
}

impl Handler<SyncMessage> for ChainSync {
    type Result = ();

    fn handle(&mut self, message: SyncMessage, ctx: &mut Context<Self>) {
        match message {
            SyncMessage::PeerConnected(peer) => {
                self.notify(Audience::Only(vec![Recipient::Peer(peer)]), Notice::ChainStatus(self.ours));
            }
            SyncMessage::PeerDisconnected(peer) => self.peers.remove(&peer),
            SyncMessage::Status(Received { peer, message: status }) => {
                self.peers.set_status(peer, status);
                if self.is_beside_our_finality(status.finalized) {
                    self.fetcher.buses.accountability.send(AccountabilityMessage::Diverged(peer));
                }
                if status.best != self.ours.best || status.set != self.ours.set {
                    self.fetch(ctx);
                }
            }
            SyncMessage::Block(Received { peer, message: block }) if matches!(self.mode, Mode::Blocks) => {
                self.on_pushed_block(peer, block, ctx)
            }
            SyncMessage::Authored(block) if block.encoded_size() <= MAX_NOTICE_PAYLOAD_BYTES => {
                self.notify(Audience::Everyone, Notice::Block(block));
            }
            SyncMessage::Fetch { block, from } | SyncMessage::FetchVoted { block, from, .. } => {
                self.peers.want(from, block);
                self.fetch(ctx);
            }
            _ => {}
        }
    }
}

impl Handler<Signal> for ChainSync {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        if let Signal::BlockFinalized(update) = &signal {
            if matches!(self.mode, Mode::WarpIfNew) {
                let warp = Box::new(Warp::new(self.fetcher.clone(), (*update.voters).clone(), &self.edges));
                self.mode =
                    if update.block.number == 0 { Mode::Warp(warp, TICKS_BEFORE_WARP) } else { Mode::Blocks };
            }
            self.early.retain(|(.., early)| early.target.number > update.block.number);
        }
        match signal {
            Signal::ActiveLeaves(update) => {
                self.justify_arrived(update.block.id, ctx);
                if update.activated {
                    self.refresh(ctx);
                }
            }
            Signal::BlockFinalized(update) if update.voters.id == self.ours.set => {
                self.ours.finalized = update.block
            }
            Signal::BlockFinalized(_) => self.refresh(ctx),
            _ => {}
        }
    }
}
