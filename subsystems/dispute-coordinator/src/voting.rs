//! Our own part in a dispute: check the candidate, and sign the result.

use crate::{
    Buses, DisputeCoordinator,
    accusations::Hearing,
    dispute::{Facts, Seen, Subject, is_coalesced},
    queue::Rank,
};
use actix::Context;
use baton_messages::{ApprovalMessage, Purpose, Recovered, RecoveryMessage, ValidationMessage, Validity};
use baton_orchestrator::Detach;
use baton_primitives::{
    BlockNumber, CoreIndex, ValidatorIndex,
    crypto::KeyType,
    parachain::{AvailableData, CandidateReceipt, DisputeStatement, DisputeVote, Session},
};
use baton_store::{Duty, Refusal};
use std::{cmp::Reverse, sync::Arc, time::Duration};

pub(crate) const CHECK_PATIENCE_SLOTS: u32 = 256;
/// The pause between attempts doubles from half a slot: up to 4 slots if finality waits, otherwise up to 128.
const MAX_URGENT_DOUBLINGS: u32 = 3;
const MAX_DOUBLINGS: u32 = 8;

/// How far we are with a dispute in which we have no vote yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// We ask for the approvals first, since ours may be among them.
    Consulting,
    Failed {
        attempts: u32,
    },
    /// The result is known, and is signed as soon as that is allowed.
    Found,
    /// The signing record forbids a vote.
    Abstaining,
}

struct Task {
    receipt: Box<CandidateReceipt>,
    session: Arc<Session>,
    core: Option<CoreIndex>,
    holders: Vec<ValidatorIndex>,
    can_judge_encoding: bool,
    /// Tried first, where the chunks may not be out.
    hearing: Option<Hearing>,
}

impl Task {
    /// Whether the candidate is valid; `None` if we cannot tell, which is never a reason to vote.
    async fn run(self, buses: Buses, patience: Duration) -> Option<bool> {
        let Self { receipt, session, core, holders, can_judge_encoding, hearing } = self;
        if let Some(hearing) = &hearing
            && let Some(valid) = hearing.run(Purpose::Dispute).await
        {
            return Some(valid);
        }
        let recover =
            |reply| RecoveryMessage::Recover { receipt: receipt.clone(), session, core, holders, reply };
        let data = match buses.recovery.ask(patience, recover).await.ok()? {
            Recovered::Data(data) => data,
            Recovered::BadEncoding => return can_judge_encoding.then_some(false),
            Recovered::Unavailable => return None,
        };
        if let Some(hearing) = hearing {
            return hearing.judge_recovered(data).await;
        }
        validate(&buses, receipt, data, Purpose::Dispute, patience)
            .await
            .filter(|valid| !valid || can_judge_encoding)
    }
}

/// Whether the data executes to the receipt; `None` if we cannot tell.
pub(crate) async fn validate(
    buses: &Buses,
    receipt: Box<CandidateReceipt>,
    data: AvailableData,
    purpose: Purpose,
    patience: Duration,
) -> Option<bool> {
    let validate = |reply| ValidationMessage::Validate { receipt, data, purpose, reply };
    match buses.validation.ask(patience, validate).await.ok()? {
        Validity::Valid => Some(true),
        Validity::Invalid(_) => Some(false),
        Validity::CouldNotCheck(reason) => {
            tracing::warn!("Could not check a disputed candidate, and will try again: {reason}");
            None
        }
    }
}

impl DisputeCoordinator {
    /// Adds the approvals of an included candidate to its dispute.
    pub(crate) fn collect_approvals(&mut self, subject: Subject, ctx: &mut Context<Self>) {
        self.efforts.entry(subject).or_insert(Effort::Consulting);
        let candidate = subject.candidate;
        let votes = self
            .buses
            .approvals
            .ask(self.slot_duration * 2, |reply| ApprovalMessage::Votes { candidate, reply });
        ctx.detach(votes, move |actor, votes, ctx| {
            if actor.efforts.get(&subject) == Some(&Effort::Consulting) {
                actor.efforts.remove(&subject);
            }
            actor.import(subject, Facts::default(), votes.unwrap_or_default());
            actor.progress(ctx);
        });
    }

    /// Whether we are a validator of the dispute's session, can check its candidate, and have no opinion on it.
    pub(crate) fn owes_check(&self, subject: Subject) -> bool {
        let us = self.book.sessions.get(subject.session).and_then(|known| known.us);
        self.book.disputes.get(&subject).zip(us).is_some_and(|(dispute, us)| {
            dispute.facts.receipt.is_some()
                && dispute.vote_of(us).is_none()
                && matches!(self.efforts.get(&subject), None | Some(Effort::Failed { .. }))
        })
    }

    /// Where a dispute belongs in the queue; `None` if we are not to check its candidate.
    pub(crate) fn rank(&self, subject: Subject) -> Option<Rank> {
        let dispute = self.book.disputes.get(&subject)?;
        let concluded = dispute.standing.outcome.is_some();
        // A faulty voter may have told only us, so others can still need our vote after we have concluded.
        let wanted = dispute.standing.active
            && !(concluded && dispute.facts.on_chain)
            && self.owes_check(subject)
            && !self.docket.is_running(&subject);
        let height = self.book.including(&subject).iter().map(|block| block.number).min();
        wanted.then(|| Rank {
            can_wait: !self.book.is_holding(&subject),
            concluded,
            unraised: !dispute.standing.raised,
            failures: self.failures(subject),
            seen: Reverse(dispute.facts.seen),
            height: height.unwrap_or(BlockNumber::MAX),
        })
    }

    fn failures(&self, subject: Subject) -> u32 {
        match self.efforts.get(&subject) {
            Some(Effort::Failed { attempts }) => *attempts,
            _ => 0,
        }
    }

    /// An old runtime cannot take our coalesced approval, so we say the same in a vote of its own.
    pub(crate) fn restate_approval(&mut self, subject: Subject) -> Option<()> {
        let dispute = self.book.disputes.get(&subject).filter(|dispute| dispute.standing.active)?;
        let ours = dispute.vote_of(self.book.sessions.get(subject.session)?.us?)?;
        (is_coalesced(ours) && !self.unsigned.contains_key(&subject)).then(|| self.found(subject, true))
    }

    fn task(&self, subject: Subject) -> Option<Task> {
        let dispute = self.book.disputes.get(&subject)?;
        // Backers and the first voters on a candidate that is not included keep the whole data.
        let voters = dispute.votes().filter(|_| dispute.facts.seen != Seen::Included);
        // Disabled validators can dispute without end, so only a raised dispute makes us keep the data too.
        let is_heard = dispute.facts.seen != Seen::Included && dispute.standing.raised;
        Some(Task {
            can_judge_encoding: self.can_judge_encoding(&subject),
            hearing: is_heard.then(|| self.hearing(subject, self.failures(subject))).flatten(),
            receipt: dispute.facts.receipt.clone()?,
            session: self.book.sessions.get(subject.session)?.session.clone(),
            core: dispute.facts.core,
            holders: dispute.backers().chain(voters.map(|vote| vote.validator)).collect(),
        })
    }

    pub(crate) fn participate(&mut self, ctx: &mut Context<Self>) {
        while let Some(subject) = self.queue.wake(self.edges.clock.uptime()) {
            self.queue.set(subject, self.rank(subject));
            self.update_docket(subject);
        }
        if self.queue.wants_refill() {
            for subject in self.book.disputes.keys().copied() {
                self.queue.set(subject, self.rank(subject));
            }
        }
        while let Some(subject) = self.queue.start() {
            let Some(task) = self.task(subject) else {
                self.queue.finish(subject, None);
                continue;
            };
            self.docket.strike(&subject);
            self.metrics.participations.inc();
            let check = task.run(self.buses.clone(), self.slot_duration * CHECK_PATIENCE_SLOTS);
            ctx.detach(check, move |actor, valid, ctx| {
                let retry_at = match valid {
                    Some(valid) => {
                        actor.found(subject, valid);
                        None
                    }
                    None => actor.note_failure(subject),
                };
                actor.queue.finish(subject, retry_at);
                actor.progress(ctx);
            });
        }
    }

    /// Returns when to try again.
    fn note_failure(&mut self, subject: Subject) -> Option<Duration> {
        self.book.disputes.get(&subject)?;
        self.book.touch(subject);
        let is_urgent = self.book.is_holding(&subject);
        let doublings = match self.efforts.entry(subject).or_insert(Effort::Failed { attempts: 0 }) {
            Effort::Failed { attempts } => std::mem::replace(attempts, MAX_DOUBLINGS.min(*attempts + 1)),
            _ => 0,
        };
        let doublings = if is_urgent { doublings.min(MAX_URGENT_DOUBLINGS) } else { doublings };
        Some(self.after_pause(doublings))
    }

    fn after_pause(&self, doublings: u32) -> Duration {
        self.edges.clock.uptime() + self.slot_duration / 2 * (1 << doublings)
    }

    /// A long pause may have begun before a block included the candidate.
    pub(crate) fn hurry_if_holding(&mut self, subject: Subject) {
        if self.book.is_holding(&subject) {
            self.queue.wake_by(subject, self.after_pause(MAX_URGENT_DOUBLINGS));
        }
    }

    pub(crate) fn found(&mut self, subject: Subject, valid: bool) {
        if self.book.disputes.contains_key(&subject)
            && self.efforts.get(&subject) != Some(&Effort::Abstaining)
        {
            self.efforts.insert(subject, Effort::Found);
            self.unsigned.entry(subject).or_insert(valid);
            self.book.touch(subject);
        }
    }

    pub(crate) fn sign_votes(&mut self) {
        if self.unsigned.is_empty() || self.edges.record.may_sign() == Err(Refusal::Listening) {
            return;
        }
        for (subject, valid) in std::mem::take(&mut self.unsigned) {
            if self.book.sessions.get(subject.session).is_none() {
                self.unsigned.insert(subject, valid);
                continue;
            }
            match self.sign(subject, valid) {
                Ok(vote) => {
                    self.efforts.remove(&subject);
                    self.import(subject, Facts::default(), vote.into_iter().collect());
                }
                Err(Refusal::Listening) => _ = self.unsigned.insert(subject, valid),
                Err(refusal @ Refusal::Disk(_)) => self.edges.fatal.raise(refusal),
                Err(refusal) => {
                    tracing::warn!(candidate = %subject.candidate, "Not voting in a dispute: {refusal}");
                    self.efforts.insert(subject, Effort::Abstaining);
                    self.book.touch(subject);
                }
            }
        }
    }

    /// `None` if we are no validator of the session, or have a vote already: on both sides we would lose either way.
    fn sign(&self, subject: Subject, valid: bool) -> Result<Option<DisputeVote>, Refusal> {
        let Subject { session, candidate } = subject;
        let statement = DisputeStatement::explicit(valid);
        let signer = self.book.sessions.get(session).and_then(|known| {
            let (us, dispute) = (known.us?, self.book.disputes.get(&subject)?);
            dispute.vote_of(us).is_none_or(|ours| valid && is_coalesced(ours)).then_some(())?;
            Some((
                us,
                self.edges.keystore.sr25519(KeyType::PARA, known.session.info.validators.get(us.get())?)?,
            ))
        });
        let Some(((validator, pair), payload)) = signer.zip(statement.payload(candidate, session)) else {
            return Ok(None);
        };
        self.edges.record.authorize(
            pair.public().0,
            Duty::Dispute { session, candidate },
            &[u8::from(valid)],
        )?;
        Ok(Some(DisputeVote { statement, validator, signature: pair.sign(&payload) }))
    }
}
