use baton_orchestrator::Metrics as Registry;
use prometheus::IntCounter;

pub(crate) struct Metrics {
    pub(crate) duties: IntCounter,
    pub(crate) duties_done: IntCounter,
    pub(crate) seconded: IntCounter,
    pub(crate) statements: IntCounter,
    pub(crate) invalid: IntCounter,
    pub(crate) double_secondings: IntCounter,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            duties: registry
                .counter("baton_backing_duties_total", "Leaves on which our group had a para to back"),
            duties_done: registry
                .counter("baton_backing_duties_done_total", "Leaves on which we signed a statement"),
            seconded: registry.counter(
                "polkadot_parachain_candidate_backing_candidates_seconded_total",
                "Candidates that we seconded",
            ),
            statements: registry.counter(
                "polkadot_parachain_candidate_backing_signed_statements_total",
                "Backing statements that we signed",
            ),
            invalid: registry.counter(
                "baton_backing_invalid_candidates_total",
                "Candidates that we found invalid while backing",
            ),
            double_secondings: registry.counter(
                "baton_backing_double_secondings_total",
                "Validators seen to second twice on one block",
            ),
        }
    }
}
