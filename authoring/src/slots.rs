//! An author that tries each slot once. The signing record is synced before a block is sealed.

use crate::{Buses, Proposer};
use actix::{Actor, Context, Handler};
use baton_messages::{AuthorMessage, AuthoringBase, Signal};
use baton_orchestrator::{Alarm, Detach, Edges};
use baton_primitives::{
    Block, DigestItem, EngineId, Slot, authoring,
    babe::Epoch,
    crypto::{Keystore, sr25519::Pair},
};
use baton_store::{Duty, Refusal};
use prometheus::IntCounter;
use std::{marker::PhantomData, sync::Arc, time::Duration};

/// Says who may author in a slot.
pub trait SlotRule: Unpin + 'static {
    const ENGINE: EngineId;

    /// The pre-runtime digest with which a key of ours can claim `slot`, and that key.
    fn claim(epoch: &Epoch, slot: Slot, keystore: &Keystore) -> Option<(DigestItem, Arc<Pair>)>;
}

pub struct SlotAuthor<Rule: SlotRule> {
    slot_duration: Duration,
    proposer: Proposer,
    edges: Edges,
    alarm: Alarm<Self>,
    /// No slot up to this one is tried again, even if the clock steps back.
    last_slot: Slot,
    catching_up: bool,
    claimed: IntCounter,
    rule: PhantomData<Rule>,
}

impl<Rule: SlotRule> SlotAuthor<Rule> {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            proposer: Proposer::new(slot_duration, buses, edges),
            edges: edges.clone(),
            alarm: Alarm::new(&edges.clock, Self::on_alarm),
            last_slot: Slot::at(edges.clock.now(), slot_duration),
            catching_up: false,
            claimed: edges
                .metrics
                .counter("baton_slots_claimed_total", "Slots in which we were entitled to author"),
            rule: PhantomData,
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
        ctx.detach(self.proposer.clone().base(slot), move |author, base, ctx| {
            if let Some(base) = base {
                author.try_slot(slot, base, ctx);
            }
        });
    }

    fn try_slot(&mut self, slot: Slot, base: AuthoringBase, ctx: &mut Context<Self>) {
        let Some((pre_digest, pair)) = Rule::claim(&base.epoch, slot, &self.edges.keystore) else { return };
        self.claimed.inc();
        if self.catching_up || self.edges.record.may_sign().is_err() {
            return;
        }
        let block = self.proposer.clone().propose(base.parent, pre_digest, slot.start(self.slot_duration));
        ctx.detach(block, move |author, block, ctx| match block {
            Ok(block) => author.seal(block, slot, &pair, ctx),
            Err(error) => tracing::warn!(%slot, "Skipping our slot, as no block can be built: {error}"),
        });
    }

    fn seal(&mut self, mut block: Block, slot: Slot, pair: &Pair, ctx: &mut Context<Self>) {
        match self.edges.record.authorize(pair.public().0, Duty::Block { slot }, block.header.hash().as_ref())
        {
            Ok(()) => {}
            Err(refusal @ Refusal::Disk(_)) => return self.edges.fatal.raise(refusal),
            Err(refusal) => return tracing::warn!(%slot, "Not sealing a block: {refusal}"),
        }
        authoring::seal(&mut block.header, Rule::ENGINE, pair);
        ctx.detach(self.proposer.clone().publish(block), |_, (), _| {});
    }
}

impl<Rule: SlotRule> Actor for SlotAuthor<Rule> {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.on_alarm(ctx);
    }
}

impl<Rule: SlotRule> Handler<AuthorMessage> for SlotAuthor<Rule> {
    type Result = ();

    fn handle(&mut self, message: AuthorMessage, _: &mut Context<Self>) {
        if let AuthorMessage::CatchingUp(catching_up) = message {
            self.catching_up = catching_up;
        }
    }
}

impl<Rule: SlotRule> Handler<Signal> for SlotAuthor<Rule> {
    type Result = ();

    fn handle(&mut self, _: Signal, _: &mut Context<Self>) {}
}
