//! Our own work as a member of a group: carrying out the plan, and signing.

use crate::{
    CandidateBacking,
    actor::Leaf,
    allowances::{FREE_BYTES, statement_bytes},
    check::{Candidate, Checker, Verdict},
    collations::Collations,
    collators::{Conduct, Place},
    plan::{Fetch, MAX_OPEN_COLLATION_REQUESTS, Plan, Source, Stage},
};
use actix::{AsyncContext, Context, SpawnHandle};
use baton_messages::{
    NetworkMessage, PeerFault, PeerId,
    wire::{Gossip, SignedStatement, Statement},
};
use baton_orchestrator::Detach;
use baton_primitives::{
    Hash, ValidatorIndex,
    crypto::sr25519::Pair,
    parachain::{CandidateHash, DisputeVote},
};
use baton_store::{Duty, Refusal};
use std::{collections::BTreeMap, sync::Arc};

/// Shared evenly by the active leaves.
const MAX_OPEN_REQUESTS_IN_ALL: usize = 4 * MAX_OPEN_COLLATION_REQUESTS;

/// Our seat on one leaf.
pub(crate) struct Member {
    pub(crate) us: ValidatorIndex,
    key: Arc<Pair>,
    pub(crate) checker: Checker,
    pub(crate) plan: Plan,
    pub(crate) collations: Collations<Candidate>,
    has_signed: bool,
    /// The latest step for each candidate.
    steps: BTreeMap<CandidateHash, SpawnHandle>,
    collation_requests: Vec<SpawnHandle>,
}

impl Member {
    pub(crate) fn new(us: ValidatorIndex, key: Arc<Pair>, checker: Checker, newcomers: Place) -> Self {
        let plan = Plan::new(checker.slot_duration / 4, newcomers);
        Self {
            us,
            key,
            checker,
            plan,
            collations: Collations::new(),
            has_signed: false,
            steps: BTreeMap::new(),
            collation_requests: Vec::new(),
        }
    }

    fn check(
        &mut self,
        candidate: Candidate,
        source: Source,
        collator: Option<PeerId>,
        ctx: &mut Context<CandidateBacking>,
    ) {
        let (hash, relay_parent) = (candidate.hash, self.checker.block.id.hash);
        if !self.plan.begin_check(hash, source) {
            return;
        }
        let check =
            ctx.detach(self.checker.clone().check(candidate), move |actor, (candidate, verdict), ctx| {
                actor.on_checked(relay_parent, candidate, verdict, collator, ctx);
                actor.advance(relay_parent, ctx);
            });
        if let Some(needless_fetch) = self.steps.insert(hash, check).filter(|_| collator.is_some()) {
            ctx.cancel_future(needless_fetch);
        }
    }

    pub(crate) fn stop(self, ctx: &mut Context<CandidateBacking>) {
        for task in self.steps.into_values().chain(self.collation_requests) {
            ctx.cancel_future(task);
        }
    }
}

impl CandidateBacking {
    pub(crate) fn member(&mut self, relay_parent: Hash) -> Option<&mut Member> {
        self.leaves.get_mut(&relay_parent)?.member.as_mut()
    }

    pub(crate) fn advance_all(&mut self, ctx: &mut Context<Self>) {
        self.leaves.active().into_iter().for_each(|leaf| self.advance(leaf, ctx));
    }

    /// Attests what we have checked and another has seconded, and starts the checks and fetches that are due.
    pub(crate) fn advance(&mut self, relay_parent: Hash, ctx: &mut Context<Self>) {
        let Some(Leaf { table, member: Some(member), .. }) = self.leaves.get(&relay_parent) else { return };
        let mut seconded = table.seconded(member.checker.seat.group);
        seconded.sort();
        seconded.dedup();
        seconded.retain(|&candidate| table.vote(member.us, candidate).is_none());
        let checked =
            seconded.iter().filter(|candidate| member.plan.stages.get(candidate) == Some(&Stage::Valid));
        for candidate in checked.copied().collect::<Vec<_>>() {
            let statement = self.seconding_to_repeat(relay_parent, candidate);
            if !statement.is_some_and(|statement| self.second(relay_parent, candidate, statement)) {
                self.sign(relay_parent, candidate, Statement::Valid(candidate));
            }
        }
        self.check_collations(relay_parent, ctx);
        if self.leaves.is_active(&relay_parent) {
            self.start_fetches(relay_parent, &seconded, ctx);
        }
    }

    /// Other nodes refuse a large seconding if its signer has spent its allowance with them, which we cannot see. So we
    /// second such a candidate too, if they will have room for ours.
    fn seconding_to_repeat(&self, relay_parent: Hash, candidate: CandidateHash) -> Option<Statement> {
        let Leaf { table, member, loans } = self.leaves.get(&relay_parent)?;
        let (member, group) = member.as_ref().map(|member| (member, member.checker.seat.group))?;
        let seconding = table.seconding(group, candidate)?;
        let bytes = statement_bytes(&seconding);
        let is_doubtful = bytes > FREE_BYTES && !table.has_honest_seconder(group, candidate);
        (is_doubtful && self.allowances.has_room(loans, member.key.public(), bytes))
            .then_some(seconding.statement)
    }

    fn start_fetches(&mut self, relay_parent: Hash, seconded: &[CandidateHash], ctx: &mut Context<Self>) {
        let most_open = MAX_OPEN_REQUESTS_IN_ALL / self.leaves.active().len().max(1);
        let Some(Leaf { table, member: Some(member), .. }) = self.leaves.get_mut(&relay_parent) else {
            return;
        };
        let now = self.edges.clock.uptime();
        while let Some(fetch) = member.plan.next_fetch(seconded, most_open, now) {
            let checker = member.checker.clone();
            match fetch {
                Fetch::Collation(collator, place) => {
                    let request =
                        ctx.detach(checker.fetch_collation(collator), move |actor, candidate, ctx| {
                            actor.on_collation(relay_parent, (collator, place), candidate, ctx);
                        });
                    member.collation_requests.push(request);
                }
                Fetch::Seconded(hash) => {
                    let Some(committed) = table.receipt(hash).cloned() else { continue };
                    let mut holders = table.members(checker.seat.group).to_vec();
                    holders.retain(|&holder| holder != member.us);
                    // Those who have not voted yet may have the data by the time that they are asked.
                    holders.sort_by_key(|&holder| table.vote(holder, hash).is_none());
                    let step = ctx.detach(
                        checker.fetch_seconded(hash, committed, holders),
                        move |actor, candidate, ctx| {
                            if let Some((member, candidate)) = actor.member(relay_parent).zip(candidate) {
                                member.check(candidate, Source::Seconder, None, ctx);
                            }
                            actor.advance(relay_parent, ctx);
                        },
                    );
                    member.steps.insert(hash, step);
                }
            }
        }
        if let Some(delay) = member.plan.next_look(now) {
            self.alarm.ring_within(delay, ctx);
        }
    }

    fn on_collation(
        &mut self,
        relay_parent: Hash,
        (collator, place): (PeerId, Place),
        candidate: Option<Candidate>,
        ctx: &mut Context<Self>,
    ) {
        let Some(member) = self.member(relay_parent) else { return };
        member.plan.collator_answered(collator, candidate.is_some());
        match candidate {
            Some(candidate) => member.collations.insert(place, collator, candidate.bytes(), candidate),
            None => self.note_conduct(collator, Conduct::Useless),
        }
        self.advance(relay_parent, ctx);
    }

    fn note_conduct(&mut self, collator: PeerId, conduct: Conduct) {
        self.collators.note(collator, conduct);
        let writes = std::mem::take(&mut self.collators.writes);
        if !writes.0.is_empty()
            && let Err(error) = self.edges.disk.db.write(writes)
        {
            self.edges.fatal.raise(error);
        }
    }

    /// A leaf that has a child gets only the checks that need not wait.
    fn check_collations(&mut self, relay_parent: Hash, ctx: &mut Context<Self>) {
        let is_active = self.leaves.is_active(&relay_parent);
        let Some(member) = self.member(relay_parent) else { return };
        let (is_served, mut repeaters) = (member.plan.any_at(Stage::Valid), Vec::new());
        while let Some((place, collator, candidate)) =
            member.collations.take_if(|place| !is_served && member.plan.may_check(place.into()))
        {
            let is_refused = member.plan.stages.get(&candidate.hash) == Some(&Stage::Refused);
            repeaters.extend(is_refused.then_some(collator));
            member.check(candidate, place.into(), Some(collator), ctx);
        }
        if is_served || !is_active {
            member.collations.clear();
        }
        repeaters.into_iter().for_each(|collator| self.note_conduct(collator, Conduct::Useless));
    }

    fn on_checked(
        &mut self,
        relay_parent: Hash,
        candidate: Candidate,
        verdict: Verdict,
        collator: Option<PeerId>,
        ctx: &mut Context<Self>,
    ) {
        let conduct = match verdict {
            Verdict::Valid => Conduct::Valid,
            Verdict::Invalid { .. } => Conduct::Invalid,
            Verdict::Unacceptable | Verdict::CouldNotCheck => Conduct::Useless,
        };
        collator.into_iter().for_each(|collator| self.note_conduct(collator, conduct));
        let Some(Leaf { table, member: Some(member), .. }) = self.leaves.get_mut(&relay_parent) else {
            return;
        };
        let (hash, group) = (candidate.hash, member.checker.seat.group);
        let blame = |fault| collator.into_iter().for_each(|peer| self.buses.network.report(peer, fault));
        let is_seconded = table.seconded(group).contains(&hash);
        member.steps.remove(&hash);
        member.plan.stages.insert(hash, Stage::Refused);
        match verdict {
            Verdict::Valid => {
                member.plan.stages.insert(hash, Stage::Valid);
                if !is_seconded {
                    self.second(relay_parent, hash, Statement::Seconded(Box::new(candidate.committed)));
                }
            }
            Verdict::Unacceptable => blame(PeerFault::benign("unacceptable_collation")),
            Verdict::Invalid { is_stored } => {
                self.metrics.invalid.inc();
                blame(PeerFault::malicious("invalid_collation"));
                if is_seconded {
                    tracing::warn!(candidate = %hash, "A member of our group seconded an invalid candidate");
                    let votes = table.votes(group, hash).into_iter();
                    let opposing =
                        votes.map(|(voter, vote)| DisputeVote::from_backing(voter, vote, relay_parent));
                    ctx.detach(
                        member.checker.clone().dispute(candidate, is_stored, opposing.collect()),
                        |_, (), _| {},
                    );
                } else {
                    // Its data is not worth holding. Should a member second it, we fetch and check it again.
                    member.plan.stages.remove(&hash);
                }
            }
            // A seconding by another member earns it a second try.
            Verdict::CouldNotCheck if collator.is_some() => drop(member.plan.stages.remove(&hash)),
            Verdict::CouldNotCheck => {}
        }
    }

    /// Returns whether the signing record allows it.
    fn second(&mut self, relay_parent: Hash, candidate: CandidateHash, seconding: Statement) -> bool {
        let Some(member) = self.member(relay_parent) else { return false };
        let (key, duty) = (member.key.public().0, Duty::Second { relay_parent: member.checker.block.id });
        let authorized = self.edges.record.authorize(key, duty, &candidate.0);
        match &authorized {
            Ok(()) => self.sign(relay_parent, candidate, seconding),
            Err(refusal @ Refusal::Disk(_)) => self.edges.fatal.raise(refusal.to_string()),
            Err(refusal) => tracing::debug!(%candidate, "Not seconding: {refusal}"),
        }
        authorized.is_ok()
    }

    fn sign(&mut self, relay_parent: Hash, candidate: CandidateHash, statement: Statement) {
        let Some(Leaf { table, member: Some(member), loans }) = self.leaves.get_mut(&relay_parent) else {
            return;
        };
        if let Err(refusal) = self.edges.record.may_sign() {
            return tracing::debug!(%candidate, "Not signing a backing statement: {refusal}");
        }
        self.metrics.statements.inc();
        self.metrics.seconded.inc_by(matches!(statement, Statement::Seconded(_)).into());
        self.metrics.duties_done.inc_by((!std::mem::replace(&mut member.has_signed, true)).into());
        let context = table.block.signing_context();
        let sign = |statement: Statement| {
            let signature = member.key.sign(&statement.compact().payload(&context));
            SignedStatement { relay_parent, statement, validator: member.us, signature }
        };
        // An attestation is useless without its seconding, which may have been shown to our group alone.
        let attests = matches!(statement, Statement::Valid(_));
        let seconding = attests.then(|| table.seconding(member.checker.seat.group, candidate)).flatten();
        let signed = sign(statement);
        let bytes = statement_bytes(&signed);
        // We keep our own account as the others do, to know what they will take.
        self.allowances.lend(loans, member.key.public(), candidate, bytes);
        table.import(&signed, candidate);
        // Members that second at once can exceed the leaf's room together, and a refused seconding is no vote.
        let attestation = (bytes > FREE_BYTES).then(|| sign(Statement::Valid(candidate)));
        attestation.iter().for_each(|attestation| drop(table.import(attestation, candidate)));
        let statements = seconding.into_iter().chain([signed]).chain(attestation);
        self.buses.network.send(NetworkMessage::Publish(statements.map(Gossip::Statement).collect()));
    }
}
