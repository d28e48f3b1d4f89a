//! Asking peers: for a later round, for blocks that are voted on, and whether our round is a past one.

use crate::{
    GrandpaVoter,
    intake::{Intake, votes_of},
};
use actix::Context;
use baton_messages::{
    Audience, NetworkMessage, PeerFault, PeerId, PeerInfo, Recipient, SyncMessage,
    wire::{CompletedRound, GetCatchUp, GetJustification, GrandpaVote, Notice, VoterStatus},
};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{
    crypto::ed25519,
    grandpa::{Justification, RoundNumber, SetId, SignedVote, VoteKind},
};
use baton_store::DiskError;
use rand::seq::IteratorRandom;
use std::collections::{BTreeMap, BTreeSet};

const REQUEST_PATIENCE_SLOTS: u32 = 4;
const MAX_FETCHES_AT_ONCE: usize = 64;

impl GrandpaVoter {
    /// Once a slot: tells peers our round, and asks for what we lack.
    pub(crate) fn on_tick(&mut self, ctx: &mut Context<Self>) {
        self.tick.ring_within(self.slot_duration, ctx);
        self.asked_by.clear();
        if let Err(error) = self.follow_last_justification() {
            self.edges.fatal.raise(error);
        }
        let Some(voter) = &mut self.voter else { return };
        let (status, now) = (VoterStatus { set: voter.set, round: voter.number }, self.edges.clock.uptime());
        voter.unlock_if_stuck(now);
        let Some(voter) = &self.voter else { return };
        self.buses.network.send(NetworkMessage::Notify(Audience::Everyone, Notice::VoterStatus(status)));

        let claims = std::mem::take(&mut self.peer_rounds);
        let ahead = claims.iter().filter(|(_, claim)| voter.is_behind(**claim, now));
        let ahead: BTreeSet<_> = ahead.map(|(peer, _)| *peer).collect();
        let witnesses = if voter.is_stuck(now) { self.missing_witnesses() } else { 0 };
        let is_held = voter.is_stuck(now) && (voter.is_held_by_lock() || !ahead.is_empty());
        let unlinked: Vec<_> = voter.rounds().flat_map(|(_, round)| round.unlinked()).collect();
        if witnesses == 0 {
            self.metrics.missing_witnesses.set(0);
        }
        self.sources.retain(|block, _| unlinked.iter().any(|vote| vote.target == *block));
        self.fetch(unlinked, None);
        if !ahead.is_empty() || witnesses > 0 || is_held {
            let peers = self.buses.network.ask(self.slot_duration, NetworkMessage::Peers);
            ctx.detach(peers, move |actor, peers, ctx| {
                let peers = peers.unwrap_or_default();
                actor.ask_some_of(&ahead, &peers, ctx);
                if witnesses > 0 {
                    actor.find_witnesses(&claims, &peers, ctx);
                }
                if is_held {
                    actor.ask_for_justification(&peers, ctx);
                }
            });
        }
        self.reconsider(ctx);
    }

    /// Gets a stuck voter going, if the set's last justification is of its round or a later one.
    fn follow_last_justification(&mut self) -> Result<(), DiskError> {
        let now = self.edges.clock.uptime();
        let Some(voter) = self.voter.as_ref().filter(|voter| voter.is_stuck(now)) else { return Ok(()) };
        let Some(block) = self.blocks.last_justified(voter.set)? else { return Ok(()) };
        let Some(justification) = self.blocks.justification(&block.hash)? else { return Ok(()) };
        self.follow_justification(justification);
        Ok(())
    }

    /// Our votes will rest on the precommits of this verified justification, so they are kept and passed on as any others.
    fn follow_justification(&mut self, Justification { round, target, precommits, .. }: Justification) {
        let Some(voter) = &mut self.voter else { return };
        let has_joined = voter.follow_justification(round, target, self.edges.clock.uptime());
        let (set, kind, mut intake) = (voter.set, VoteKind::Precommit, Intake::default());
        for vote in precommits {
            voter.import(GrandpaVote { set, round, kind, vote }, &self.blocks, &mut intake);
        }
        if has_joined {
            tracing::debug!(%round, "Joined the round of a justification");
            self.begin_round();
        }
        self.act_on(intake, None);
    }

    /// An honest voter may have joined our round or a later one by a justification. It then prevotes beside our lock, and
    /// can show no round before. Sync does not fetch a justification of a block that is final already.
    fn ask_for_justification(&mut self, peers: &[PeerInfo], ctx: &mut Context<Self>) {
        let authority = peers.iter().filter(|it| it.authority.is_some()).choose(&mut self.rng);
        let (Some(voter), Some(authority)) = (&self.voter, authority) else { return };
        let (set, ours, voters, finalized) = (voter.set, voter.number, voter.voters.clone(), self.finalized);
        let (compute, signers) = (self.edges.compute.clone(), voters.clone());
        let patience = self.slot_duration * REQUEST_PATIENCE_SLOTS;
        let response =
            self.buses.network.request(Recipient::Peer(authority.peer), GetJustification { set }, patience);
        let proved = async move {
            let justification = response.await.ok()?.1.filter(|it| {
                it.round >= ours && it.target == finalized && it.precommits.len() <= 2 * voters.voters().len()
            })?;
            let verify = move || justification.proven_final(set, &voters).is_ok().then_some(justification);
            compute.run(Work::Signatures, verify).await.ok()?
        };
        ctx.detach(proved, move |actor, proved, ctx| {
            let in_office = actor.voter.as_ref().is_some_and(|it| (it.set, &it.voters) == (set, &signers));
            let Some(justification) = proved.filter(|_| in_office) else { return };
            actor.follow_justification(justification);
            actor.progress(ctx);
        });
    }

    /// Asks for the blocks of these votes, which came from `peer` just now or from someone earlier. The choice is
    /// random, so that votes for invented blocks cannot always come first.
    pub(crate) fn fetch(&mut self, votes: Vec<SignedVote>, peer: Option<PeerId>) {
        for vote in votes.into_iter().choose_multiple(&mut self.rng, MAX_FETCHES_AT_ONCE) {
            // Sync asks every peer in turn, so it is no loss if we cannot name a likely one.
            let from = *self.sources.entry(vote.target).or_insert(peer.unwrap_or_default());
            self.buses.sync.send(SyncMessage::FetchVoted { block: vote.target, from, voter: vote.voter });
        }
    }

    /// Asks one of the peers that claim to be ahead, and one of the authorities among them. The choice is random and
    /// waits for no earlier answer, so peers that lie often and answer slowly cannot keep the turn.
    fn ask_some_of(&mut self, ahead: &BTreeSet<PeerId>, peers: &[PeerInfo], ctx: &mut Context<Self>) {
        let authorities = peers.iter().filter(|it| it.authority.is_some() && ahead.contains(&it.peer));
        let authority = authorities.map(|it| it.peer).choose(&mut self.rng);
        let anyone = ahead.iter().copied().choose(&mut self.rng).filter(|peer| Some(*peer) != authority);
        authority.into_iter().chain(anyone).for_each(|peer| self.ask_for_catch_up(peer, ctx));
    }

    fn ask_for_catch_up(&mut self, peer: PeerId, ctx: &mut Context<Self>) {
        let Some(voter) = &self.voter else { return };
        let (set, ours, voters) = (voter.set, voter.number, voter.voters.clone());
        let (network, compute) = (self.buses.network.clone(), self.edges.compute.clone());
        let patience = self.slot_duration * REQUEST_PATIENCE_SLOTS;
        let response = network.request(Recipient::Peer(peer), GetCatchUp { set }, patience);
        let verified = async move {
            // Each voter can have two prevotes and two precommits.
            let is_of_use = |it: &CompletedRound| {
                it.round >= ours && it.prevotes.len() + it.precommits.len() <= 4 * voters.voters().len()
            };
            let completed = response.await.ok()?.1.filter(is_of_use)?;
            let verify = move || {
                let claims: Vec<_> =
                    votes_of(set, &completed).map(|it| it.vote.claim(it.kind, it.round, set)).collect();
                ed25519::verify_all(&claims).then_some(completed)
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
        let Some(voter) = self.voter.as_mut().filter(|voter| voter.set == set) else { return };
        let mut intake = Intake::default();
        if voter.catch_up(completed, self.finalized, &self.blocks, self.edges.clock.uptime(), &mut intake) {
            tracing::debug!(round = %completed.round, "Caught up with a peer's round");
            self.metrics.catch_ups.inc();
            self.begin_round();
        }
        self.act_on(intake, Some(from));
        self.progress(ctx);
    }

    /// Takes the rounds that authorities have just claimed. If those are too few, asks twice as many as are missing.
    fn find_witnesses(
        &mut self,
        claims: &BTreeMap<PeerId, VoterStatus>,
        peers: &[PeerInfo],
        ctx: &mut Context<Self>,
    ) {
        let Some(voter) = &self.voter else { return };
        let (set, patience) = (voter.set, self.slot_duration * REQUEST_PATIENCE_SLOTS);
        let mut unheard = Vec::new();
        for (peer, authority) in peers.iter().filter_map(|it| Some((it.peer, it.authority?))) {
            match claims.get(&peer) {
                Some(claim) if claim.set == set => self.newcomer.note_witness(authority, set, claim.round),
                None if !self.newcomer.vouches(&authority, voter) => unheard.push((peer, authority)),
                _ => {}
            }
        }
        let missing = self.recount_witnesses(ctx);
        for (peer, authority) in unheard.into_iter().choose_multiple(&mut self.rng, 2 * missing) {
            let (network, to) = (self.buses.network.clone(), Recipient::Peer(peer));
            let round = async move {
                match network.request(to, GetCatchUp { set }, patience).await.ok()?.1 {
                    Some(completed) => Some(RoundNumber(completed.round.0.saturating_add(1))),
                    // It is in the first round, unless it has left the set behind.
                    None => {
                        let justification =
                            network.request(to, GetJustification { set }, patience).await.ok()?.1;
                        justification.is_none().then_some(RoundNumber(1))
                    }
                }
            };
            ctx.detach(round, move |actor, round, ctx| {
                let Some(round) = round else { return };
                actor.newcomer.note_witness(authority, set, round);
                actor.recount_witnesses(ctx);
            });
        }
    }

    fn recount_witnesses(&mut self, ctx: &mut Context<Self>) -> usize {
        let missing = self.missing_witnesses();
        self.metrics.missing_witnesses.set(missing as i64);
        if missing == 0 {
            self.reconsider(ctx);
        }
        missing
    }

    /// Zero unless we are a voter whose signing record knows of no vote.
    pub(crate) fn missing_witnesses(&self) -> usize {
        let is_new = self.our_key().is_some_and(|pair| !self.edges.record.has_voted(pair.public().0));
        self.voter.as_ref().filter(|_| is_new).map_or(0, |voter| self.newcomer.missing_witnesses(voter))
    }
}
