//! Finding what to vote for, and casting the vote.

use crate::{Buses, GrandpaVoter, intake::Intake, voter::Due};
use actix::Context;
use baton_messages::{ApprovalMessage, ChainMessage, DisputeMessage, Holdup, wire::GrandpaVote};
use baton_orchestrator::Detach;
use baton_primitives::{
    BlockId, codec,
    crypto::ed25519::Pair,
    grandpa::{SetId, Vote, VoteKind},
};
use baton_store::{Duty, Refusal};
use parity_scale_codec::Encode;
use std::{sync::Arc, time::Duration};

/// The state of the search for a block to prevote. Its answer is used at once or not at all, so a vote never
/// rests on an old view of the disputes.
#[derive(Default)]
pub(crate) struct Search {
    running: bool,
    /// Something changed since the last search began.
    stale: bool,
    /// The last answer said to wait, before others began to vote.
    unpressed: bool,
    /// Where the last answer ended, for the operator.
    pub(crate) holdup: Option<Holdup>,
}

impl Search {
    pub(crate) fn invalidate(&mut self) {
        self.stale = true;
    }
}

/// How far the chain after a base may be voted for.
struct Votable {
    target: BlockId,
    unapproved: usize,
    disputed: usize,
    holdup: Option<Holdup>,
}

/// A neighbour that does not answer clears nothing.
async fn find_votable(buses: Buses, set: SetId, base: BlockId, patience: Duration) -> Votable {
    let mut chain = buses
        .chain
        .ask(patience, |reply| ChainMessage::VotingChain { set, base, reply })
        .await
        .unwrap_or_default();
    let (known, mut holdup) = (chain.len(), None);
    if !chain.is_empty() {
        let approved = buses
            .approvals
            .ask(patience, |reply| ApprovalMessage::ApprovedPrefix { chain: chain.clone(), reply });
        let approved = approved.await.unwrap_or(0);
        holdup = chain.get(approved).copied().map(Holdup::Unapproved);
        chain.truncate(approved);
    }
    let approved = chain.len();
    if !chain.is_empty() {
        let undisputed = buses
            .disputes
            .ask(patience, |reply| DisputeMessage::UndisputedPrefix { chain: chain.clone(), reply });
        let undisputed = undisputed.await.unwrap_or(0);
        holdup = chain.get(undisputed).copied().map(Holdup::Disputed).or(holdup);
        chain.truncate(undisputed);
    }
    Votable {
        target: chain.last().copied().unwrap_or(base),
        unapproved: known - approved,
        disputed: approved - chain.len(),
        holdup,
    }
}

impl GrandpaVoter {
    /// Something has changed that may give us more to vote for.
    pub(crate) fn reconsider(&mut self, ctx: &mut Context<Self>) {
        self.search.invalidate();
        self.progress(ctx);
    }

    /// Takes every step that is due.
    pub(crate) fn progress(&mut self, ctx: &mut Context<Self>) {
        let now = self.edges.clock.uptime();
        let Some(voter) = &self.voter else { return };
        if voter.has_ended() {
            // There is no time to look for a better block.
            self.cast(VoteKind::Prevote, self.floor(), ctx);
        }
        match self.voter.as_ref().and_then(|voter| voter.precommit_due(now)) {
            Some((ghost, Due::Now)) => self.cast(VoteKind::Precommit, ghost, ctx),
            Some((_, Due::At(time))) => self.alarm.ring_within(time - now, ctx),
            None => {}
        }
        self.commit();
        if let Some(voter) = self.voter.as_mut().filter(|voter| voter.is_over()) {
            voter.enter_after(voter.number, None, now);
            self.begin_round();
        }
        self.propose(ctx);
        self.search_for_prevote(ctx);
    }

    /// The least that our prevote must contain.
    fn floor(&self) -> BlockId {
        self.voter.as_ref().map_or(self.finalized, |voter| voter.prevote_base(self.finalized))
    }

    fn propose(&mut self, ctx: &mut Context<Self>) {
        let voter =
            self.voter.as_ref().filter(|voter| self.edges.keystore.grandpa(&voter.primary()).is_some());
        if let Some(estimate) = voter.and_then(|voter| voter.proposal_due()) {
            self.cast(VoteKind::PrimaryProposal, estimate, ctx);
        }
    }

    fn search_for_prevote(&mut self, ctx: &mut Context<Self>) {
        let (now, base) = (self.edges.clock.uptime(), self.floor());
        let Some(voter) = &mut self.voter else { return };
        let newly_pressed = self.search.unpressed && voter.pressed_since(now).is_some();
        if self.search.running || !(self.search.stale || newly_pressed) {
            return;
        }
        self.search = Search { running: true, stale: false, unpressed: false, ..self.search };
        let (set, round) = (voter.set, voter.number);
        ctx.detach(
            find_votable(self.buses.clone(), set, base, self.slot_duration),
            move |actor, votable, ctx| {
                (actor.search.running, actor.search.holdup) = (false, votable.holdup);
                actor.metrics.approval_lag.set(votable.unapproved as i64);
                actor.metrics.dispute_lag.set(votable.disputed as i64);
                let (now, still_valid) = (actor.edges.clock.uptime(), actor.floor() == base);
                match actor
                    .voter
                    .as_mut()
                    .filter(|voter| still_valid && (voter.set, voter.number) == (set, round))
                {
                    None => actor.search.invalidate(),
                    Some(voter) if voter.is_done(VoteKind::Prevote) => {}
                    Some(voter) => match voter.prevote_due(votable.target, actor.finalized, now) {
                        Due::Now => actor.cast(VoteKind::Prevote, votable.target, ctx),
                        Due::At(time) => {
                            actor.search.unpressed = voter.pressed_since(now).is_none();
                            actor.alarm.ring_within(time - now, ctx);
                        }
                    },
                }
                actor.progress(ctx);
            },
        );
    }

    pub(crate) fn our_key(&self) -> Option<Arc<Pair>> {
        self.voter.as_ref()?.voters.voters().iter().find_map(|(key, _)| self.edges.keystore.grandpa(key))
    }

    /// Casts our vote for a step of the current round, unless we have. A vote that the signing record or the round
    /// already holds is sent again, whatever `target` is.
    pub(crate) fn cast(&mut self, kind: VoteKind, target: BlockId, ctx: &mut Context<Self>) {
        let Some(voter) = self.voter.as_ref().filter(|it| !it.is_done(kind)) else { return };
        let (set, round) = (voter.set, voter.number);
        if let Some(pair) = self.our_key() {
            if self.missing_witnesses() > 0 {
                return;
            }
            let (key, duty) = (pair.public().0, Duty::Vote { set, round, kind });
            let recorded =
                self.edges.record.signed(key, duty).and_then(|content| codec::decode(&content).ok());
            let held = voter.current.vote_of(kind, &pair.public()).map(|vote| vote.target);
            let target = recorded.or(held).unwrap_or(target);
            let allowed = (self.edges.record.may_sign())
                .and_then(|()| self.make_durable(pair.public(), kind, target).map_err(Refusal::Disk))
                .and_then(|()| self.edges.record.authorize(key, duty, &target.encode()));
            match allowed {
                Ok(()) => self.publish(GrandpaVote {
                    set,
                    round,
                    kind,
                    vote: Vote { kind, target }.sign(round, set, &pair),
                }),
                Err(Refusal::Listening) => return self.alarm.ring_within(self.slot_duration / 4, ctx),
                Err(Refusal::Disk(error)) => self.edges.fatal.raise(error),
                Err(refusal) => tracing::debug!(%round, "Not voting: {refusal}"),
            }
        }
        if let Some(voter) = &mut self.voter {
            voter.set_done(kind, self.edges.clock.uptime());
        }
    }

    fn publish(&mut self, ours: GrandpaVote) {
        let mut intake = Intake::default();
        self.voter.iter_mut().for_each(|voter| voter.import(ours, &self.blocks, &mut intake));
        self.act_on(Intake { kept: vec![ours], ..intake }, None);
        match ours.kind {
            VoteKind::Prevote => self.metrics.prevotes.inc(),
            VoteKind::Precommit => self.metrics.precommits.inc(),
            VoteKind::PrimaryProposal => self.search.invalidate(),
        }
    }
}
