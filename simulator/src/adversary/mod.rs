//! One mind behind up to f validators and any number of strangers.
//!
//! A faulty validator is an ordinary node whose link leads through the mind, so it follows the chain and does its
//! duties wherever no move says otherwise. A stranger is no node at all, just a link. The mind has the faulty
//! validators' keys, sees what every node imports and says, and is not cut off by partitions. It has no honest key, and
//! cannot touch a link between honest nodes.
//!
//! Each move is made in [`spells`], which begin at random or on an occasion such as a restart, and last while
//! they hurt.

mod answers;
mod blocks;
mod candidates;
mod claims;
mod disputes;
mod forge;
mod impersonation;
mod puppets;
mod spells;
mod stage;
mod strangers;
mod talk;
mod votes;

use crate::{
    Adversary, Move, Network,
    edges::{Sighting, Wiretap},
};
use answers::Answers;
use baton_messages::wire::{Gossip, Statement};
use baton_orchestrator::Changes;
use blocks::Blocks;
use candidates::Ambush;
use claims::Claims;
use futures::{StreamExt, channel::mpsc::UnboundedReceiver};
use impersonation::Impersonator;
use puppets::Orders;
use spells::{Lookout, Spell, Spells, TICKS_PER_SLOT, Tick};
use stage::Stage;
use strangers::Strangers;
use talk::Talk;
use votes::Votes;

pub(crate) struct Mind<'a> {
    stage: Stage<'a>,
    sightings: UnboundedReceiver<Sighting>,
    lookout: Lookout,
    spells: Spells,
    orders: Orders,
    strangers: Strangers,
    talk: Talk,
    claims: Claims,
    answers: Answers,
    votes: Votes,
    blocks: Blocks,
    ambush: Ambush,
    impersonator: Impersonator,
}

impl<'a> Mind<'a> {
    /// Takes over the adversary's validators, which must not have started yet, and adds its strangers.
    pub(crate) fn enlist(network: &'a Network, plan: &'a Adversary, seed: u64) -> Self {
        let ((tap, sightings), orders) = (Wiretap::new(), Orders::default());
        network.monitor.lock().onlooker = Some(tap.clone());
        let mut stage = Stage::new(network, plan, tap.clone(), seed);
        for &node in &plan.validators {
            let changes: Changes = puppets::changes(node, plan, &orders, &tap, &network.chain.coder);
            network.subvert(node, changes, tap.clone());
            network.set_node_key(node, strangers::node_key(&mut stage));
        }
        let moves: Vec<_> = plan.moves.iter().map(Move::to_string).collect();
        let Adversary { validators, strangers, .. } = plan;
        network.note(format!(
            "the adversary has validators {validators:?} and {strangers} strangers: {}",
            moves.join(", ")
        ));
        Self {
            strangers: Strangers::new(&mut stage),
            spells: Spells::new(&mut stage, seed),
            lookout: Lookout::default(),
            talk: Talk::default(),
            claims: Claims::default(),
            answers: Answers::default(),
            votes: Votes::default(),
            blocks: Blocks::default(),
            ambush: Ambush::default(),
            impersonator: Impersonator::default(),
            stage,
            sightings,
            orders,
        }
    }

    /// Never returns.
    pub(crate) async fn play(mut self) {
        let tick_duration = self.stage.network.chain.slot_duration / TICKS_PER_SLOT;
        loop {
            let now = self.stage.network.trace.elapsed();
            // The last tick of a slot comes shortly before the next block.
            let count = (now.div_duration_f64(tick_duration) + 0.31).floor();
            let due = tokio::time::Instant::now() + tick_duration.mul_f64(count + 0.7).saturating_sub(now);
            while let Ok(Some(sighting)) = tokio::time::timeout_at(due, self.sightings.next()).await {
                self.react(sighting);
            }
            self.tick(Tick::new(count as u64));
        }
    }

    fn react(&mut self, sighting: Sighting) {
        let Self { stage, spells, .. } = self;
        match sighting {
            Sighting::Block(block) => {
                self.lookout.see(&block);
                candidates::greet(stage, spells, &block);
            }
            Sighting::Gossip(node, gossip) => {
                match &gossip {
                    Gossip::Vote(vote) => self.votes.hear(stage, spells, &self.blocks, node, vote),
                    Gossip::Statement(signed) => {
                        if let Statement::Seconded(receipt) = &signed.statement {
                            self.ambush.second_twice(stage, spells, signed, receipt);
                        }
                    }
                    _ => {}
                }
                self.impersonator.hear(stage, spells, &gossip);
                self.talk.remember_gossip(gossip);
            }
            Sighting::Notice(notice) => {
                self.claims.hear(&notice);
                self.talk.remember_notice(notice);
            }
            Sighting::Building(request) => self.blocks.remember(*request),
            Sighting::Said(mut said) => {
                let Some(to) = stage.honest_node(said.to) else { return stage.deliver(said) };
                self.claims.distort(stage, spells, &mut said);
                if let Some(slot) = self.blocks.exchange(stage, spells, to, &mut said)
                    && self.ambush.withholds(stage, spells, slot)
                {
                    self.talk.hold(stage);
                }
                self.talk.pass(stage, spells, to, said);
            }
            Sighting::Asked(question) => self.answers.give(stage, spells, self.talk.is_holding(), question),
        }
    }

    fn tick(&mut self, tick: Tick) {
        let occasions = self.lookout.occasions(&self.stage);
        let hurts = self.lookout.sees_harm(&self.stage, tick);
        self.spells.advance(&self.stage, tick, &occasions, hurts);
        if tick.is_last() {
            let Self { stage, spells, .. } = self;
            puppets::revive(stage);
            self.strangers.dial(stage);
            self.claims.announce(stage, spells);
            self.talk.consider_release(stage);
            self.orders.set(spells, self.ambush.opens(stage, spells));
        }
        for (kind, spell) in self.spells.take_due(tick) {
            self.act(kind, &spell);
        }
    }

    /// The moves that are no reaction to anything.
    fn act(&mut self, kind: Move, spell: &Spell) {
        let stage = &mut self.stage;
        match kind {
            Move::Repeat => self.talk.repeat(stage, spell),
            Move::OldBlocks => _ = self.blocks.revisit(stage, spell),
            Move::PrivateFork => _ = self.blocks.fork(stage, spell),
            Move::BadBlocks => _ = blocks::spoil(stage, spell),
            Move::EarlyHeaders => blocks::push_unsigned(stage, spell),
            Move::FalseDisputes => disputes::raise(stage, spell),
            Move::Reconnect => self.strangers.reconnect(stage, spell),
            _ => {}
        }
    }
}
