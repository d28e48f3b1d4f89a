use crate::proposal::propose;
use actix::{Actor, Context, Handler};
use baton_messages::{
    AuthorMessage, AuthoringBase, AvailabilityDistributionMessage, BackingMessage, BlockOrigin, ChainMessage,
    DisputeMessage, PoolMessage, Signal, SyncMessage,
};
use baton_orchestrator::{Alarm, Detach, Edges, Sender};
use baton_primitives::{Block, Slot, babe, crypto::sr25519::Pair};
use baton_store::{Duty, Refusal};
use prometheus::{Histogram, IntCounter};
use std::{sync::Arc, time::Duration};

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub chain: Sender<ChainMessage>,
    pub sync: Sender<SyncMessage>,
    pub backing: Sender<BackingMessage>,
    pub availability: Sender<AvailabilityDistributionMessage>,
    pub disputes: Sender<DisputeMessage>,
    pub pool: Sender<PoolMessage>,
}

pub struct BabeAuthor {
    slot_duration: Duration,
    buses: Buses,
    edges: Edges,
    alarm: Alarm<Self>,
    /// No slot up to this one is tried again, even if the clock steps back.
    last_slot: Slot,
    catching_up: bool,
    claimed: IntCounter,
    authored: IntCounter,
    build_time: Histogram,
}

impl BabeAuthor {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            buses,
            edges: edges.clone(),
            alarm: Alarm::new(&edges.clock, Self::on_alarm),
            last_slot: Slot::at(edges.clock.now(), slot_duration),
            catching_up: false,
            claimed: edges
                .metrics
                .counter("baton_babe_slots_claimed_total", "Slots in which we were entitled to author"),
            authored: edges.metrics.counter("baton_babe_blocks_authored_total", "Blocks that we authored"),
            build_time: edges
                .metrics
                .timer("substrate_proposer_block_constructed", "Seconds to gather and build a block"),
        }
    }

    fn on_alarm(&mut self, ctx: &mut Context<Self>) {
        let now = self.edges.clock.now();
        let slot = Slot::at(now, self.slot_duration);
        self.alarm.ring_within(slot.next().start(self.slot_duration).since(now), ctx);
        if slot <= self.last_slot {
            return;
        }
        self.last_slot = slot;
        let base =
            self.buses.chain.ask(self.slot_duration / 2, |reply| ChainMessage::AuthoringBase { slot, reply });
        ctx.detach(base, move |author, base, ctx| {
            if let Ok(base) = base {
                author.try_slot(slot, base, ctx);
            }
        });
    }

    fn try_slot(&mut self, slot: Slot, base: AuthoringBase, ctx: &mut Context<Self>) {
        let Some((claim, pair)) = base.epoch.claim(slot, &self.edges.keystore) else { return };
        self.claimed.inc();
        if self.catching_up || self.edges.record.may_sign().is_err() {
            return;
        }
        let (buses, slot_duration, started) =
            (self.buses.clone(), self.slot_duration, self.edges.clock.uptime());
        let block = async move { propose(buses, base.parent, &claim, slot_duration).await };
        ctx.detach(block, move |author, block, ctx| match block {
            Ok(block) => {
                author.build_time.observe(author.edges.clock.uptime().saturating_sub(started).as_secs_f64());
                author.publish(block, slot, &pair, ctx);
            }
            Err(error) => tracing::warn!(%slot, "Skipping our slot, as no block can be built: {error}"),
        });
    }

    fn publish(&mut self, mut block: Block, slot: Slot, pair: &Pair, ctx: &mut Context<Self>) {
        match self.edges.record.authorize(pair.public().0, Duty::Block { slot }, block.header.hash().as_ref())
        {
            Ok(()) => {}
            Err(refusal @ Refusal::Disk(_)) => return self.edges.fatal.raise(refusal),
            Err(refusal) => return tracing::warn!(%slot, "Not sealing a block: {refusal}"),
        }
        babe::seal(&mut block.header, pair);
        let (id, block) = (block.header.id(), Arc::new(block));
        tracing::info!(block = %id, %slot, "Authored");
        self.authored.inc();
        self.buses.sync.send(SyncMessage::Authored(block.clone()));
        let origin = BlockOrigin::Authored;
        let imported =
            self.buses.chain.ask(self.slot_duration, |reply| ChainMessage::Import { block, origin, reply });
        ctx.detach(imported, move |_, imported, _| {
            if let Ok(Err(error)) = imported {
                tracing::warn!(block = %id, "Cannot import our own block: {error}");
            }
        });
    }
}

impl Actor for BabeAuthor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.on_alarm(ctx);
    }
}

impl Handler<AuthorMessage> for BabeAuthor {
    type Result = ();

    fn handle(&mut self, message: AuthorMessage, _: &mut Context<Self>) {
        if let AuthorMessage::CatchingUp(catching_up) = message {
            self.catching_up = catching_up;
        }
    }
}

impl Handler<Signal> for BabeAuthor {
    type Result = ();

    fn handle(&mut self, _: Signal, _: &mut Context<Self>) {}
}
