use crate::{
    bitfields::{Bitfields, Shunned},
    fetch::{Fetch, Outcome, max_chunk_bytes},
    metrics::Metrics,
};
use actix::{Actor, Context, Handler};
use baton_messages::{
    ActiveLeaves, AvailabilityDistributionMessage, AvailabilityStoreMessage, NetworkMessage, PeerFault,
    Received, Recipient, RelayBlock, Signal,
    wire::{BitfieldGossip, GetChunk, Gossip, Topic},
};
use baton_orchestrator::{Detach, Edges, FairBatcher, RecentLeaves, Sender, Work};
use baton_primitives::{
    Hash, Slot, ValidatorIndex,
    crypto::{
        KeyType,
        sr25519::{self, Claim, Pair},
    },
    parachain::{CandidateHash, SignedBitfield},
};
use std::{collections::BTreeSet, sync::Arc, time::Duration};

const MAX_UNVERIFIED_BITFIELDS: usize = 8192;
const MAX_FETCHES: usize = 1024;
/// Chunks of older blocks are not fetched, unless the block is a leaf: we are catching up, and they are settled.
const MAX_BLOCK_AGE_SLOTS: u64 = 32;

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub store: Sender<AvailabilityStoreMessage>,
}

struct Leaf {
    bitfields: Bitfields,
    /// Our place and key, until our bitfield falls due.
    signer: Option<(ValidatorIndex, Arc<Pair>)>,
}

pub struct AvailabilityDistribution {
    slot_duration: Duration,
    buses: Buses,
    edges: Edges,
    metrics: Metrics,
    /// Those with an occupied core.
    leaves: RecentLeaves<Leaf>,
    fetching: BTreeSet<(CandidateHash, ValidatorIndex)>,
    shunned: Shunned,
    unverified: FairBatcher<(Received<BitfieldGossip>, Claim)>,
}

impl AvailabilityDistribution {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            buses,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            leaves: RecentLeaves::default(),
            fetching: BTreeSet::new(),
            shunned: Shunned::default(),
            unverified: FairBatcher::new(MAX_UNVERIFIED_BITFIELDS, |(received, _)| received.peer),
        }
    }

    fn on_block(&mut self, update: &ActiveLeaves, ctx: &mut Context<Self>) {
        let (block, hash) = (&update.block, update.block.id.hash);
        if block.context.cores.iter().all(|core| core.occupied.is_none()) {
            return;
        }
        let signer = self.edges.keystore.find(KeyType::PARA, &block.context.session.info.validators);
        let signer = signer.map(|(position, key)| (ValidatorIndex::at(position), key));
        let age = Slot::at(self.edges.clock.now(), self.slot_duration).0.saturating_sub(block.slot.0);
        if let Some((us, _)) = signer.as_ref().filter(|_| update.activated || age <= MAX_BLOCK_AGE_SLOTS) {
            self.fetch_chunks(block, *us, ctx);
        }
        if update.activated {
            self.leaves.insert(block.id, Leaf { bitfields: Bitfields::new(block.clone()), signer });
            self.buses.network.send(NetworkMessage::Join(Topic::Bitfields(hash)));
            ctx.detach(self.edges.clock.sleep(self.slot_duration / 2), move |actor, (), _| actor.sign(hash));
        }
    }

    fn fetch_chunks(&mut self, block: &RelayBlock, us: ValidatorIndex, ctx: &mut Context<Self>) {
        let session = &block.context.session;
        for core in &block.context.cores {
            let Some(occupied) = &core.occupied else { continue };
            let candidate = occupied.candidate_hash;
            if self.fetching.len() >= MAX_FETCHES || !self.fetching.insert((candidate, us)) {
                continue;
            }
            let others = session.group(occupied.group_responsible).iter().filter(|&&member| member != us);
            let mut backers: Vec<_> = others
                .filter_map(|&member| session.discovery_key(member))
                .map(Recipient::Authority)
                .collect();
            // Validators start at different backers, which spreads the load.
            let first = us.get().checked_rem(backers.len()).unwrap_or(0);
            backers.rotate_left(first);
            let fetch = Fetch {
                request: GetChunk { candidate, validator: us },
                index: session.chunk_index(us, core.index),
                root: occupied.descriptor.erasure_root,
                max_bytes: max_chunk_bytes(session.validator_count()),
                backers,
                slot_duration: self.slot_duration,
                buses: self.buses.clone(),
                clock: self.edges.clock.clone(),
                compute: self.edges.compute.clone(),
            };
            ctx.detach(fetch.run(), move |actor, outcome, _| actor.on_fetched(candidate, us, outcome));
        }
    }

    /// A fetch that failed starts again with the next block in which the core is still occupied.
    fn on_fetched(&mut self, candidate: CandidateHash, us: ValidatorIndex, outcome: Outcome) {
        self.fetching.remove(&(candidate, us));
        match outcome {
            Outcome::AlreadyHeld => {}
            Outcome::Fetched => self.metrics.fetched.with_label_values(&["succeeded"]).inc(),
            Outcome::Failed => {
                tracing::debug!(%candidate, "Could not fetch our chunk");
                return self.metrics.fetched.with_label_values(&["failed"]).inc();
            }
        }
        for hash in self.leaves.active() {
            let waiting = self
                .leaves
                .get_mut(&hash)
                .filter(|leaf| leaf.signer.as_ref().is_some_and(|signer| signer.0 == us));
            if waiting.is_some_and(|leaf| leaf.bitfields.hold(candidate)) {
                self.sign(hash);
            }
        }
    }

    fn sign(&mut self, relay_parent: Hash) {
        let is_active = self.leaves.is_active(&relay_parent);
        let Some(Leaf { bitfields, signer }) = self.leaves.get_mut(&relay_parent) else { return };
        // Peers hand back the bitfield that we signed before a restart.
        let Some((us, key)) = signer.take().filter(|(us, _)| is_active && !bitfields.has(*us)) else {
            return;
        };
        self.metrics.duties.inc();
        if let Err(refusal) = self.edges.record.may_sign() {
            return tracing::debug!("Not signing a bitfield: {refusal}");
        }
        let bitfield =
            SignedBitfield::sign(bitfields.ours(&self.shunned), &bitfields.block.signing_context(), us, &key);
        bitfields.import(&bitfield);
        self.metrics.signed.inc();
        self.buses
            .network
            .send(NetworkMessage::Publish(vec![Gossip::Bitfield(BitfieldGossip { relay_parent, bitfield })]));
    }

    fn on_gossip(&mut self, gossip: Vec<Received<BitfieldGossip>>, ctx: &mut Context<Self>) {
        for received in gossip {
            let Some(leaf) = self.leaves.get(&received.message.relay_parent) else { continue };
            match leaf.bitfields.admit(&received.message.bitfield) {
                Ok(claim) => self.unverified.extend(claim.map(|claim| (received, claim))),
                Err(fault) => self.buses.network.report(received.peer, fault),
            }
        }
        self.verify_next(ctx);
    }

    fn verify_next(&mut self, ctx: &mut Context<Self>) {
        let Some(batch) = self.unverified.start() else { return };
        let verified = self.edges.compute.run(Work::Signatures, move || {
            let (gossip, claims): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            gossip.into_iter().zip(sr25519::verify_each(&claims))
        });
        ctx.detach(verified, |actor, verified, ctx| {
            actor.unverified.finish();
            let mut news = Vec::new();
            for (Received { peer, message }, holds) in verified.into_iter().flatten() {
                if !holds {
                    actor.buses.network.report(peer, PeerFault::malicious("bad_bitfield_signature"));
                } else if actor
                    .leaves
                    .get_mut(&message.relay_parent)
                    .is_some_and(|leaf| leaf.bitfields.import(&message.bitfield))
                {
                    news.push(Gossip::Bitfield(message));
                }
            }
            if !news.is_empty() {
                actor.metrics.received.inc_by(news.len() as u64);
                actor.buses.network.send(NetworkMessage::Publish(news));
            }
            actor.verify_next(ctx);
        });
    }
}

impl Actor for AvailabilityDistribution {
    type Context = Context<Self>;
}

impl Handler<AvailabilityDistributionMessage> for AvailabilityDistribution {
    type Result = ();

    fn handle(&mut self, message: AvailabilityDistributionMessage, ctx: &mut Context<Self>) {
        match message {
            AvailabilityDistributionMessage::Gossip(gossip) => self.on_gossip(gossip, ctx),
            AvailabilityDistributionMessage::Bitfields { relay_parent, reply } => {
                reply.send(
                    self.leaves
                        .get(&relay_parent)
                        .map(|leaf| leaf.bitfields.for_block(&self.shunned))
                        .unwrap_or_default(),
                );
            }
            AvailabilityDistributionMessage::Shun { candidates, backers } => {
                self.shunned = Shunned { candidates, backers };
            }
            _ => {}
        }
    }
}

impl Handler<Signal> for AvailabilityDistribution {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        for (hash, _) in self.leaves.follow(&signal) {
            self.buses.network.send(NetworkMessage::Leave(Topic::Bitfields(hash)));
        }
        if let Signal::ActiveLeaves(update) = signal {
            self.on_block(&update, ctx);
        }
    }
}
