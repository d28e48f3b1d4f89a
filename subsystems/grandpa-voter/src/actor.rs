use crate::{
    Ancestry, casting::Search, intake::Intake, metrics::Metrics, newcomer::Newcomer, round::Commit,
    storage::Stored, voter::Voter,
};
use actix::{Actor, Context, Handler};
use baton_messages::{
    AccountabilityMessage, ApprovalMessage, ChainMessage, DisputeMessage, DuplicateMessage, GrandpaMessage,
    NetworkMessage, PeerFault, PeerId, PoolMessage, Received, Signal, SyncMessage, Voters,
    wire::{Gossip, GrandpaVote, Topic, VoterStatus},
};
use baton_orchestrator::{Alarm, Detach, Edges, FairBatcher, Sender, Work};
use baton_primitives::{
    BlockId, Hash, Header, Slot,
    crypto::ed25519,
    grandpa::{EquivocationProof, Justification, VoteKind},
    runtime::Offence,
};
use baton_store::{Blocks, Duty};
use parity_scale_codec::Encode;
use rand_chacha::ChaCha20Rng;
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// An honest peer asks twice a slot at most, and an answer has all votes of a round.
const ANSWERS_PER_PEER_AND_TICK: u32 = 4;
const MAX_UNVERIFIED_VOTES: usize = 8192;
/// With the precommits, a justification must fit in a response of 8 MiB.
const MAX_ANCESTRY_BYTES: usize = 4 * 1024 * 1024;
/// The part of a slot in which a message is expected to reach everyone.
const GOSSIP_DELAY_SHARE: u32 = 6;

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub chain: Sender<ChainMessage>,
    pub sync: Sender<SyncMessage>,
    pub approvals: Sender<ApprovalMessage>,
    pub disputes: Sender<DisputeMessage>,
    pub pool: Sender<PoolMessage>,
    pub duplicates: Sender<DuplicateMessage>,
    pub accountability: Sender<AccountabilityMessage>,
}

impl Ancestry for Blocks {
    fn parent(&self, block: BlockId) -> Option<Hash> {
        self.header(&block.hash)
            .ok()?
            .filter(|header| header.number == block.number)
            .map(|header| header.parent_hash)
    }
}

/// `None` if the headers are too large to serve. Honest precommits come to agree, and then a commit needs none.
pub(crate) fn read_ancestry(
    blocks: &Blocks,
    between: impl IntoIterator<Item = BlockId>,
) -> Option<Vec<Header>> {
    let mut bytes = 0;
    let read = |block: BlockId| {
        let header = blocks.header(&block.hash).ok()??;
        bytes += header.encoded_size();
        (bytes <= MAX_ANCESTRY_BYTES).then_some(header)
    };
    between.into_iter().map(read).collect()
}

pub struct GrandpaVoter {
    pub(crate) slot_duration: Duration,
    pub(crate) buses: Buses,
    pub(crate) edges: Edges,
    pub(crate) blocks: Blocks,
    pub(crate) metrics: Metrics,
    /// `None` until the first signal names the voter set.
    pub(crate) voter: Option<Voter>,
    pub(crate) finalized: BlockId,
    pub(crate) search: Search,
    pub(crate) stored: Stored,
    pub(crate) newcomer: Newcomer,
    /// The rounds that peers have claimed since the last tick.
    pub(crate) peer_rounds: BTreeMap<PeerId, VoterStatus>,
    /// How often each peer has asked for a catch-up since the last tick.
    pub(crate) asked_by: BTreeMap<PeerId, u32>,
    pub(crate) rng: ChaCha20Rng,
    pub(crate) alarm: Alarm<Self>,
    pub(crate) tick: Alarm<Self>,
    joined: Vec<Topic>,
    /// Blocks that are voted on and that we lack, each with a peer that passed on such a vote.
    pub(crate) sources: BTreeMap<BlockId, PeerId>,
    /// With the peer that sent each; `None` for a precommit out of a justification.
    unverified: FairBatcher<(Option<PeerId>, GrandpaVote)>,
}

impl GrandpaVoter {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            buses,
            edges: edges.clone(),
            blocks: Blocks::new(&edges.disk),
            metrics: Metrics::new(&edges.metrics),
            voter: None,
            finalized: BlockId::default(),
            search: Search::default(),
            stored: Stored::default(),
            newcomer: Newcomer::new(Slot::at(edges.clock.now(), slot_duration)),
            peer_rounds: BTreeMap::new(),
            asked_by: BTreeMap::new(),
            rng: edges.rng(),
            alarm: Alarm::new(&edges.clock, Self::reconsider),
            tick: Alarm::new(&edges.clock, Self::on_tick),
            joined: Vec::new(),
            sources: BTreeMap::new(),
            unverified: FairBatcher::new(MAX_UNVERIFIED_VOTES, |(peer, _)| peer.unwrap_or_default()),
        }
    }

    /// A forced change follows the best chain, so even the voters of one set id can change.
    fn follow(&mut self, voters: &Voters) {
        if self.voter.as_ref().is_some_and(|voter| voter.set == voters.id && *voter.voters == voters.set) {
            return;
        }
        let gossip_delay = self.slot_duration / GOSSIP_DELAY_SHARE;
        self.voter = Some(Voter::new(voters, gossip_delay, self.edges.clock.uptime()));
        self.joined.drain(..).for_each(|topic| _ = self.buses.network.send(NetworkMessage::Leave(topic)));
        let mut intake = Intake::default();
        if let Err(error) = self.resume_from_disk(&mut intake) {
            self.edges.fatal.raise(error);
        }
        self.begin_round();
        self.act_on(intake, None);
    }

    /// Stores the round that is over, moves to the new one's topics, and takes up what we knew of it before a restart.
    pub(crate) fn begin_round(&mut self) {
        let Some(voter) = &self.voter else { return };
        let left = std::mem::replace(&mut self.joined, voter.topics());
        for topic in left.iter().filter(|topic| !self.joined.contains(topic)) {
            self.buses.network.send(NetworkMessage::Leave(*topic));
        }
        for topic in self.joined.iter().filter(|topic| !left.contains(topic)) {
            self.buses.network.send(NetworkMessage::Join(*topic));
        }
        self.buses.duplicates.send(DuplicateMessage::Estimate(voter.last_estimate()));
        self.metrics.duties.inc_by(self.our_key().is_some().into());
        self.metrics.round.set(voter.number.0 as i64 - 1);
        self.search.invalidate();
        let mut intake = Intake::default();
        if let Err(error) = self.resume_open_round(&mut intake).and_then(|()| self.store_last_round()) {
            self.edges.fatal.raise(error);
        }
        self.act_on(intake, None);
    }

    fn on_votes(&mut self, votes: Vec<Received<GrandpaVote>>, ctx: &mut Context<Self>) {
        let Some(voter) = &self.voter else { return };
        for Received { peer, message } in votes {
            if message.set == voter.set && voter.voters.position(&message.vote.voter).is_none() {
                // Around a forced change, honest nodes can differ on who is in a set.
                self.buses.network.report(peer, PeerFault::benign("vote_of_outsider"));
            } else if voter.wants(&message) {
                self.unverified.extend([(Some(peer), message)]);
            }
        }
        self.verify_next(ctx);
    }

    /// A peer's justification may hold a precommit whose twin was gossiped to us.
    fn on_justified(&mut self, block: BlockId, ctx: &mut Context<Self>) {
        let Some(voter) = self.voter.as_ref().filter(|voter| voter.committed < block.number) else { return };
        let Ok(Some(Justification { round, precommits, .. })) = self.blocks.justification(&block.hash) else {
            return;
        };
        let votes = precommits.into_iter().map(|vote| GrandpaVote {
            set: voter.set,
            round,
            kind: VoteKind::Precommit,
            vote,
        });
        self.unverified.extend(votes.filter(|vote| voter.is_second(vote)).map(|vote| (None, vote)));
        self.verify_next(ctx);
    }

    fn verify_next(&mut self, ctx: &mut Context<Self>) {
        let Some(batch) = self.unverified.start() else { return };
        let verified = self.edges.compute.run(Work::Signatures, move || {
            let claims: Vec<_> =
                batch.iter().map(|(_, it)| it.vote.claim(it.kind, it.round, it.set)).collect();
            batch.into_iter().zip(ed25519::verify_each(&claims))
        });
        ctx.detach(verified, |actor, verified, ctx| {
            actor.unverified.finish();
            let mut intake = Intake::default();
            for ((peer, vote), holds) in verified.into_iter().flatten() {
                if holds {
                    actor.import(vote, peer, &mut intake);
                } else if let Some(peer) = peer {
                    actor.buses.network.report(peer, PeerFault::malicious("bad_vote_signature"));
                }
            }
            actor.act_on(intake, None);
            actor.progress(ctx);
            actor.verify_next(ctx);
        });
    }

    fn import(&mut self, message: GrandpaVote, from: Option<PeerId>, intake: &mut Intake) {
        let GrandpaVote { set, round, kind, vote } = message;
        let Some(voter) = &mut self.voter else { return };
        if from.is_some() && self.edges.keystore.grandpa(&vote.voter).is_some() {
            self.edges.record.observe(vote.voter.0, Duty::Vote { set, round, kind }, &vote.target.encode());
        }
        voter.import(message, &self.blocks, intake);
        if let Some(from) = from.filter(|_| intake.unlinked.last() == Some(&vote)) {
            self.sources.entry(vote.target).or_insert(from);
        }
        if kind == VoteKind::PrimaryProposal {
            self.search.invalidate();
        }
    }

    /// Passes votes on to peers and to the subsystems that keep track of them, reports, and fetches.
    pub(crate) fn act_on(&mut self, Intake { kept, proofs, unlinked }: Intake, from: Option<PeerId>) {
        if !kept.is_empty() {
            let votes: Arc<[_]> = kept.into();
            self.buses
                .network
                .send(NetworkMessage::Publish(votes.iter().copied().map(Gossip::Vote).collect()));
            self.buses.duplicates.send(DuplicateMessage::Votes(votes.clone()));
            self.buses.accountability.send(AccountabilityMessage::Votes(votes));
        }
        proofs.into_iter().for_each(|proof| self.report_equivocation(proof));
        if !unlinked.is_empty() {
            self.fetch(unlinked, from);
        }
    }

    fn report_equivocation(&self, proof: EquivocationProof) {
        tracing::warn!(voter = %proof.offender, round = %proof.round, "A voter cast two different votes");
        self.metrics.equivocations.inc();
        if self.edges.keystore.grandpa(&proof.offender).is_none() {
            let offence = Offence::Grandpa(Box::new(proof));
            self.buses.pool.send(PoolMessage::ReportOffence { offence, at: self.finalized.hash });
        }
    }

    /// Hands the chain whatever the live rounds have finalized.
    pub(crate) fn commit(&mut self) {
        let Some(voter) = &mut self.voter else { return };
        let Some((round, Commit { target, precommits, between })) = voter.next_commit(self.finalized) else {
            return;
        };
        let Some(ancestry) = read_ancestry(&self.blocks, between) else { return };
        voter.committed = target.number;
        let justification = Box::new(Justification { round, target, precommits, ancestry });
        self.buses.chain.send(ChainMessage::Finalize { set: voter.set, justification });
    }
}

impl Actor for GrandpaVoter {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.on_tick(ctx);
    }
}

impl Handler<GrandpaMessage> for GrandpaVoter {
    type Result = ();

    fn handle(&mut self, message: GrandpaMessage, ctx: &mut Context<Self>) {
        match message {
            GrandpaMessage::MoreVotable => self.reconsider(ctx),
            GrandpaMessage::Votes(votes) => self.on_votes(votes, ctx),
            GrandpaMessage::Status(Received { peer, message }) => {
                self.peer_rounds.insert(peer, message);
            }
            GrandpaMessage::Outlook(reply) => reply.send(self.outlook()),
            GrandpaMessage::CatchUpRequest(incoming) => {
                let asked = self.asked_by.entry(incoming.peer).or_default();
                if *asked < ANSWERS_PER_PEER_AND_TICK {
                    *asked += 1;
                    let voter = self.voter.as_ref().filter(|voter| voter.set == incoming.request.set);
                    incoming.respond(&voter.and_then(Voter::completed_round));
                }
            }
            _ => {}
        }
    }
}

impl Handler<Signal> for GrandpaVoter {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        match signal {
            Signal::ActiveLeaves(update) => {
                self.follow(&update.voters);
                // The block that we warp to is final already. It stands in for the set's base, which may be far older.
                if update.block.id.number > self.finalized.number {
                    self.newcomer.note_block(update.block.id, update.block.slot);
                }
                if let Some(voter) = &mut self.voter {
                    voter.link_waiting(&self.blocks);
                }
            }
            Signal::BlockFinalized(update) => {
                self.finalized = update.block;
                self.newcomer.forget_below(update.block.number);
                self.follow(&update.voters);
                self.on_justified(update.block, ctx);
            }
            _ => return,
        }
        self.reconsider(ctx);
    }
}
