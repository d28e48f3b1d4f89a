use crate::{Ancestry, Imported, casting::Search, metrics::Metrics, voter::Voter};
use actix::{Actor, Context, Handler};
use baton_messages::{
    AccountabilityMessage, ApprovalMessage, ChainMessage, DisputeMessage, DuplicateMessage, GrandpaMessage,
    NetworkMessage, PeerFault, PeerId, PoolMessage, Received, Signal, SyncMessage, Voters,
    wire::{Gossip, GrandpaVote, Topic, VoterStatus},
};
use baton_orchestrator::{Alarm, Batcher, Detach, Edges, Sender, Work};
use baton_primitives::{
    BlockId, Hash,
    crypto::ed25519,
    grandpa::{EquivocationProof, Justification, RoundNumber, SignedVote, VoteKind},
    runtime::Offence,
};
use baton_store::{Blocks, Duty};
use parity_scale_codec::Encode;
use rand_chacha::ChaCha20Rng;
use std::{collections::BTreeMap, sync::Arc, time::Duration};

const MAX_UNVERIFIED_VOTES: usize = 8192;
const MAX_AWAITED_BLOCKS: usize = 32;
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
    /// The last block for which we know that it and the completed round are on disk.
    pub(crate) flushed: Option<BlockId>,
    /// The rounds that peers have claimed since the last tick.
    pub(crate) peer_rounds: BTreeMap<PeerId, VoterStatus>,
    pub(crate) rng: ChaCha20Rng,
    pub(crate) alarm: Alarm<Self>,
    pub(crate) tick: Alarm<Self>,
    pub(crate) joined: Vec<Topic>,
    /// Blocks that are voted on and that we lack, each with a peer that passed on such a vote.
    pub(crate) awaited: BTreeMap<BlockId, PeerId>,
    /// The height that we have asked the chain to finalize.
    committed: u32,
    unverified: Batcher<Received<GrandpaVote>>,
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
            flushed: None,
            peer_rounds: BTreeMap::new(),
            rng: edges.rng(),
            alarm: Alarm::new(&edges.clock, Self::reconsider),
            tick: Alarm::new(&edges.clock, Self::on_tick),
            joined: Vec::new(),
            awaited: BTreeMap::new(),
            committed: 0,
            unverified: Batcher::new(MAX_UNVERIFIED_VOTES),
        }
    }

    fn follow(&mut self, voters: &Voters) {
        if self.voter.as_ref().is_none_or(|voter| voter.set < voters.id) {
            let gossip_delay = self.slot_duration / GOSSIP_DELAY_SHARE;
            self.voter = Some(Voter::new(voters, gossip_delay, self.edges.clock.uptime()));
            self.committed = self.finalized.number;
            self.resume_from_disk();
            self.begin_round();
        }
    }

    fn on_votes(&mut self, mut votes: Vec<Received<GrandpaVote>>, ctx: &mut Context<Self>) {
        let Some(voter) = &mut self.voter else { return };
        votes.retain(|Received { peer, message }| {
            if message.set == voter.set && voter.voters.position(&message.vote.voter).is_none() {
                self.buses.network.report(*peer, PeerFault::malicious("vote_of_outsider"));
                return false;
            }
            let set = voter.set;
            voter
                .round_mut(message.round)
                .is_some_and(|round| message.set == set && !round.knows(message.kind, &message.vote))
        });
        self.unverified.extend(votes);
        self.verify_next(ctx);
    }

    fn verify_next(&mut self, ctx: &mut Context<Self>) {
        let Some(batch) = self.unverified.start() else { return };
        let verified = self.edges.compute.run(Work::Signatures, move || {
            let claims: Vec<_> = batch
                .iter()
                .map(|it| it.message.vote.claim(it.message.kind, it.message.round, it.message.set))
                .collect();
            batch.into_iter().zip(ed25519::verify_each(&claims))
        });
        ctx.detach(verified, |actor, verified, ctx| {
            actor.unverified.finish();
            let mut news = Vec::new();
            for (Received { peer, message }, holds) in verified.into_iter().flatten() {
                if !holds {
                    actor.buses.network.report(peer, PeerFault::malicious("bad_vote_signature"));
                } else if actor.import(message, Some(peer)) {
                    news.push(message);
                }
            }
            if !news.is_empty() {
                actor.spread(news.into());
            }
            actor.progress(ctx);
            actor.verify_next(ctx);
        });
    }

    /// Passes verified votes on to peers, and to the subsystems that keep track of who voted for what.
    pub(crate) fn spread(&self, votes: Arc<[GrandpaVote]>) {
        self.buses.network.send(NetworkMessage::Publish(votes.iter().copied().map(Gossip::Vote).collect()));
        self.buses.duplicates.send(DuplicateMessage::Votes(votes.clone()));
        self.buses.accountability.send(AccountabilityMessage::Votes(votes));
    }

    /// Takes in a verified vote, and returns whether it is worth passing on.
    pub(crate) fn import(&mut self, message: GrandpaVote, from: Option<PeerId>) -> bool {
        let GrandpaVote { set, round, kind, vote } = message;
        let Some(voter) = self.voter.as_mut().filter(|voter| voter.set == set) else { return false };
        if from.is_some() && self.edges.keystore.grandpa(&vote.voter).is_some() {
            self.edges.record.observe(vote.voter.0, Duty::Vote { set, round, kind }, &vote.target.encode());
        }
        if kind == VoteKind::PrimaryProposal {
            let is_first = round == voter.number && vote.voter == voter.primary() && voter.proposal.is_none();
            if is_first {
                voter.proposal = Some(vote);
                self.search.invalidate();
            }
            return is_first;
        }
        match voter.round_mut(round).map(|round| round.import(kind, vote, &self.blocks)) {
            None | Some(Imported::Ignored) => return false,
            Some(Imported::Counted) => {}
            Some(Imported::BlockUnknown) => {
                if let Some(from) = from.filter(|_| self.awaited.len() < MAX_AWAITED_BLOCKS)
                    && self.awaited.insert(vote.target, from).is_none()
                {
                    self.buses.sync.send(SyncMessage::Fetch { block: vote.target, from });
                }
            }
            Some(Imported::Equivocation(first)) => self.report_equivocation(message, first),
        }
        true
    }

    fn report_equivocation(&self, second: GrandpaVote, first: SignedVote) {
        let GrandpaVote { set, round, kind, vote } = second;
        tracing::warn!(voter = %vote.voter, %round, "A voter cast two different votes");
        self.metrics.equivocations.inc();
        if self.edges.keystore.grandpa(&vote.voter).is_none() {
            let (first, second) = ((first.target, first.signature), (vote.target, vote.signature));
            let proof = EquivocationProof { set, kind, round, offender: vote.voter, first, second };
            let offence = Offence::Grandpa(Box::new(proof));
            self.buses.pool.send(PoolMessage::ReportOffence { offence, at: self.finalized.hash });
        }
    }

    /// Hands the chain whatever the live rounds have finalized.
    pub(crate) fn commit(&mut self) {
        let Some(voter) = &self.voter else { return };
        let previous = voter.previous.as_ref().map(|round| (RoundNumber(voter.number.0 - 1), round));
        for (number, round) in previous.into_iter().chain([(voter.number, &voter.current)]) {
            let target = round
                .state()
                .finalized
                .filter(|block| block.number > self.committed.max(self.finalized.number));
            let Some((target, (precommits, between))) = target.and_then(|it| Some((it, round.commit(it)?)))
            else {
                continue;
            };
            let ancestry: Option<Vec<_>> =
                between.iter().map(|block| self.blocks.header(&block.hash).ok()?).collect();
            let Some(ancestry) = ancestry else { continue };
            self.committed = target.number;
            let justification = Box::new(Justification { round: number, target, precommits, ancestry });
            self.buses.chain.send(ChainMessage::Finalize { set: voter.set, justification });
        }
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
                let voter = self.voter.as_ref().filter(|voter| voter.set == incoming.request.set);
                incoming.respond(&voter.and_then(Voter::completed_round));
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
                if let Some(voter) = &mut self.voter {
                    voter
                        .previous
                        .iter_mut()
                        .chain([&mut voter.current])
                        .for_each(|round| round.link_waiting(&self.blocks));
                }
                self.awaited.remove(&update.block.id);
            }
            Signal::BlockFinalized(update) => {
                self.finalized = update.block;
                self.follow(&update.voters);
            }
            _ => return,
        }
        self.reconsider(ctx);
    }
}
