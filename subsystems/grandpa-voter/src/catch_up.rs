//! Entering a round: the next one, the one stored on disk, or a later one that a peer can prove.

use crate::{Ancestry, GrandpaVoter, voter::votes_of};
use actix::Context;
use baton_messages::{
    Audience, DuplicateMessage, NetworkMessage, PeerFault, PeerId, Recipient, SyncMessage,
    wire::{CompletedRound, GetCatchUp, GrandpaVote, Notice, VoterStatus},
};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{crypto::ed25519, grandpa::SetId};
use baton_store::Table;
use rand::seq::IteratorRandom;
use std::collections::BTreeSet;

const LAST_ROUND: Table<(), (SetId, CompletedRound)> = Table::new("grandpa/last-round");
const REQUEST_PATIENCE_SLOTS: u32 = 4;
const MAX_FETCHES_PER_CATCH_UP: usize = 4;

impl GrandpaVoter {
    pub(crate) fn resume_from_disk(&mut self) {
        let Some(voter) = &mut self.voter else { return };
        match LAST_ROUND.get(&*self.edges.disk.db, &()) {
            Ok(Some((set, completed))) if set == voter.set => {
                if let Some(round) = voter.replay(&completed, &self.blocks) {
                    voter.enter_after(completed.round, Some(round), self.edges.clock.uptime());
                }
            }
            Ok(_) => {}
            Err(error) => self.edges.fatal.raise(error),
        }
    }

    /// Stores the round that is over, moves to the new one's topics, and offers peers the votes that ended it.
    pub(crate) fn begin_round(&mut self) {
        let Some(voter) = &self.voter else { return };
        let (set, topics) = (voter.set, voter.topics());
        self.metrics.duties.inc_by(self.our_key().is_some().into());
        let fresh: Vec<_> = topics.iter().copied().filter(|topic| !self.joined.contains(topic)).collect();
        for topic in std::mem::replace(&mut self.joined, topics)
            .into_iter()
            .filter(|topic| !self.joined.contains(topic))
        {
            self.buses.network.send(NetworkMessage::Leave(topic));
        }
        for topic in &fresh {
            self.buses.network.send(NetworkMessage::Join(*topic));
        }
        if let Some(completed) = voter.completed_round() {
            if fresh.len() > 1 {
                let round = completed.round;
                let votes = votes_of(&completed).map(|(kind, &vote)| GrandpaVote { set, round, kind, vote });
                self.spread(votes.collect());
            }
            if let Err(error) = LAST_ROUND.write(&*self.edges.disk.db, &(), &(set, completed)) {
                self.edges.fatal.raise(error);
            }
        }
        self.buses.duplicates.send(DuplicateMessage::Estimate(voter.last_estimate()));
        self.metrics.round.set(voter.number.0 as i64 - 1);
        self.flushed = None;
        self.search.invalidate();
    }

    /// Once a slot: tells peers our round, and asks for blocks that votes are waiting for and for a later round.
    pub(crate) fn on_tick(&mut self, ctx: &mut Context<Self>) {
        self.tick.ring_within(self.slot_duration, ctx);
        let Some(voter) = &self.voter else { return };
        let status = VoterStatus { set: voter.set, round: voter.number };
        self.buses.network.send(NetworkMessage::Notify(Audience::Everyone, Notice::VoterStatus(status)));
        self.awaited.retain(|block, _| {
            voter.previous.iter().chain([&voter.current]).any(|round| round.awaits(*block))
        });
        for (&block, &from) in &self.awaited {
            self.buses.sync.send(SyncMessage::Fetch { block, from });
        }
        self.ask_for_catch_up(ctx);
        self.reconsider(ctx);
    }

    /// Gossip brings a voter through the round before its peers'. One that is further back, or stuck, asks one of
    /// those that claim to be ahead. The choice is random and waits for no earlier answer, so a peer that lies
    /// often and answers slowly cannot keep the turn.
    fn ask_for_catch_up(&mut self, ctx: &mut Context<Self>) {
        let claims = std::mem::take(&mut self.peer_rounds);
        let Some(voter) = &self.voter else { return };
        let waiting = self.edges.clock.uptime().saturating_sub(voter.started);
        let stuck = waiting > self.slot_duration * 2;
        let within_reach = voter.number.0.saturating_add(u64::from(!stuck));
        let ahead = claims.into_iter().filter(|(_, it)| it.set == voter.set && it.round.0 > within_reach);
        let Some((peer, _)) = ahead.choose(&mut self.rng) else { return };
        let (set, voters, network, compute) =
            (voter.set, voter.voters.clone(), self.buses.network.clone(), self.edges.compute.clone());
        let response = network.request(
            Recipient::Peer(peer),
            GetCatchUp { set },
            self.slot_duration * REQUEST_PATIENCE_SLOTS,
        );
        let verified = async move {
            let completed = response.await.ok()?.1?;
            let verify = move || {
                let claims: Vec<_> =
                    votes_of(&completed).map(|(kind, vote)| vote.claim(kind, completed.round, set)).collect();
                // Each voter can have two prevotes and two precommits.
                (claims.len() <= 4 * voters.voters().len() && ed25519::verify_all(&claims))
                    .then_some(completed)
            };
            let verified = compute.run(Work::Signatures, verify).await.ok()?;
            if verified.is_none() {
                network.report(peer, PeerFault::malicious("bad_catch_up"));
            }
            verified
        };
        ctx.detach(verified, move |actor, completed, ctx| {
            if let Some(completed) = completed {
                actor.catch_up(set, &completed, peer, ctx);
            }
        });
    }

    fn catch_up(&mut self, set: SetId, completed: &CompletedRound, from: PeerId, ctx: &mut Context<Self>) {
        let Some(voter) =
            self.voter.as_mut().filter(|voter| voter.set == set && voter.number <= completed.round)
        else {
            return;
        };
        let Some(round) = voter.replay(completed, &self.blocks) else {
            let targets: BTreeSet<_> = votes_of(completed).map(|(_, vote)| vote.target).collect();
            let lacking = targets.into_iter().filter(|block| self.blocks.parent(*block).is_none());
            // At random, so that votes for invented blocks cannot always come first.
            for block in lacking.choose_multiple(&mut self.rng, MAX_FETCHES_PER_CATCH_UP) {
                self.buses.sync.send(SyncMessage::Fetch { block, from });
            }
            return;
        };
        tracing::debug!(round = %completed.round, "Caught up with a peer's round");
        self.metrics.catch_ups.inc();
        voter.enter_after(completed.round, Some(round), self.edges.clock.uptime());
        self.begin_round();
        self.progress(ctx);
    }
}
