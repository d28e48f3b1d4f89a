use crate::cases::Cases;
use actix::{Actor, Context, Handler};
use baton_messages::{
    Audience, ChainMessage, DuplicateMessage, MAX_HEADER_BYTES, NetworkMessage, PeerFault, PeerId, Received,
    Signal, SyncMessage, Voted, Voters,
    wire::{DuplicateNotice, Notice},
};
use baton_orchestrator::{Alarm, Detach, Edges, FairBatcher, Sender, Work};
use baton_primitives::{Hash, babe::EquivocationProof, crypto::ed25519};
use parity_scale_codec::Encode;
use prometheus::IntGauge;
use std::{collections::VecDeque, sync::Arc, time::Duration};

const MAX_UNVERIFIED: usize = 32;
const REMEMBERED_ACCUSATIONS: usize = 256;
/// So many of a block's voters are named to sync, which needs only one that is honest about it.
const VOTERS_PER_REPAIR: usize = 16;

/// The buses that this subsystem sends on.
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub chain: Sender<ChainMessage>,
    pub sync: Sender<SyncMessage>,
}

pub struct DuplicateBlocks {
    slot_duration: Duration,
    buses: Buses,
    edges: Edges,
    cases: Cases,
    max_header_bytes: usize,
    voters: Option<Arc<Voters>>,
    /// What the chain was last told; `None` after a restart, when it may still hold an older list.
    excluded: Option<Vec<Hash>>,
    unverified: FairBatcher<Received<DuplicateNotice>>,
    /// The hashes of the proofs that the chain was given last.
    accused: VecDeque<Hash>,
    repeat: Alarm<Self>,
    /// Counts repair requests, so that each goes to another peer.
    repairs: usize,
    proofs: IntGauge,
    excluded_count: IntGauge,
}

impl DuplicateBlocks {
    pub fn new(threshold_percent: u8, slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            buses,
            edges: edges.clone(),
            cases: Cases::new(threshold_percent),
            max_header_bytes: MAX_HEADER_BYTES,
            voters: None,
            excluded: None,
            unverified: FairBatcher::new(MAX_UNVERIFIED, |received| received.peer),
            accused: VecDeque::new(),
            repeat: Alarm::new(&edges.clock, Self::repeat),
            repairs: 0,
            proofs: edges.metrics.gauge(
                "baton_duplicate_proofs",
                "Unfinalized slots that are known to have two blocks by one author",
            ),
            excluded_count: edges
                .metrics
                .gauge("baton_duplicate_excluded_blocks", "Unconfirmed versions of such blocks"),
        }
    }

    /// Ignores proofs with larger headers. The runtime would take no report of them, so they would undo blocks for free.
    #[must_use]
    pub fn with_max_header_bytes(self, max_header_bytes: usize) -> Self {
        Self { max_header_bytes, ..self }
    }

    fn review(&mut self, ctx: &mut Context<Self>) {
        let Some(voters) = &self.voters else { return };
        let excluded = self.cases.review(&voters.set);
        self.proofs.set(self.cases.len() as i64);
        self.excluded_count.set(excluded.len() as i64);
        if self.excluded.as_ref() != Some(&excluded) {
            self.buses.chain.send(ChainMessage::Exclude(excluded.clone()));
            self.excluded = Some(excluded);
        }
        if self.cases.len() > 0 {
            self.repeat.ring_within(self.slot_duration, ctx);
        }
    }

    fn open(&mut self, proof: EquivocationProof) {
        if self.cases.open(proof.clone()) {
            self.spread(DuplicateNotice { proof, confirming: Vec::new() });
        }
    }

    /// A proof that excludes nothing, because it is too deep or we have neither block, is still worth a slash.
    fn is_news(&self, notice: &DuplicateNotice) -> bool {
        let proof = &notice.proof;
        [&proof.first, &proof.second].iter().all(|header| header.encoded_size() <= self.max_header_bytes)
            && (self.cases.could_learn(notice)
                || !(self.cases.is_open(proof) || self.accused.contains(&Hash::of_encoded(proof))))
    }

    /// Takes a peer's notice, whose signatures hold.
    fn learn(&mut self, notice: DuplicateNotice) {
        let id = Hash::of_encoded(&notice.proof);
        if !self.cases.is_open(&notice.proof) {
            self.accused.truncate(REMEMBERED_ACCUSATIONS - 1);
            self.accused.push_front(id);
            self.buses.chain.send(ChainMessage::Accuse(Box::new(notice.proof.clone())));
        }
        if self.cases.could_learn(&notice) {
            notice.confirming.into_iter().for_each(|vote| self.cases.add_vote(vote));
            self.open(notice.proof);
        }
    }

    fn spread(&self, notice: DuplicateNotice) {
        self.buses
            .network
            .send(NetworkMessage::Notify(Audience::Everyone, Notice::Duplicate(Box::new(notice))));
    }

    fn repeat(&mut self, ctx: &mut Context<Self>) {
        for notice in self.cases.notices() {
            // The best chain may have changed to one that seats its author.
            self.buses.chain.send(ChainMessage::Accuse(Box::new(notice.proof.clone())));
            self.spread(notice);
        }
        if !self.cases.wanted().is_empty() {
            ctx.detach(
                self.buses.network.ask(self.slot_duration, NetworkMessage::Peers),
                |actor, peers, _| {
                    let peers = peers.unwrap_or_default();
                    actor.repairs += 1;
                    for (voted, repairer) in actor
                        .cases
                        .wanted()
                        .into_iter()
                        .zip(peers.iter().cycle().skip(actor.repairs % peers.len().max(1)))
                    {
                        actor.repair(voted, repairer.peer);
                    }
                },
            );
        }
        self.review(ctx);
    }

    /// A notice can carry votes of any round. Faulty voters alone are not named, or they could use up their allowance
    /// of blocks so, and leave none for a vote that a live round needs.
    fn repair(&self, Voted { block, voters }: Voted, from: PeerId) {
        let Some(Voters { set, .. }) = self.voters.as_deref() else { return };
        let weight = set.weight_of(&voters);
        if weight > set.total_weight() - set.threshold() {
            for voter in voters.into_iter().take(VOTERS_PER_REPAIR) {
                self.buses.sync.send(SyncMessage::FetchVoted { block, from, voter });
            }
        } else if weight > 0 {
            self.buses.sync.send(SyncMessage::Fetch { block, from });
        }
    }

    fn verify_next(&mut self, ctx: &mut Context<Self>) {
        let Some((voters, mut batch)) =
            self.voters.clone().and_then(|voters| Some((voters, self.unverified.start()?)))
        else {
            return;
        };
        batch.retain(|received| self.is_news(&received.message));
        // Anyone can prove a key of its own guilty, and add a set's worth of signatures that would tell us nothing.
        for Received { message, .. } in batch.iter_mut().filter(|it| !self.cases.could_learn(&it.message)) {
            message.confirming.clear();
        }
        batch.dedup_by(|later, earlier| later.message == earlier.message);
        let verify = move |mut received: Received<DuplicateNotice>| {
            let DuplicateNotice { proof, confirming } = &mut received.message;
            confirming.retain(|it| voters.set.position(&it.vote.voter).is_some());
            confirming.truncate(voters.set.voters().len());
            let claims: Vec<_> =
                confirming.iter().map(|it| it.vote.claim(it.kind, it.round, it.set)).collect();
            (proof.holds() && ed25519::verify_all(&claims), received)
        };
        let verified = self
            .edges
            .compute
            .run(Work::Signatures, move || batch.into_iter().map(verify).collect::<Vec<_>>());
        ctx.detach(verified, |actor, verified, ctx| {
            actor.unverified.finish();
            for (holds, Received { peer, message }) in verified.unwrap_or_default() {
                if holds {
                    actor.learn(message);
                } else {
                    actor.buses.network.report(peer, PeerFault::malicious("bad_duplicate_proof"));
                }
            }
            actor.review(ctx);
            actor.verify_next(ctx);
        });
    }
}

impl Actor for DuplicateBlocks {
    type Context = Context<Self>;
}

impl Handler<DuplicateMessage> for DuplicateBlocks {
    type Result = ();

    fn handle(&mut self, message: DuplicateMessage, ctx: &mut Context<Self>) {
        match message {
            DuplicateMessage::Found(proof) => self.open(*proof),
            DuplicateMessage::Votes(votes) => votes.iter().for_each(|vote| self.cases.add_vote(*vote)),
            DuplicateMessage::Estimate(block) => self.cases.set_estimate(block),
            DuplicateMessage::Notice(Received { peer, message }) if self.is_news(&message) => {
                self.unverified.extend([Received { peer, message: *message }]);
                return self.verify_next(ctx);
            }
            _ => return,
        }
        self.review(ctx);
    }
}

impl Handler<Signal> for DuplicateBlocks {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        match signal {
            Signal::ActiveLeaves(update) => {
                self.cases.add_block(&update.block.header);
                self.voters = Some(update.voters.clone());
            }
            Signal::BlockFinalized(update) => {
                self.cases.finalize(update.block, &update.discarded);
                self.voters = Some(update.voters.clone());
            }
            _ => return,
        }
        self.review(ctx);
    }
}
