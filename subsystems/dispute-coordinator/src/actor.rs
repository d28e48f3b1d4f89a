use crate::{
    book::{Book, Roster},
    dispute::{Facts, Outcome, Seen, Standing, Subject},
    docket::Docket,
    metrics::Metrics,
    outbox::Outbox,
    queue::Queue,
    receiving::Inbox,
    tables::{DISPUTES, SESSIONS, SIGHTINGS, Sweeper, VOTES},
    voting::Effort,
};
use actix::{Actor, Context, Handler};
use baton_messages::{
    ApprovalMessage, AvailabilityStoreMessage, BlockContext, ChainMessage, DisputeMessage, Finalized,
    GrandpaMessage, NetworkMessage, RecoveryMessage, RelayBlock, Reply, RuntimeApiMessage, Signal,
    ValidationMessage,
};
use baton_orchestrator::{Alarm, Detach, Edges, Sender};
use baton_primitives::{
    BlockId, Hash, SessionIndex,
    parachain::{DisputeStatementSet, DisputeVote},
};
use baton_store::DiskError;
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
    time::Duration,
};

/// The part of a slot that an author's question waits for the runtime; the author itself waits a quarter.
const RUNTIME_PATIENCE_SHARE: u32 = 6;
const SESSION_PATIENCE_SLOTS: u32 = 8;
/// After this long, a dispute with at most f against no longer holds our vote on a candidate that we found valid.
pub(crate) const OVERDUE_SLOTS: u32 = 32;
/// After this long, the chain goes around the candidate unless it is final.
const LONG_OVERDUE_SLOTS: u32 = 48;

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub runtime: Sender<RuntimeApiMessage>,
    pub chain: Sender<ChainMessage>,
    pub recovery: Sender<RecoveryMessage>,
    pub validation: Sender<ValidationMessage>,
    pub approvals: Sender<ApprovalMessage>,
    pub grandpa: Sender<GrandpaMessage>,
}

pub struct DisputeCoordinator {
    pub(crate) slot_duration: Duration,
    pub(crate) buses: Buses,
    pub(crate) store: Option<Sender<AvailabilityStoreMessage>>,
    pub(crate) edges: Edges,
    pub(crate) metrics: Metrics,
    pub(crate) book: Book,
    pub(crate) inbox: Inbox,
    pub(crate) outbox: Outbox,
    /// The votes of others, in disputes that hold our finality and in which we cannot vote.
    pub(crate) passing_on: Outbox,
    pub(crate) docket: Docket,
    pub(crate) queue: Queue,
    pub(crate) efforts: BTreeMap<Subject, Effort>,
    /// Whether we found each candidate valid, until that is signed.
    pub(crate) unsigned: BTreeMap<Subject, bool>,
    pub(crate) alarm: Alarm<Self>,
    finalized: BlockId,
    /// Sessions that disputes refer to and we lack.
    missing_sessions: BTreeSet<SessionIndex>,
    fetching: BTreeSet<SessionIndex>,
    reverted: BTreeSet<Hash>,
    /// What approval voting was last told.
    deadlocked: BTreeSet<Subject>,
    sweeper: Sweeper,
}

impl DisputeCoordinator {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            buses,
            store: None,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            book: Book::default(),
            inbox: Inbox::default(),
            outbox: Outbox::new(slot_duration),
            passing_on: Outbox::new(slot_duration),
            docket: Docket::new(slot_duration),
            queue: Queue::default(),
            efforts: BTreeMap::new(),
            unsigned: BTreeMap::new(),
            alarm: Alarm::new(&edges.clock, Self::progress),
            finalized: BlockId::default(),
            missing_sessions: BTreeSet::new(),
            fetching: BTreeSet::new(),
            reverted: BTreeSet::new(),
            deadlocked: BTreeSet::new(),
            sweeper: Sweeper::default(),
        }
    }

    /// Lets it judge seconded candidates that no block has shown. It does so only if it can keep and serve their data.
    pub fn with_store(mut self, store: Sender<AvailabilityStoreMessage>) -> Self {
        self.store = Some(store);
        self
    }

    /// Who is disabled for a lost dispute, and which spam slots are taken, follow from the stored votes.
    fn load(&mut self, ctx: &mut Context<Self>) -> Result<(), DiskError> {
        let db = self.edges.disk.db.clone();
        for (_, (session, disabled)) in SESSIONS.all(&*db)? {
            self.book.learn_session(&Arc::new(session), &disabled, &self.edges.keystore);
        }
        self.book.sessions.mark_stored();
        for (subject, facts) in DISPUTES.all(&*db)? {
            let votes = VOTES.starting_with(&*db, &subject)?;
            self.book.import(subject, facts, votes.into_iter().map(|(_, vote)| vote));
            self.missing_sessions.insert(subject.session);
        }
        self.book.writes.0.clear();
        for subject in self.book.reassess().into_keys() {
            // Conclusions were counted before the restart; all else is taken up anew.
            let standing =
                self.book.disputes.get(&subject).map(|it| it.standing).filter(|it| it.outcome.is_some());
            self.follow_up(subject, standing.unwrap_or_default(), ctx);
        }
        Ok(())
    }

    /// Takes in verified votes. A new dispute starts with what blocks have shown of its candidate.
    pub(crate) fn import(&mut self, subject: Subject, mut facts: Facts, mut votes: Vec<DisputeVote>) {
        if subject.session < self.book.sessions.oldest {
            return;
        }
        if !self.book.disputes.contains_key(&subject) {
            let (sighted, backing) = self.sighting(&subject);
            facts.merge(sighted);
            votes.extend(backing);
            self.metrics.opened.inc();
            self.missing_sessions.insert(subject.session);
        }
        for (validity, count) in ["invalid", "valid"].into_iter().zip(self.book.import(subject, facts, votes))
        {
            self.metrics.votes.with_label_values(&[validity]).inc_by(count);
        }
    }

    fn on_block(&mut self, block: &RelayBlock, ctx: &mut Context<Self>) {
        let context = &block.context;
        self.book.learn_session(&context.own_session, &[], &self.edges.keystore);
        self.book.learn_session(&context.session, &[], &self.edges.keystore);
        self.note_relay_parent(block);
        let included = self.note_candidates(context);
        let roster = (context.session.clone(), context.disabled.clone());
        if block.id.number > self.finalized.number {
            self.book.add_block(block.id, roster, included);
        } else if block.id == self.finalized {
            self.settle(&roster);
        }
        // A dispute below may be about a candidate that this very block shows.
        self.write();
        for DisputeStatementSet { candidate, session, votes } in context.votes.disputes.iter().cloned() {
            if !self.book.sessions.is_contested(session) {
                self.import(
                    Subject { session, candidate },
                    Facts { on_chain: true, ..Facts::default() },
                    votes,
                );
            }
        }
        let sessions = &self.book.sessions;
        self.missing_sessions.retain(|index| sessions.get(*index).is_none() && sessions.is_recent(*index));
        self.missing_sessions.clone().into_iter().for_each(|index| self.fetch_session(index, ctx));
        self.prune();
        // Approval voting forgets them if it restarts.
        if !self.deadlocked.is_empty() {
            self.tell_deadlocked();
        }
    }

    fn tell_deadlocked(&mut self) {
        self.deadlocked.clone_from(&self.book.deadlocked);
        let candidates = self.deadlocked.iter().map(|subject| subject.candidate).collect();
        self.buses.approvals.send(ApprovalMessage::Deadlocked(candidates));
    }

    /// Remembers the candidates that a block backed or included, and returns the included.
    fn note_candidates(&mut self, context: &BlockContext) -> Vec<Subject> {
        let session = context.own_session.index;
        let mut shown: BTreeMap<Subject, (Facts, Vec<DisputeVote>)> = BTreeMap::new();
        let mut included = Vec::new();
        for (candidates, seen) in [(&context.backed, Seen::Backed), (&context.included, Seen::Included)] {
            for placed in candidates {
                let subject = Subject { session, candidate: placed.receipt.hash() };
                let receipt = Some(Box::new(placed.receipt.clone()));
                shown.entry(subject).or_default().0.merge(Facts {
                    receipt,
                    core: Some(placed.core),
                    seen,
                    ..Facts::default()
                });
                included.extend((seen == Seen::Included).then_some(subject));
            }
        }
        for (receipt, backers) in context.votes.backing.iter().filter(|_| context.votes.session == session) {
            let (facts, votes) = shown.entry(Subject { session, candidate: receipt.hash() }).or_default();
            facts.merge(Facts {
                receipt: Some(Box::new(receipt.clone())),
                seen: Seen::Backed,
                ..Facts::default()
            });
            let relay_parent = receipt.descriptor.relay_parent;
            votes.extend(
                backers.iter().map(|(backer, vote)| DisputeVote::from_backing(*backer, *vote, relay_parent)),
            );
        }
        for (subject, (facts, mut votes)) in shown {
            if self.book.disputes.contains_key(&subject) && !self.book.sessions.is_rival(&context.own_session)
            {
                self.import(subject, facts.clone(), votes.clone());
            }
            let (mut known, mut backing) = self.sighting_on_any_fork(&subject);
            votes.retain(|vote| backing.iter().all(|held| held.validator != vote.validator));
            if (known.merge(facts) || !votes.is_empty()) && self.book.sessions.get(session).is_some() {
                backing.extend(votes);
                SIGHTINGS.put(&mut self.book.writes, &subject, &(known, backing));
            }
        }
        included
    }

    fn on_finalized(&mut self, update: &Finalized) {
        self.finalized = update.block;
        for block in &update.newly_final {
            if let Some(roster) = self.book.remove_block(&block.hash) {
                self.settle(&roster);
            }
            self.reverted.remove(&block.hash);
        }
        let mut sessions = BTreeSet::new();
        for block in &update.discarded {
            sessions.extend(self.book.remove_block(block).map(|(session, _)| session.index));
            self.reverted.remove(block);
        }
        sessions.retain(|index| Some(*index) > self.book.sessions.finalized);
        sessions.into_iter().for_each(|index| self.abandon(index));
        self.prune();
    }

    /// Leaves a session to the forks that remain. Its sightings are swept once the chain has passed it.
    fn abandon(&mut self, index: SessionIndex) {
        let live = self.book.live_sessions(index);
        if self.book.sessions.abandon(index, &live) {
            self.forget(&(index..SessionIndex(index.0.saturating_add(1))));
            SESSIONS.remove(&mut self.book.writes, &index);
        }
        live.iter().for_each(|session| self.book.learn_session(session, &[], &self.edges.keystore));
    }

    /// Takes the roster of a finalized block. What we counted under a rival is void.
    fn settle(&mut self, (session, disabled): &Roster) {
        if self.book.sessions.settle(session) {
            self.forget(&(session.index..SessionIndex(session.index.0.saturating_add(1))));
        }
        self.book.learn_session(session, disabled, &self.edges.keystore);
    }

    fn forget(&mut self, sessions: &Range<SessionIndex>) {
        self.book.forget(sessions);
        self.outbox.forget(sessions);
        self.passing_on.forget(sessions);
        self.docket.forget(sessions);
        self.efforts.retain(|subject, _| !sessions.contains(&subject.session));
        self.unsigned.retain(|subject, _| !sessions.contains(&subject.session));
    }

    fn prune(&mut self) {
        let oldest = self.book.sessions.first_kept();
        if oldest > self.book.sessions.oldest {
            self.book.sessions.prune(oldest).into_iter().for_each(|session| self.sweeper.add(session));
            self.forget(&(SessionIndex(0)..oldest));
        }
        if let Err(error) = self.sweeper.sweep(&*self.edges.disk.db, &mut self.book.writes) {
            self.edges.fatal.raise(error);
        }
    }

    /// Asks for a past session whose blocks were never signalled to us.
    pub(crate) fn fetch_session(&mut self, index: SessionIndex, ctx: &mut Context<Self>) {
        let is_past = self.book.sessions.newest().is_some_and(|newest| index < newest.session.index);
        if !is_past || !self.fetching.insert(index) {
            return;
        }
        let patience = self.slot_duration * SESSION_PATIENCE_SLOTS;
        let session = self.buses.runtime.ask(patience, |reply| RuntimeApiMessage::Session { index, reply });
        ctx.detach(session, move |actor, session, ctx| {
            actor.fetching.remove(&index);
            if let Ok(Ok(Some(session))) = session {
                actor.book.learn_session(&session, &[], &actor.edges.keystore);
                actor.progress(ctx);
            }
        });
    }

    /// Takes every step that is due, and sets the alarm for the next.
    pub(crate) fn progress(&mut self, ctx: &mut Context<Self>) {
        // The second pass signs what the first has found to be due.
        for _ in 0..2 {
            self.sign_votes();
            self.react(ctx);
        }
        self.write();
        self.participate(ctx);
        self.hear_accusations(ctx);
        self.send_votes(ctx);
        if self.deadlocked != self.book.deadlocked {
            self.tell_deadlocked();
        }

        self.metrics.stored_votes.set(self.book.stored_votes as i64);
        self.metrics.spam_slots.set(self.book.spam_slots.total as i64);
        self.metrics.disabled.set(self.book.sessions.newest().map_or(0, |known| known.disabled.len() as i64));
        self.metrics.unacknowledged.set(self.outbox.unacknowledged as i64);
        let now = self.edges.clock.uptime();
        let signing = (!self.unsigned.is_empty()).then(|| now + self.slot_duration / 2);
        if let Some(due) = [
            signing,
            self.queue.next_retry(),
            self.docket.next_due(),
            self.outbox.next_due(),
            self.passing_on.next_due(),
        ]
        .into_iter()
        .flatten()
        .min()
        {
            self.alarm.ring_within(due.saturating_sub(now), ctx);
        }
    }

    fn write(&mut self) {
        let batch = std::mem::take(&mut self.book.writes);
        if !batch.0.is_empty()
            && let Err(error) = self.edges.disk.db.write(batch)
        {
            self.edges.fatal.raise(error);
        }
    }

    /// Acts on the disputes that have changed.
    pub(crate) fn react(&mut self, ctx: &mut Context<Self>) {
        for (subject, before) in self.book.reassess() {
            self.follow_up(subject, before, ctx);
        }
    }

    fn follow_up(&mut self, subject: Subject, before: Standing, ctx: &mut Context<Self>) {
        let Some(dispute) = self.book.disputes.get(&subject) else { return };
        let now = dispute.standing;
        let concludes = before.outcome.is_none() && now.outcome.is_some();
        if concludes {
            let validity = if now.outcome == Some(Outcome::Valid) { "valid" } else { "invalid" };
            tracing::info!(candidate = %subject.candidate, "A dispute has concluded: the candidate is {validity}");
            self.metrics.concluded.with_label_values(&[validity]).inc();
        }
        if now.lost {
            let blocks = self.book.including(&subject).iter().map(|block| block.hash);
            let blocks: Vec<_> = blocks.filter(|block| self.reverted.insert(*block)).collect();
            if !blocks.is_empty() {
                tracing::warn!(candidate = %subject.candidate, "Reverting the blocks that included an invalid candidate");
                self.buses.chain.send(ChainMessage::Revert(blocks));
            }
        }
        if before.holds_finality && !now.holds_finality {
            self.buses.grandpa.send(GrandpaMessage::MoreVotable);
        }
        if now.holds_finality && !before.holds_finality {
            self.time_dispute(subject, ctx);
        }
        // Approvals are signed for the session of inclusion, so they are votes only in a dispute of that session.
        let is_milestone = concludes || (now.active && !before.active) || (now.lost && !before.lost);
        if is_milestone && dispute.facts.seen == Seen::Included {
            self.collect_approvals(subject, ctx);
            self.find_backers(subject, ctx);
        }
        self.hurry_if_holding(subject);
        self.queue.set(subject, self.rank(subject));
        self.update_docket(subject);
        self.restate_approval(subject);
        self.post_votes(subject);
    }

    fn time_dispute(&self, subject: Subject, ctx: &mut Context<Self>) {
        for slots in [OVERDUE_SLOTS, LONG_OVERDUE_SLOTS] {
            ctx.detach(self.edges.clock.sleep(self.slot_duration * slots), move |actor, (), ctx| {
                let Some(dispute) = actor.book.disputes.get_mut(&subject) else { return };
                dispute.is_overdue = true;
                dispute.is_long_overdue |= slots == LONG_OVERDUE_SLOTS;
                actor.book.touch(subject);
                actor.progress(ctx);
            });
        }
    }

    /// Whether a candidate is one that no block has shown, with none but convicted backers.
    fn is_moot(&self, subject: Subject, opposing: &[DisputeVote]) -> bool {
        let backers = opposing.iter().map(|vote| vote.validator);
        opposing.iter().all(|vote| vote.statement.is_backing())
            && self.book.sessions.get(subject.session).is_some_and(|known| known.has_convicted(backers))
            && self.sighting(&subject).0.seen == Seen::Never
    }

    fn votes_for_block(&self, at: Hash, reply: Reply<Vec<DisputeStatementSet>>, ctx: &mut Context<Self>) {
        if self.book.for_chain().next().is_none() {
            return reply.send(Vec::new());
        }
        let patience = self.slot_duration / RUNTIME_PATIENCE_SHARE;
        let recorded = self.buses.runtime.ask(patience, |reply| RuntimeApiMessage::Disputes { at, reply });
        // Without an answer all votes are offered, and the runtime leaves out those that it has.
        ctx.detach(recorded, |actor, recorded, _| {
            reply.send(actor.book.votes_for_block(recorded.ok().and_then(Result::ok).unwrap_or_default()));
        });
    }
}

impl Actor for DisputeCoordinator {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        match self.load(ctx) {
            Ok(()) => self.alarm.ring_within(self.slot_duration / 4, ctx),
            Err(error) => self.edges.fatal.raise(error),
        }
    }
}

impl Handler<DisputeMessage> for DisputeCoordinator {
    type Result = ();

    fn handle(&mut self, message: DisputeMessage, ctx: &mut Context<Self>) {
        match message {
            DisputeMessage::FoundInvalid { receipt, session, core, opposing } => {
                let subject = Subject { session, candidate: receipt.hash() };
                // Approval voting repeats its finding, so it is taken up once the session is settled.
                if self.book.sessions.is_contested(session) || self.is_moot(subject, &opposing) {
                    return;
                }
                self.import(
                    subject,
                    Facts { receipt: Some(receipt), core: Some(core), ..Facts::default() },
                    opposing,
                );
                self.found(subject, false);
                self.find_backers(subject, ctx);
                self.progress(ctx);
            }
            DisputeMessage::DisputeRequest(incoming) => self.on_request(incoming, ctx),
            DisputeMessage::UndisputedPrefix { chain, reply } => {
                // The voter may be the first to notice that signing is allowed again.
                if !self.unsigned.is_empty() {
                    self.progress(ctx);
                }
                reply.send(self.book.undisputed_prefix(&chain));
            }
            DisputeMessage::VotesForBlock { parent, reply } => self.votes_for_block(parent, reply, ctx),
            _ => {}
        }
    }
}

impl Handler<Signal> for DisputeCoordinator {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        match signal {
            Signal::ActiveLeaves(update) => self.on_block(&update.block, ctx),
            Signal::BlockFinalized(update) => self.on_finalized(&update),
            _ => return,
        }
        self.progress(ctx);
    }
}
