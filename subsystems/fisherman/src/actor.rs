use crate::{
    Config,
    metrics::Metrics,
    watchlist::{Outcome, Task, Watchlist},
};
use actix::{Actor, Context, Handler};
use baton_messages::{
    ActiveLeaves, FishermanMessage, PoolMessage, Purpose, Recovered, RecoveryMessage, RuntimeApiMessage,
    Signal, ValidationMessage, Validity,
};
use baton_orchestrator::{Detach, Edges, Sender};
use baton_primitives::{
    Hash,
    crypto::sr25519::Pair,
    parachain::{CandidateHash, CandidateReport},
    runtime::RuntimeError,
};
use baton_store::Blocks;
use std::{sync::Arc, time::Duration};

/// Each check may hold a whole PoV.
const MAX_RUNNING_CHECKS: usize = 8;
const CHECK_PATIENCE_SLOTS: u32 = 64;
const REPORT_PATIENCE_SLOTS: u32 = 4;

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub recovery: Sender<RecoveryMessage>,
    pub validation: Sender<ValidationMessage>,
    pub runtime: Sender<RuntimeApiMessage>,
    pub pool: Sender<PoolMessage>,
}

pub struct Fisherman {
    config: Config,
    slot_duration: Duration,
    buses: Buses,
    edges: Edges,
    blocks: Blocks,
    metrics: Metrics,
    watchlist: Watchlist,
    running_checks: usize,
    is_reporting: bool,
}

async fn check(Task { candidate, session }: Task, buses: Buses, patience: Duration) -> Outcome {
    let (receipt, core) = (Box::new(candidate.receipt), Some(candidate.core));
    let holders = session.group(candidate.group).to_vec();
    let recover =
        |reply| RecoveryMessage::Recover { receipt: receipt.clone(), session, core, holders, reply };
    let data = match buses.recovery.ask(patience, recover).await {
        Ok(Recovered::Data(data)) => data,
        Ok(Recovered::BadEncoding) => return Outcome::Invalid,
        Ok(Recovered::Unavailable) => return Outcome::Unavailable,
        Err(_) => return Outcome::CouldNotCheck,
    };
    let hash = receipt.hash();
    let validate = |reply| ValidationMessage::Validate { receipt, data, purpose: Purpose::Approval, reply };
    match buses.validation.ask(patience, validate).await {
        Ok(Validity::Valid) => Outcome::Valid,
        Ok(Validity::Invalid(reason)) => {
            tracing::warn!(candidate = %hash, "An included candidate is invalid: {reason}");
            Outcome::Invalid
        }
        Ok(Validity::CouldNotCheck(_)) | Err(_) => Outcome::CouldNotCheck,
    }
}

/// Submits the first report that the chain up to `at` lacks and takes. One is enough for a block: a second would
/// have the same nonce, and a later nonce would wait for ever behind a report that has become needless.
async fn submit_first(
    reports: Vec<CandidateReport>,
    at: Hash,
    reporter: Arc<Pair>,
    buses: Buses,
    patience: Duration,
) -> Vec<(CandidateHash, Result<(), String>)> {
    let mut answers = Vec::new();
    for report in reports {
        let reporter = reporter.clone();
        let sign = |reply| RuntimeApiMessage::CandidateReport { at, report, reporter, reply };
        let answer = match buses.runtime.ask(patience, sign).await {
            Ok(Ok(None)) => continue,
            Ok(Ok(Some(transaction))) => {
                let submit = |reply| PoolMessage::Submit { transaction, reply };
                let Ok(answer) = buses.pool.ask(patience, submit).await else { break };
                answer.map(drop)
            }
            Ok(Err(RuntimeError::Rejected(reason))) => Err(reason),
            Ok(Err(_)) | Err(_) => break,
        };
        let is_taken = answer.is_ok();
        answers.push((report.candidate, answer));
        if is_taken {
            break;
        }
    }
    answers
}

impl Fisherman {
    pub fn new(config: Config, slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            watchlist: Watchlist::new(config.report_unavailable),
            config,
            slot_duration,
            buses,
            edges: edges.clone(),
            blocks: Blocks::new(&edges.disk),
            metrics: Metrics::new(&edges.metrics),
            running_checks: 0,
            is_reporting: false,
        }
    }

    fn on_block(&mut self, ActiveLeaves { block, activated, .. }: &ActiveLeaves) {
        let window_blocks = block.context.extra_checking.report_window_blocks;
        // While we sync, the data of old candidates is gone through nobody's fault.
        let age = self.edges.clock.now().since(block.slot.start(self.slot_duration));
        let is_recent = age <= self.slot_duration.saturating_mul(window_blocks);
        for candidate in block.context.included.iter().filter(|_| is_recent) {
            if self.config.para.is_none_or(|para| para == candidate.receipt.descriptor.para_id) {
                let task = Task { candidate: candidate.clone(), session: block.context.own_session.clone() };
                self.watchlist.watch(block.id, task);
            }
        }
        if *activated {
            self.watchlist.on_leaf(block.id.number, window_blocks);
        }
    }

    fn start_checks(&mut self, ctx: &mut Context<Self>) {
        while self.running_checks < MAX_RUNNING_CHECKS
            && let Some((hash, task)) = self.watchlist.start_next()
        {
            self.running_checks += 1;
            let outcome = check(task, self.buses.clone(), self.slot_duration * CHECK_PATIENCE_SLOTS);
            ctx.detach(outcome, move |actor, outcome, ctx| {
                actor.running_checks -= 1;
                let result = match outcome {
                    Outcome::Valid => "valid",
                    Outcome::Invalid => "invalid",
                    Outcome::Unavailable => "unavailable",
                    Outcome::CouldNotCheck => "failed",
                };
                actor.metrics.checks.with_label_values(&[result]).inc();
                actor.watchlist.conclude(&hash, outcome);
                if outcome != Outcome::Valid {
                    actor.report(ctx);
                }
                actor.start_checks(ctx);
            });
        }
    }

    fn report(&mut self, ctx: &mut Context<Self>) {
        let reports = self.watchlist.reports();
        if self.is_reporting || reports.is_empty() {
            return;
        }
        let best = match self.blocks.best() {
            Ok(best) => best.unwrap_or_default(),
            Err(error) => return self.edges.fatal.raise(error),
        };
        self.is_reporting = true;
        let (reporter, patience) = (self.config.reporter.clone(), self.slot_duration * REPORT_PATIENCE_SLOTS);
        ctx.detach(submit_first(reports, best.hash, reporter, self.buses.clone(), patience), |actor, answers, _| {
            actor.is_reporting = false;
            for (candidate, answer) in answers {
                if !actor.watchlist.note_answer(&candidate, &answer) {
                    continue;
                }
                let result = if answer.is_ok() { "submitted" } else { "refused" };
                actor.metrics.reports.with_label_values(&[result]).inc();
                match answer {
                    Ok(()) => tracing::warn!(%candidate, "Staked the bond on a report of a candidate"),
                    Err(reason) => tracing::warn!(%candidate, "A report is refused, and will be tried again: {reason}"),
                }
            }
        });
    }
}

impl Actor for Fisherman {
    type Context = Context<Self>;
}

impl Handler<FishermanMessage> for Fisherman {
    type Result = ();

    fn handle(&mut self, _: FishermanMessage, _: &mut Context<Self>) {}
}

impl Handler<Signal> for Fisherman {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        match signal {
            Signal::ActiveLeaves(update) => {
                self.on_block(&update);
                self.report(ctx);
                self.start_checks(ctx);
            }
            Signal::BlockFinalized(update) => {
                self.watchlist.on_finalized(&update.newly_final, &update.discarded)
            }
            _ => {}
        }
    }
}
