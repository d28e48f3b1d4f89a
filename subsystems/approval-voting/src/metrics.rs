use baton_orchestrator::Metrics as Registry;
use prometheus::{IntCounter, IntCounterVec, IntGauge};

pub(crate) struct Metrics {
    pub(crate) imported: IntCounter,
    pub(crate) assignments: IntCounter,
    pub(crate) checks: IntCounterVec,
    pub(crate) no_shows: IntCounter,
    pub(crate) approved: IntCounterVec,
    pub(crate) duties: IntCounter,
    pub(crate) escalations: IntCounterVec,
    pub(crate) unapproved: IntGauge,
    pub(crate) blocks: IntGauge,
    pub(crate) stagnant: IntGauge,
    pub(crate) shunned: IntGauge,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            imported: registry
                .counter("polkadot_parachain_imported_candidates_total", "Included candidates that we saw"),
            assignments: registry
                .counter("polkadot_parachain_assignments_produced", "Assignments that we announced"),
            checks: registry.counters(
                "polkadot_parachain_approvals_produced_total",
                "Our attempts to check a candidate, by result",
                &["status"],
            ),
            no_shows: registry.counter(
                "polkadot_parachain_approvals_no_shows_total",
                "Checkers that did not approve in time",
            ),
            approved: registry.counters(
                "baton_para_candidates_approved_total",
                "Candidates that we saw approved",
                &["para"],
            ),
            duties: registry.counter("baton_approval_duties_total", "Candidates that we undertook to check"),
            escalations: registry.counters(
                "baton_approval_escalations_total",
                "Calls for extra checkers: for each reported candidate, and for each equivocated block",
                &["cause"],
            ),
            unapproved: registry.gauge(
                "baton_approval_unapproved_candidates",
                "Candidates that await approval, once for each block",
            ),
            blocks: registry.gauge("baton_approval_blocks", "Unfinalized blocks that approval voting holds"),
            stagnant: registry.gauge(
                "baton_approval_stagnant_forks",
                "Forks that are out of fork choice because a block has stayed unapproved",
            ),
            shunned: registry.gauge(
                "baton_approval_shunned_backers",
                "Validators that lately backed a candidate which could not be checked",
            ),
        }
    }
}
