//! A status as metrics.

use super::{Signing, Status, Wait};
use baton_orchestrator::Metrics;
use prometheus::IntCounterVec;

pub(super) fn show(status: &Status, metrics: &Metrics) {
    let set = |name, help, value: usize| metrics.gauge(name, help).set(value as i64);
    set("baton_ready", "Whether /ready says yes", status.not_ready.is_empty().into());
    set("baton_problems", "Problems that `baton status` lists", status.problems.len());
    set("baton_validator", "Whether the node runs as a validator", status.validator.into());
    let halted = matches!(status.signing, Signing::Halted(_));
    set("baton_signing_halted", "Whether signing has stopped until a restart", halted.into());
    set("baton_session_index", "The newest session", status.seat.session as usize);
    set(
        "baton_keys_match",
        "Whether all our session keys are in the active set",
        status.seat.is_complete().into(),
    );
    set(
        "baton_unreachable_group_members",
        "Members of our backing group that are not connected",
        status.unreachable_group_members.len(),
    );
    metrics
        .float_gauge("baton_clock_offset_seconds", "How long after the start of their slots blocks arrive")
        .set(status.clock_offset_seconds);

    let due = metrics.counters("baton_duties_due_total", "Duties that fell due", &["duty"]);
    let done = metrics.counters("baton_duties_done_total", "Duties that we did", &["duty"]);
    for count in &status.duties {
        raise(&due, &count.duty, count.due);
        raise(&done, &count.duty, count.done);
    }

    let (mut approval, mut dispute, mut votes, mut block) = (0, 0, 0, 0);
    for wait in &status.finality_waits_for {
        match wait {
            Wait::Approval { number, candidates, .. } => {
                (approval, block) = (candidates.len().max(1), *number)
            }
            Wait::Dispute { number, .. } => (dispute, block) = (1, *number),
            Wait::Votes { voters, .. } => votes = voters.len(),
        }
    }
    set("baton_finality_held_at_block", "The block that lagging finality cannot pass, or 0", block as usize);
    let waits = metrics.gauges("baton_finality_waits_for", "What lagging finality waits for", &["kind"]);
    for (kind, count) in [("approval", approval), ("dispute", dispute), ("votes", votes)] {
        waits.with_label_values(&[kind]).set(count as i64);
    }
}

fn raise(counters: &IntCounterVec, duty: &str, to: u64) {
    let counter = counters.with_label_values(&[duty]);
    counter.inc_by(to.saturating_sub(counter.get()));
}
