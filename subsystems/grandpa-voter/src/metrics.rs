use baton_orchestrator::Metrics as Registry;
use prometheus::{IntCounter, IntGauge};

pub(crate) struct Metrics {
    pub(crate) round: IntGauge,
    pub(crate) duties: IntCounter,
    pub(crate) prevotes: IntCounter,
    pub(crate) precommits: IntCounter,
    pub(crate) equivocations: IntCounter,
    pub(crate) catch_ups: IntCounter,
    pub(crate) missing_witnesses: IntGauge,
    pub(crate) approval_lag: IntGauge,
    pub(crate) dispute_lag: IntGauge,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            round: registry.gauge("substrate_finality_grandpa_round", "The highest completed GRANDPA round"),
            duties: registry.counter("baton_grandpa_duties_total", "Rounds that we entered as a voter"),
            prevotes: registry.counter("substrate_finality_grandpa_prevotes_total", "Prevotes that we cast"),
            precommits: registry
                .counter("substrate_finality_grandpa_precommits_total", "Precommits that we cast"),
            equivocations: registry.counter("baton_grandpa_equivocations_total", "Double votes that we saw"),
            catch_ups: registry
                .counter("baton_grandpa_catch_ups_total", "Times that we skipped to a peer's round"),
            missing_witnesses: registry.gauge(
                "baton_grandpa_missing_witnesses",
                "Authorities that must yet confirm the round, before a key without a recorded vote casts its first",
            ),
            approval_lag: registry.gauge(
                "polkadot_parachain_approval_checking_finality_lag",
                "Blocks that cannot be voted for because they await approval",
            ),
            dispute_lag: registry.gauge(
                "polkadot_parachain_disputes_finality_lag",
                "Approved blocks that cannot be voted for because of a dispute",
            ),
        }
    }
}
