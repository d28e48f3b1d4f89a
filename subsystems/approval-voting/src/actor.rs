use crate::{
    checking::Checks,
    duties::{Duties, our_index},
    ledger::{Ledger, Voice},
    metrics::Metrics,
    stagnation::Avoided,
    verification::{self, Proof, Proven},
};
use actix::{Actor, Context, Handler};
use baton_messages::{
    ApprovalMessage, AvailabilityDistributionMessage, ChainMessage, DisputeMessage, Finalized,
    GrandpaMessage, NetworkMessage, PeerFault, PoolMessage, Received, RecoveryMessage, RelayBlock,
    RuntimeApiMessage, Signal, ValidationMessage,
    wire::{ApprovalGossip, Assignment, Gossip, Topic},
};
use baton_orchestrator::{Alarm, Detach, Edges, FairBatcher, Sender, Work};
use baton_primitives::{
    BlockId,
    crypto::{KeyType, sr25519::VrfOutput},
    parachain::{self, ConsensusLog, assignment::TRANCHES_PER_SLOT},
};
use baton_store::Blocks;
use std::time::Duration;

const MAX_UNVERIFIED_MESSAGES: usize = 16_384;

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub recovery: Sender<RecoveryMessage>,
    pub validation: Sender<ValidationMessage>,
    pub disputes: Sender<DisputeMessage>,
    pub grandpa: Sender<GrandpaMessage>,
    pub runtime: Sender<RuntimeApiMessage>,
    pub pool: Sender<PoolMessage>,
}

pub struct ApprovalVoting {
    pub(crate) slot_duration: Duration,
    pub(crate) buses: Buses,
    pub(crate) edges: Edges,
    pub(crate) metrics: Metrics,
    pub(crate) ledger: Ledger,
    pub(crate) duties: Duties,
    pub(crate) checks: Checks,
    /// What this turn publishes, in order.
    pub(crate) outbox: Vec<Gossip>,
    pub(crate) alarm: Alarm<Self>,
    stored: Blocks,
    finalized: BlockId,
    chain: Option<Sender<ChainMessage>>,
    availability: Option<Sender<AvailabilityDistributionMessage>>,
    /// What those two were last told.
    avoided: Option<Avoided>,
    unverified: FairBatcher<(Received<ApprovalGossip>, Proof)>,
}

impl ApprovalVoting {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            buses,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            ledger: Ledger::default(),
            duties: Duties::default(),
            checks: Checks::default(),
            outbox: Vec::new(),
            alarm: Alarm::new(&edges.clock, Self::progress),
            stored: Blocks::new(&edges.disk),
            finalized: BlockId::default(),
            chain: None,
            availability: None,
            avoided: None,
            unverified: FairBatcher::new(MAX_UNVERIFIED_MESSAGES, |(received, _)| received.peer),
        }
    }

    /// Lets it take blocks that stay unapproved out of fork choice, and keep their candidates from being included
    /// again. Without this, finality waits for such a block.
    #[must_use]
    pub fn with_way_out(
        self,
        chain: Sender<ChainMessage>,
        availability: Sender<AvailabilityDistributionMessage>,
    ) -> Self {
        Self { chain: Some(chain), availability: Some(availability), ..self }
    }

    fn on_block(&mut self, block: &RelayBlock) {
        let BlockId { hash, number } = block.id;
        if number <= self.finalized.number || self.ledger.blocks.contains_key(&hash) {
            return;
        }
        let candidates = block.context.included.len();
        let us =
            (candidates > 0).then(|| our_index(&self.edges.keystore, &block.context.own_session)).flatten();
        self.ledger.has_voter_key = !self.edges.keystore.public_keys(KeyType::GRANDPA).is_empty();
        self.ledger.add_block(block, us, self.slot_duration, self.edges.clock.now());
        if candidates == 0 {
            self.buses.grandpa.send(GrandpaMessage::MoreVotable);
        } else {
            self.metrics.imported.inc_by(candidates as u64);
            self.buses.network.send(NetworkMessage::Join(Topic::Approvals(hash)));
            self.begin_duties(number, hash);
            if self.stored.best().ok().flatten().is_some_and(|best| best != block.id) {
                self.ledger.votable.note_unannounced(block.id);
            }
        }
        self.escalate(block);
        for log in block.header.consensus_logs(parachain::ENGINE) {
            if let ConsensusLog::ForceApprove(height) = log {
                let stored_parent = |hash: &_| Some(self.stored.header(hash).ok()??.parent_hash);
                self.ledger.force_approval(block.id, height, self.finalized.number, stored_parent);
                self.buses.grandpa.send(GrandpaMessage::MoreVotable);
            }
        }
        // Availability distribution forgets it if it restarts.
        if let Some(avoided) = self.avoided.as_ref().filter(|it| **it != Avoided::default()) {
            self.shun(avoided);
        }
    }

    /// Calls for more checkers if the block repeats another's story, and for the candidates that its chain has reports on.
    fn escalate(&mut self, block: &RelayBlock) {
        let now = self.edges.clock.now();
        let redrawn = self.ledger.note_story(block, now);
        self.metrics.escalations.with_label_values(&["equivocation"]).inc_by(redrawn.len() as u64);
        let mut is_reopened = !redrawn.is_empty();
        self.duties.undrawn.extend(redrawn);
        for &(candidate, extra_approvals) in &block.context.extra_checking.demands {
            if self.ledger.demand(candidate, extra_approvals as usize, now) {
                tracing::info!(%candidate, "A reported candidate needs {extra_approvals} further approvals");
                self.metrics.escalations.with_label_values(&["report"]).inc();
                is_reopened = true;
                if self.ledger.candidates.get(&candidate).is_some_and(|it| it.places.is_empty()) {
                    self.check_after_finality(candidate);
                }
            }
        }
        if is_reopened {
            // The voter must ask again, since it remembers our last answer.
            self.buses.grandpa.send(GrandpaMessage::MoreVotable);
        }
    }

    fn on_finalized(&mut self, update: &Finalized, ctx: &mut Context<Self>) {
        self.finalized = update.block;
        self.ledger.forget_stories(&update.block.hash);
        for block in &update.newly_final {
            self.record_again(*block, ctx);
            // Votes that were cast before a report arrived can outrun it.
            for outrun in self.ledger.unapproved_in(&block.hash) {
                self.check_after_finality(outrun.candidate);
            }
        }
        for hash in update.newly_final.iter().map(|block| &block.hash).chain(&update.discarded) {
            if self.ledger.remove_block(hash).is_some_and(|block| !block.inclusions.is_empty()) {
                self.buses.network.send(NetworkMessage::Leave(Topic::Approvals(*hash)));
            }
        }
        self.ledger.prune(update.block.number);
        if let Err(error) = self.forget_duties(update.block.number) {
            self.edges.fatal.raise(error);
        }
    }

    fn on_gossip(&mut self, messages: Vec<Received<ApprovalGossip>>, ctx: &mut Context<Self>) {
        for received in messages {
            let Some(block) = self.ledger.blocks.get(&received.message.block()) else { continue };
            match verification::screen(block, &received.message) {
                Ok(proof) => self.unverified.extend(proof.map(|proof| (received, proof))),
                Err(fault) => self.buses.network.report(received.peer, fault),
            }
        }
        self.verify_next(ctx);
    }

    fn verify_next(&mut self, ctx: &mut Context<Self>) {
        let Some(batch) = self.unverified.start() else { return };
        let verified = self.edges.compute.run(Work::Signatures, move || verification::verify(batch));
        ctx.detach(verified, |actor, verified, ctx| {
            actor.unverified.finish();
            for (Received { peer, message }, proven) in verified.into_iter().flatten() {
                match actor.import(&message, proven) {
                    Ok(is_news) => actor.outbox.extend(is_news.then_some(Gossip::Approval(message))),
                    Err(fault) => actor.buses.network.report(peer, fault),
                }
            }
            actor.progress(ctx);
            actor.verify_next(ctx);
        });
    }

    /// Returns whether the message is worth passing on.
    fn import(&mut self, message: &ApprovalGossip, proven: Option<Proven>) -> Result<bool, PeerFault> {
        match (message, proven) {
            (ApprovalGossip::Assignment(it), Some(Proven::Vrf(output))) => {
                let block = self.ledger.blocks.get(&it.block);
                if block.is_none_or(|block| block.certificates.contains(&(it.validator, it.kind))) {
                    return Ok(false);
                }
                let assigns = self.count_assignment(it, &output);
                assigns.then_some(true).ok_or(PeerFault::malicious("assignment_without_candidate"))
            }
            (ApprovalGossip::Assignment(_), _) => Err(PeerFault::malicious("bad_assignment_vrf")),
            (ApprovalGossip::Approval(it), Some(_)) => Ok(self.ledger.approve(it)),
            _ => Err(PeerFault::malicious("bad_approval_signature")),
        }
    }

    /// Returns whether the assignment is to any candidate. One of ours binds us, wherever it came from.
    pub(crate) fn count_assignment(&mut self, assignment: &Assignment, output: &VrfOutput) -> bool {
        let Assignment { block, validator, kind, .. } = *assignment;
        let candidates = self.ledger.assign(block, validator, kind, output, self.edges.clock.now());
        if self.ledger.blocks.get(&block).is_some_and(|block| block.us == Some(validator)) {
            candidates.iter().for_each(|candidate| self.undertake(*candidate));
        }
        !candidates.is_empty()
    }

    /// Takes every step that is due, and sets the alarm for the next.
    pub(crate) fn progress(&mut self, ctx: &mut Context<Self>) {
        self.check_voice();
        self.draw_tickets(ctx);
        // What we say changes the count, and the count may call on us to say more.
        let next_signature = loop {
            let said = self.outbox.len();
            let next_signature = self.sign_approvals();
            self.review();
            if self.outbox.len() == said {
                break next_signature;
            }
        };
        self.start_checks(ctx);
        self.record_approvals(ctx);
        self.steer_around_stagnation();
        if !self.outbox.is_empty() {
            self.buses.network.send(NetworkMessage::Publish(std::mem::take(&mut self.outbox)));
        }
        self.metrics.unapproved.set(self.ledger.unapproved as i64);
        self.metrics.blocks.set(self.ledger.blocks.len() as i64);

        let clock = &self.edges.clock;
        let review = self.ledger.next_review().map(|time| time.since(clock.now()));
        let others = [next_signature, self.checks.next_retry()].into_iter().flatten();
        let is_held_back = self.ledger.voice == Voice::Listening && !self.ledger.candidates.is_empty();
        let voice = is_held_back.then_some(self.slot_duration / TRANCHES_PER_SLOT);
        if let Some(delay) =
            others.map(|due| due.saturating_sub(clock.uptime())).chain(review).chain(voice).min()
        {
            // The wall clock may be set meanwhile, so it is looked at every slot.
            self.alarm.ring_within(delay.min(self.slot_duration), ctx);
        }
    }

    fn review(&mut self) {
        let findings = self.ledger.review(self.edges.clock.now());
        self.metrics.no_shows.inc_by(findings.no_shows as u64);
        for para in findings.approved {
            self.metrics.approved.with_label_values(&[&para.to_string()]).inc();
        }
        if findings.block_approved {
            self.buses.grandpa.send(GrandpaMessage::MoreVotable);
        }
        findings.overdue.into_iter().for_each(|candidate| self.undertake(candidate));
        findings.called.into_iter().for_each(|(place, kind)| self.announce(place, kind));
    }

    fn steer_around_stagnation(&mut self) {
        let avoided = self.ledger.avoided(self.edges.clock.now());
        if self.avoided.as_ref() == Some(&avoided) {
            return;
        }
        let before = self.avoided.take();
        for block in
            avoided.blocks.iter().filter(|it| before.as_ref().is_none_or(|old| !old.blocks.contains(it)))
        {
            tracing::warn!(%block, "A block leaves fork choice until its candidates are approved and undisputed");
        }
        self.metrics.stagnant.set(avoided.blocks.len() as i64);
        self.metrics.shunned.set(avoided.backers.len() as i64);
        // This first, so that the next block does not include the same candidates.
        self.shun(&avoided);
        if let Some(chain) =
            self.chain.as_ref().filter(|_| before.is_none_or(|old| old.blocks != avoided.blocks))
        {
            chain.send(ChainMessage::Stagnant(avoided.blocks.clone()));
        }
        self.avoided = Some(avoided);
    }

    fn shun(&self, Avoided { candidates, backers, .. }: &Avoided) {
        if let Some(availability) = &self.availability {
            let (candidates, backers) = (candidates.clone(), backers.clone());
            availability.send(AvailabilityDistributionMessage::Shun { candidates, backers });
        }
    }

    fn approved_prefix(&mut self, chain: &[BlockId], ctx: &mut Context<Self>) -> usize {
        // The voter may notice before us that the node has stopped listening.
        if self.ledger.bring_to_vote(chain, self.edges.clock.now()) || self.ledger.voice == Voice::Listening {
            self.progress(ctx);
        }
        self.ledger.approved_prefix(chain, |block| {
            *block == self.finalized
                || (block.number < self.finalized.number
                    && self.stored.final_hash(block.number) == Ok(Some(block.hash)))
        })
    }
}

impl Actor for ApprovalVoting {
    type Context = Context<Self>;

    fn started(&mut self, _: &mut Context<Self>) {
        if let Err(error) = self.load_duties() {
            self.edges.fatal.raise(error);
        }
    }
}

impl Handler<ApprovalMessage> for ApprovalVoting {
    type Result = ();

    fn handle(&mut self, message: ApprovalMessage, ctx: &mut Context<Self>) {
        match message {
            ApprovalMessage::Gossip(messages) => self.on_gossip(messages, ctx),
            ApprovalMessage::ApprovedPrefix { chain, reply } => reply.send(self.approved_prefix(&chain, ctx)),
            ApprovalMessage::Unapproved { block, reply } => reply.send(self.ledger.unapproved_in(&block)),
            ApprovalMessage::Votes { candidate, reply } => {
                reply.send(self.ledger.candidates.get(&candidate).map(|it| it.votes()).unwrap_or_default());
            }
            ApprovalMessage::Deadlocked(candidates) => {
                self.ledger.stagnation.deadlocked = candidates;
                self.steer_around_stagnation();
            }
            _ => {}
        }
    }
}

impl Handler<Signal> for ApprovalVoting {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        match signal {
            Signal::ActiveLeaves(update) => self.on_block(&update.block),
            Signal::BlockFinalized(update) => self.on_finalized(&update, ctx),
            _ => return,
        }
        self.progress(ctx);
    }
}
