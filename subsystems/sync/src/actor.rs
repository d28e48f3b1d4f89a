use crate::{
    backlog::Backlog,
    download::{Batch, Fetcher, Justified},
    gains::Gains,
    pace::LongTurns,
    planner::{Download, Planner},
    turns::{self, Outcome},
    warp::{Turn, Warp},
    wishes::{self, Wisher},
};
use actix::{Actor, Context, Handler};
use baton_messages::{
    AccountabilityMessage, Audience, AuthorMessage, ChainMessage, NetworkMessage, PeerId, PeerInfo, Received,
    Recipient, Signal, SyncMessage,
    wire::{ChainStatus, MAX_NOTICE_PAYLOAD_BYTES, Notice},
};
use baton_orchestrator::{Alarm, Detach, Edges, Sender};
use baton_primitives::{
    Block, BlockId,
    grandpa::{Justification, SetId},
};
use baton_store::Blocks;
use parity_scale_codec::Encode;
use prometheus::IntGauge;
use rand_chacha::ChaCha20Rng;
use std::{sync::Arc, time::Duration};

/// At one a tick, enough for a block that waits as long for its slot as the chain allows.
const MAX_EARLY_JUSTIFICATIONS: usize = 20;
/// A status that has not changed is sent again after this many ticks, in case it was lost.
const TICKS_PER_REPEAT: u32 = 4;
/// The bridge is asked who the authorities are after this many ticks, and at each tick soon after a peer connects.
const TICKS_PER_ROLL_CALL: u32 = 8;
const PLANS_PER_SLOT_FOR_GUESTS: u32 = 60;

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
    edges: Edges,
    rng: ChaCha20Rng,
    planner: Planner,
    backlog: Backlog,
    gains: Gains,
    long_downloads: LongTurns,
    long_wishes: LongTurns,
    ticks_since_status: u32,
    ticks_since_connection: u32,
    is_calling_roll: bool,
    is_bootnode: Box<dyn Fn(&PeerInfo) -> bool + Send + Sync>,
    /// Justifications that came before their blocks, newest first. If our imports trail the network, as they do
    /// with a slow clock, every justification does.
    early: Vec<(PeerId, SetId, Justification)>,
    /// Our finalized block when a peer was last seen ahead of it. Our own voter gets one tick to close the gap.
    lagging_at: Option<BlockId>,
    /// What the author was last told.
    is_catching_up: bool,
    tick: Alarm<Self>,
    deadline: Alarm<Self>,
    target: IntGauge,
    major_syncing: IntGauge,
}

impl ChainSync {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        let height = edges.metrics.gauges("substrate_block_height", "Block height", &["status"]);
        let blocks = Blocks::new(&edges.disk);
        let best = blocks.best().ok().flatten().unwrap_or_default().number;
        Self {
            backlog: Backlog::new(slot_duration, best),
            gains: Gains::new(best),
            long_downloads: LongTurns::new(turns::PLACES_FOR_AUTHORITIES),
            long_wishes: LongTurns::new(wishes::PLACES_FOR_AUTHORITIES),
            fetcher: Fetcher { buses, slot_duration, clock: edges.clock.clone(), blocks },
            edges: edges.clone(),
            rng: edges.rng(),
            mode: Mode::Blocks,
            planner: Planner::new(slot_duration),
            ticks_since_status: 0,
            ticks_since_connection: 0,
            is_calling_roll: false,
            is_bootnode: Box::new(|_| false),
            early: Vec::new(),
            lagging_at: None,
            is_catching_up: false,
            tick: Alarm::new(&edges.clock, Self::on_tick),
            deadline: Alarm::new(&edges.clock, Self::fetch),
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

    /// Lets these peers take their turns among the authorities, where strangers cannot crowd them out.
    #[must_use]
    pub fn with_bootnodes(self, is_bootnode: impl Fn(&PeerInfo) -> bool + Send + Sync + 'static) -> Self {
        Self { is_bootnode: Box::new(is_bootnode), ..self }
    }

    fn now(&self) -> Duration {
        self.edges.clock.uptime()
    }

    fn warp(&mut self, ctx: &mut Context<Self>) {
        let (now, highest) = (self.now(), self.planner.highest_claimed_finality());
        let (Mode::Warp(warp, 0), Some(highest)) = (&mut self.mode, highest) else { return };
        let deniers = self.planner.peers.authorities_that(|status| status.finalized.number < MIN_WARP_BLOCKS);
        if highest < MIN_WARP_BLOCKS || warp.is_refuted_by(deniers) {
            self.mode = Mode::Blocks;
            return;
        }
        let claimants = self.planner.peers_ahead().collect();
        warp.keep_hearing(&claimants);
        let Some(peer) = self.planner.next_warp_peer(now, |peer| warp.would_ask(peer)) else { return };
        let Mode::Warp(warp, _) = std::mem::replace(&mut self.mode, Mode::Warping) else { return };
        ctx.detach(warp.turn(peer, claimants), move |sync, turn, ctx| match turn {
            Turn::Continue(warp, useful) => {
                let outcome = if useful { Outcome::Delivered } else { Outcome::Useless };
                sync.planner.finish_warp_turn(&peer, outcome, sync.now());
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
        let ours = || self.fetcher.blocks.final_hash(block.number).ok().flatten();
        // A peer that has only just started reports no block at all.
        block.number > 0
            && block != self.planner.ours.finalized
            && ours().is_some_and(|hash| hash != block.hash)
    }

    fn on_tick(&mut self, ctx: &mut Context<Self>) {
        self.tick.ring_within(self.fetcher.slot_duration / 2, ctx);
        self.ticks_since_status += 1;
        // A peer proves that it is an authority a little after it has connected.
        if self.ticks_since_connection < 2 || self.ticks_since_connection.is_multiple_of(TICKS_PER_ROLL_CALL)
        {
            self.call_roll(ctx);
        }
        self.ticks_since_connection = self.ticks_since_connection.wrapping_add(1);
        let (ours, claimed) = (self.planner.ours, self.planner.peers.median(|status| status.best.number));
        self.target.set(claimed.unwrap_or(0).max(ours.best.number).into());
        if let (Mode::Warp(_, ticks), Some(_)) = (&mut self.mode, claimed) {
            *ticks = ticks.saturating_sub(1);
        }
        self.warp(ctx);
        self.tell_author();
        self.planner.forget_wishes(self.now(), |block| self.fetcher.is_stored(block));
        let lagged =
            std::mem::replace(&mut self.lagging_at, self.planner.finality_lags().then_some(ours.finalized));
        if lagged.is_some() && lagged == self.lagging_at {
            self.justify(false, ctx);
        }
        self.refresh(ctx);
    }

    fn call_roll(&mut self, ctx: &mut Context<Self>) {
        if std::mem::replace(&mut self.is_calling_roll, true) {
            return;
        }
        ctx.detach(
            self.fetcher.buses.network.ask(self.fetcher.slot_duration, NetworkMessage::Peers),
            |sync, peers, _| {
                sync.is_calling_roll = false;
                if let Ok(peers) = peers {
                    sync.planner.peers.authorities =
                        peers.iter().filter(|it| it.authority.is_some()).map(|it| it.peer).collect();
                    sync.planner.peers.bootnodes =
                        peers.iter().filter(|it| (sync.is_bootnode)(it)).map(|it| it.peer).collect();
                }
            },
        );
    }

    /// Reads where our chain stands, tells peers if that is news, and fetches what is missing.
    fn refresh(&mut self, ctx: &mut Context<Self>) {
        let position = self.fetcher.buses.chain.ask(self.fetcher.slot_duration, ChainMessage::Position);
        ctx.detach(position, |sync, position, ctx| {
            let Ok(ours) = position.map(|position| position.status) else { return };
            let before = std::mem::replace(&mut sync.planner.ours, ours);
            sync.planner.downloads.note_gains(sync.gains.on_best(ours.best));
            // Finality alone is not worth a message to every peer: it goes out with the next block.
            if (before.best, before.set) != (ours.best, ours.set)
                || sync.ticks_since_status >= TICKS_PER_REPEAT
            {
                sync.ticks_since_status = 0;
                sync.notify(Audience::Everyone, Notice::ChainStatus(ours));
            }
            sync.fetch(ctx);
        });
    }

    /// Planning looks at every peer, so a flood from guests must not cause it for each message.
    fn fetch_after_news_from(&mut self, peer: PeerId, ctx: &mut Context<Self>) {
        if self.planner.peers.ranks_as_authority(&peer) {
            self.fetch(ctx);
        } else {
            self.deadline.ring_within(self.fetcher.slot_duration / PLANS_PER_SLOT_FOR_GUESTS, ctx);
        }
    }

    /// Starts every request that is due.
    fn fetch(&mut self, ctx: &mut Context<Self>) {
        if !matches!(self.mode, Mode::Blocks) {
            return;
        }
        let now = self.now();
        while let Some(download) = self.planner.next_download(now, |block| self.fetcher.is_stored(block)) {
            self.download(download, ctx);
        }
        // While the chain is coming in anyway, a wish would fetch the same batches a second time.
        while !self.is_catching_up
            && let Some((peer, voted)) =
                self.planner.next_wish(now, |it| self.fetcher.is_stored(it), &mut self.rng)
        {
            let room = self.long_wishes.room(self.planner.peers.ranks_as_authority(&peer));
            ctx.detach(self.fetcher.clone().pursue(peer, voted, room), move |sync, batch, ctx| {
                sync.planner.wishes.finish(&peer);
                sync.after_batch(peer, batch, ctx);
            });
        }
        // The set that a peer has left behind sends no more votes, so there is no point in waiting for them.
        self.justify(true, ctx);
        if let Some(deadline) = self.planner.next_deadline(now) {
            self.deadline.ring_within(deadline - now, ctx);
        }
    }

    fn download(&mut self, download: Download, ctx: &mut Context<Self>) {
        let peer = download.peer;
        let room = self.long_downloads.room(self.planner.peers.ranks_as_authority(&peer));
        let finish = move |sync: &mut Self, batch: Batch, ctx: &mut Context<Self>| {
            sync.planner.finish_download(download, batch.got, sync.now());
            sync.after_batch(peer, batch, ctx);
        };
        ctx.detach(self.fetcher.clone().request(download), move |sync, batch, ctx| {
            sync.planner.downloads.answered(&peer, sync.now());
            ctx.detach(sync.fetcher.clone().absorb(peer, batch), move |sync, batch, ctx| {
                if !batch.is_barred {
                    return finish(sync, batch, ctx);
                }
                sync.planner.downloads.open_to_rivals(&peer, sync.now());
                ctx.detach(sync.fetcher.clone().plead(download, batch, room), finish);
            });
        });
    }

    fn after_batch(&mut self, peer: PeerId, batch: Batch, ctx: &mut Context<Self>) {
        batch.early.into_iter().for_each(|block| self.on_pushed_block(peer, block, ctx));
        if batch.got.has_news { self.refresh(ctx) } else { self.fetch(ctx) }
    }

    fn justify(&mut self, only_later_sets: bool, ctx: &mut Context<Self>) {
        // Authorities come first, so with one request at a time a faulty one could take every turn.
        while !self.is_catching_up
            && let Some(peer) = self.planner.next_justifier(only_later_sets, self.now())
        {
            self.ask_for_justification(peer, ctx);
        }
    }

    fn ask_for_justification(&self, peer: PeerId, ctx: &mut Context<Self>) {
        let ChainStatus { set, finalized, .. } = self.planner.ours;
        ctx.detach(self.fetcher.clone().justification(peer, set, finalized), move |sync, justified, ctx| {
            let now = sync.now();
            let outcome =
                if matches!(justified, Justified::Imported) { Outcome::Delivered } else { Outcome::Useless };
            sync.planner.justifications.answered(&peer, now);
            sync.planner.justifications.finish(&peer, outcome, now);
            if let Justified::Needs(justification) = justified {
                sync.planner.wish(Wisher::Justification, justification.target, peer, now);
                sync.early.retain(|(.., early)| early.target != justification.target);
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
                if matches!(justified, Justified::Imported) {
                    sync.planner.justifications.credit(&peer);
                }
            });
        }
    }

    fn tell_author(&mut self) {
        let is_catching_up = !matches!(self.mode, Mode::Blocks) || self.backlog.is_catching_up(self.now());
        if std::mem::replace(&mut self.is_catching_up, is_catching_up) != is_catching_up {
            self.major_syncing.set(is_catching_up.into());
            self.fetcher.buses.author.send(AuthorMessage::CatchingUp(is_catching_up));
        }
    }

    fn on_status(&mut self, peer: PeerId, status: ChainStatus, ctx: &mut Context<Self>) {
        self.planner.set_status(peer, status);
        if self.is_beside_our_finality(status.finalized) {
            self.fetcher.buses.accountability.send(AccountabilityMessage::Diverged(peer));
        }
        if status.best != self.planner.ours.best || status.set != self.planner.ours.set {
            self.fetch_after_news_from(peer, ctx);
        }
    }

    fn on_pushed_block(&mut self, peer: PeerId, block: Arc<Block>, ctx: &mut Context<Self>) {
        let Some(push) = self.planner.begin_push(peer, block.header.hash()) else { return };
        let fetcher = self.fetcher.clone();
        let parent =
            BlockId { hash: block.header.parent_hash, number: block.header.number.saturating_sub(1) };
        ctx.detach(async move { fetcher.import(peer, block).await }, move |sync, imported, ctx| {
            sync.planner.finish_push(push, parent, imported, sync.now());
            sync.fetch_after_news_from(peer, ctx);
        });
    }

    fn on_wish(&mut self, wisher: Wisher, block: BlockId, hint: PeerId, ctx: &mut Context<Self>) {
        self.planner.wish(wisher, block, hint, self.now());
        self.fetch(ctx);
    }
}

impl Actor for ChainSync {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        // After a restart of this subsystem alone, the author may still be waiting for it.
        self.fetcher.buses.author.send(AuthorMessage::CatchingUp(false));
        self.major_syncing.set(0);
        self.on_tick(ctx);
    }
}

impl Handler<SyncMessage> for ChainSync {
    type Result = ();

    fn handle(&mut self, message: SyncMessage, ctx: &mut Context<Self>) {
        match message {
            SyncMessage::PeerConnected(peer) => {
                self.planner.connect(peer);
                self.ticks_since_connection = 0;
                self.call_roll(ctx);
                self.notify(
                    Audience::Only(vec![Recipient::Peer(peer)]),
                    Notice::ChainStatus(self.planner.ours),
                );
            }
            SyncMessage::PeerDisconnected(peer) => self.planner.disconnect(&peer),
            SyncMessage::Status(Received { peer, message }) => self.on_status(peer, message, ctx),
            SyncMessage::Block(Received { peer, message: block }) if matches!(self.mode, Mode::Blocks) => {
                self.on_pushed_block(peer, block, ctx)
            }
            SyncMessage::Authored(block) if block.encoded_size() <= MAX_NOTICE_PAYLOAD_BYTES => {
                self.notify(Audience::Everyone, Notice::Block(block));
            }
            SyncMessage::Fetch { block, from } => self.on_wish(Wisher::UnnamedVoter, block, from, ctx),
            SyncMessage::FetchVoted { block, from, voter } => {
                self.on_wish(Wisher::Voter(voter), block, from, ctx)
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
            self.gains.on_finalized(update.block);
            self.early.retain(|(.., early)| early.target.number > update.block.number);
        }
        match signal {
            Signal::ActiveLeaves(update) => {
                let age = self.fetcher.current_slot().0.saturating_sub(update.block.slot.0);
                self.backlog.on_import(update.block.id.number, age, self.now());
                self.planner.downloads.note_gains(self.gains.on_import(update.block.id, update.block.slot));
                self.tell_author();
                self.justify_arrived(update.block.id, ctx);
                if update.activated {
                    self.refresh(ctx);
                }
            }
            Signal::BlockFinalized(update) if update.voters.id == self.planner.ours.set => {
                self.planner.ours.finalized = update.block
            }
            Signal::BlockFinalized(_) => self.refresh(ctx),
            _ => {}
        }
    }
}
