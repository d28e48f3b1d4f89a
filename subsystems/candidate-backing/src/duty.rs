//! Our own work as a member of a group: carrying out the plan, and signing.

use crate::{
    CandidateBacking,
    actor::Leaf,
    check::{Candidate, Checker, Verdict},
    plan::{Fetch, Plan, Stage},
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
    parachain::{CandidateHash, CommittedReceipt, DisputeVote},
};
use baton_store::{Duty, Refusal};
use std::{collections::BTreeMap, sync::Arc};

/// Our seat on one leaf.
pub(crate) struct Member {
    pub(crate) us: ValidatorIndex,
    key: Arc<Pair>,
    pub(crate) checker: Checker,
    pub(crate) plan: Plan,
    has_signed: bool,
    /// The latest step for each candidate.
    steps: BTreeMap<CandidateHash, SpawnHandle>,
    collation_requests: Vec<SpawnHandle>,
}

impl Member {
    pub(crate) fn new(us: ValidatorIndex, key: Arc<Pair>, checker: Checker) -> Self {
        let plan = Plan::new(checker.slot_duration / 4);
        Self {
            us,
            key,
            checker,
            plan,
            has_signed: false,
            steps: BTreeMap::new(),
            collation_requests: Vec::new(),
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

    /// Attests what we have checked and another has seconded, and starts the fetches that are due.
    pub(crate) fn advance(&mut self, relay_parent: Hash, ctx: &mut Context<Self>) {
        let Some(Leaf { table, member: Some(member) }) = self.leaves.get(&relay_parent) else { return };
        let mut seconded = table.seconded(member.checker.seat.group);
        seconded.sort();
        seconded.dedup();
        seconded.retain(|&candidate| table.vote(member.us, candidate).is_none());
        let checked =
            seconded.iter().filter(|candidate| member.plan.stages.get(candidate) == Some(&Stage::Valid));
        for candidate in checked.copied().collect::<Vec<_>>() {
            self.sign(relay_parent, candidate, Statement::Valid(candidate));
        }
        if self.leaves.is_active(&relay_parent) {
            self.start_fetches(relay_parent, &seconded, ctx);
        }
    }

    fn start_fetches(&mut self, relay_parent: Hash, seconded: &[CandidateHash], ctx: &mut Context<Self>) {
        let Some(Leaf { table, member: Some(member) }) = self.leaves.get_mut(&relay_parent) else { return };
        let now = self.edges.clock.uptime();
        while let Some(fetch) = member.plan.next_fetch(seconded, now) {
            let checker = member.checker.clone();
            match fetch {
                Fetch::Collation(collator) => {
                    let request =
                        ctx.detach(checker.fetch_collation(collator), move |actor, candidate, ctx| {
                            let Some(member) = actor.member(relay_parent) else { return };
                            member.plan.collator_answered(collator, candidate.is_some());
                            actor.on_fetched(relay_parent, candidate, Some(collator), ctx);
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
                            actor.on_fetched(relay_parent, candidate, None, ctx);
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

    fn on_fetched(
        &mut self,
        relay_parent: Hash,
        candidate: Option<Candidate>,
        collator: Option<PeerId>,
        ctx: &mut Context<Self>,
    ) {
        let Some(member) = self.member(relay_parent) else { return };
        if let Some(candidate) = candidate.filter(|candidate| member.plan.begin_check(candidate.hash)) {
            let hash = candidate.hash;
            let check = ctx.detach(
                member.checker.clone().check(candidate),
                move |actor, (candidate, verdict), ctx| {
                    actor.on_checked(relay_parent, candidate, verdict, collator, ctx);
                    actor.advance(relay_parent, ctx);
                },
            );
            if let Some(needless_fetch) = member.steps.insert(hash, check).filter(|_| collator.is_some()) {
                ctx.cancel_future(needless_fetch);
            }
        }
        self.advance(relay_parent, ctx);
    }

    fn on_checked(
        &mut self,
        relay_parent: Hash,
        candidate: Candidate,
        verdict: Verdict,
        collator: Option<PeerId>,
        ctx: &mut Context<Self>,
    ) {
        let Some(Leaf { table, member: Some(member) }) = self.leaves.get_mut(&relay_parent) else { return };
        let (hash, group) = (candidate.hash, member.checker.seat.group);
        let blame = |fault| collator.into_iter().for_each(|peer| self.buses.network.report(peer, fault));
        let is_seconded = table.seconded(group).contains(&hash);
        member.steps.remove(&hash);
        member.plan.stages.insert(hash, Stage::Refused);
        match verdict {
            Verdict::Valid => {
                member.plan.stages.insert(hash, Stage::Valid);
                collator.into_iter().for_each(|peer| self.proven.note(peer));
                if !is_seconded {
                    self.second(relay_parent, hash, candidate.committed);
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

    fn second(&mut self, relay_parent: Hash, candidate: CandidateHash, committed: CommittedReceipt) {
        let Some(member) = self.member(relay_parent) else { return };
        let (key, duty) = (member.key.public().0, Duty::Second { relay_parent: member.checker.block.id });
        match self.edges.record.authorize(key, duty, &candidate.0) {
            Ok(()) => self.sign(relay_parent, candidate, Statement::Seconded(Box::new(committed))),
            Err(refusal @ Refusal::Disk(_)) => self.edges.fatal.raise(refusal.to_string()),
            Err(refusal) => tracing::debug!(%candidate, "Not seconding: {refusal}"),
        }
    }

    fn sign(&mut self, relay_parent: Hash, candidate: CandidateHash, statement: Statement) {
        let Some(Leaf { table, member: Some(member) }) = self.leaves.get_mut(&relay_parent) else { return };
        if let Err(refusal) = self.edges.record.may_sign() {
            return tracing::debug!(%candidate, "Not signing a backing statement: {refusal}");
        }
        self.metrics.statements.inc();
        self.metrics.seconded.inc_by(matches!(statement, Statement::Seconded(_)).into());
        self.metrics.duties_done.inc_by((!std::mem::replace(&mut member.has_signed, true)).into());
        let signature = member.key.sign(&statement.compact().payload(&table.block.signing_context()));
        let signed = SignedStatement { relay_parent, statement, validator: member.us, signature };
        table.import(&signed, candidate);
        self.buses.network.send(NetworkMessage::Publish(vec![Gossip::Statement(signed)]));
    }
}
