use baton_orchestrator::Metrics as Registry;
use prometheus::IntCounterVec;

pub(crate) struct Metrics {
    pub(crate) checks: IntCounterVec,
    pub(crate) reports: IntCounterVec,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            checks: registry.counters(
                "baton_fisherman_checks_total",
                "The fisherman's attempts to check a candidate, by result",
                &["result"],
            ),
            reports: registry.counters(
                "baton_fisherman_reports_total",
                "Candidates whose report the pool took or refused",
                &["result"],
            ),
        }
    }
}
