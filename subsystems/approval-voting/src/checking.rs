//! Our checks: recover a candidate's data, execute it, and try again if that gave no answer.

use crate::{
    ApprovalVoting, Buses,
    candidate::{Candidate, Check},
    duties::our_index,
};
use actix::Context;
use baton_messages::{DisputeMessage, Purpose, Recovered, RecoveryMessage, ValidationMessage, Validity};
use baton_orchestrator::Detach;
use baton_primitives::{
    BlockNumber, CoreIndex, ValidatorIndex,
    parachain::{CandidateHash, CandidateReceipt, Session},
};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

/// Each check may hold a whole PoV.
const MAX_RUNNING_CHECKS: usize = 8;
/// Far beyond the no-show timeout: a late approval still counts, and starting again would be later still.
const PATIENCE_SLOTS: u32 = 256;
/// The pause before another attempt doubles this often, from half a slot.
const MAX_RETRY_DOUBLINGS: u32 = 4;

#[derive(Default)]
pub(crate) struct Checks {
    /// Oldest first, since finality waits for those.
    queued: BTreeSet<(BlockNumber, CandidateHash)>,
    /// Reported candidates that no unfinalized block includes. Everyone checks those, and a report on a fork that loses
    /// is free, so they go one at a time.
    late: BTreeSet<(BlockNumber, CandidateHash)>,
    running_late: Option<CandidateHash>,
    /// By the uptime at which they are due.
    resting: BTreeSet<(Duration, CandidateHash)>,
    running: usize,
}

impl Checks {
    pub(crate) fn next_retry(&self) -> Option<Duration> {
        self.resting.first().map(|(due, _)| *due)
    }

    /// The next candidate to check, if there is room.
    fn next(&mut self, candidates: &mut BTreeMap<CandidateHash, Candidate>) -> Option<CandidateHash> {
        while self.running < MAX_RUNNING_CHECKS {
            let late = self.running_late.is_none().then(|| self.late.pop_first()).flatten();
            let (number, hash) = late.or_else(|| self.queued.pop_first())?;
            let Some(candidate) = candidates.get_mut(&hash).filter(|it| it.check == Check::Queued) else {
                continue;
            };
            if !candidate.places.is_empty() || late.is_some() {
                self.running_late = self.running_late.or(late.map(|_| hash));
                self.running += 1;
                return Some(hash);
            }
            // A reported candidate is checked even after finality, or a true report would cost its bond.
            if candidate.extra_approvals > 0 {
                self.late.insert((number, hash));
            } else {
                candidate.check = Check::Unwanted;
            }
        }
        None
    }

    fn finish(&mut self, hash: CandidateHash) {
        self.running -= 1;
        self.running_late.take_if(|late| *late == hash);
    }
}

#[derive(Clone)]
struct Task {
    receipt: Box<CandidateReceipt>,
    session: Arc<Session>,
    core: CoreIndex,
    holders: Vec<ValidatorIndex>,
}

impl Task {
    /// `None` if the data could not be had.
    async fn run(self, buses: Buses, patience: Duration) -> Option<Validity> {
        let Self { receipt, session, core, holders } = self;
        let recover = |reply| RecoveryMessage::Recover {
            receipt: receipt.clone(),
            session,
            core: Some(core),
            holders,
            reply,
        };
        let data = match buses.recovery.ask(patience, recover).await.ok()? {
            Recovered::Data(data) => data,
            Recovered::BadEncoding => {
                return Some(Validity::Invalid("its chunks are no valid encoding".into()));
            }
            Recovered::Unavailable => return None,
        };
        let validate =
            |reply| ValidationMessage::Validate { receipt, data, purpose: Purpose::Approval, reply };
        let validity = buses.validation.ask(patience, validate).await;
        Some(validity.unwrap_or_else(|error| Validity::CouldNotCheck(error.to_string())))
    }
}

impl ApprovalVoting {
    /// We have announced that we check this candidate in some block, or need the result ourselves.
    pub(crate) fn undertake(&mut self, hash: CandidateHash) {
        let Some(candidate) = self.ledger.candidates.get_mut(&hash) else { return };
        match candidate.check {
            Check::Unwanted => {
                candidate.check = Check::Queued;
                self.checks.queued.insert((candidate.number, hash));
            }
            Check::Valid => self.plan_approvals(hash),
            // Another fork may have included it meanwhile.
            Check::Queued => self.checks.queued.extend(self.checks.late.take(&(candidate.number, hash))),
            Check::Underway | Check::Resting | Check::Invalid => {}
        }
    }

    /// A report can no longer hold this candidate's block back, and no tranche can be called, so everyone checks.
    pub(crate) fn check_after_finality(&mut self, hash: CandidateHash) {
        let Some(candidate) = self.ledger.candidates.get(&hash) else { return };
        if candidate.extra_approvals > 0 && our_index(&self.edges.keystore, &candidate.session).is_some() {
            self.undertake(hash);
        }
    }

    pub(crate) fn start_checks(&mut self, ctx: &mut Context<Self>) {
        let now = self.edges.clock.uptime();
        while let Some(&(_, hash)) = self.checks.resting.first().filter(|(due, _)| *due <= now) {
            self.checks.resting.pop_first();
            self.resume(hash);
        }
        while let Some(hash) = self.checks.next(&mut self.ledger.candidates)
            && let Some(candidate) = self.ledger.candidates.get_mut(&hash)
        {
            candidate.check = Check::Underway;
            if candidate.attempts == 0 {
                self.metrics.duties.inc();
            }
            let task = Task {
                receipt: Box::new(candidate.receipt.clone()),
                session: candidate.session.clone(),
                core: candidate.core,
                holders: candidate.session.group(candidate.group).to_vec(),
            };
            let check = task.clone().run(self.buses.clone(), self.slot_duration * PATIENCE_SLOTS);
            ctx.detach(check, move |actor, validity, ctx| {
                actor.checks.finish(hash);
                actor.conclude(hash, &task, validity);
                actor.progress(ctx);
            });
        }
    }

    fn conclude(&mut self, hash: CandidateHash, task: &Task, validity: Option<Validity>) {
        let lacks_data = validity.is_none();
        let (status, check) = match validity {
            Some(Validity::Valid) => ("success", Check::Valid),
            Some(Validity::Invalid(reason)) => {
                tracing::warn!(candidate = %hash, "An included candidate is invalid: {reason}");
                self.dispute(&task.receipt, &task.session, task.core);
                ("invalid", Check::Invalid)
            }
            Some(Validity::CouldNotCheck(reason)) => {
                tracing::warn!(candidate = %hash, "Could not check a candidate, and will try again: {reason}");
                ("internal error", Check::Resting)
            }
            None => ("unavailable", Check::Resting),
        };
        self.metrics.checks.with_label_values(&[status]).inc();
        if check == Check::Valid || lacks_data {
            self.ledger.stagnation.acquit_backers(hash);
        }
        let Some(candidate) = self.ledger.candidates.get_mut(&hash).filter(|it| it.check == Check::Underway)
        else {
            return;
        };
        (candidate.check, candidate.lacks_data) = (check, lacks_data);
        if check == Check::Valid {
            self.ledger.note_valid(hash);
            self.plan_approvals(hash);
        } else {
            self.rest(hash);
        }
    }

    fn dispute(&self, receipt: &CandidateReceipt, session: &Session, core: CoreIndex) {
        let opposing = self.ledger.candidates.get(&receipt.hash()).map(|it| it.votes()).unwrap_or_default();
        let (receipt, session) = (Box::new(receipt.clone()), session.index);
        self.buses.disputes.send(DisputeMessage::FoundInvalid { receipt, session, core, opposing });
    }

    fn rest(&mut self, hash: CandidateHash) {
        let Some(candidate) = self.ledger.candidates.get_mut(&hash) else { return };
        let pause = self.slot_duration / 2 * (1 << candidate.attempts.min(MAX_RETRY_DOUBLINGS));
        candidate.attempts = candidate.attempts.saturating_add(1);
        self.checks.resting.insert((self.edges.clock.uptime() + pause, hash));
    }

    fn resume(&mut self, hash: CandidateHash) {
        let Some(candidate) = self.ledger.candidates.get_mut(&hash) else { return };
        match candidate.check {
            Check::Resting => {
                candidate.check = Check::Unwanted;
                self.undertake(hash);
            }
            // The coordinator may have restarted before it had stored our finding.
            Check::Invalid if !candidate.places.is_empty() || candidate.extra_approvals > 0 => {
                let (receipt, session, core) =
                    (candidate.receipt.clone(), candidate.session.clone(), candidate.core);
                self.dispute(&receipt, &session, core);
                self.rest(hash);
            }
            _ => {}
        }
    }
}
