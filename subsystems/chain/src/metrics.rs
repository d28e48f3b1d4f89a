use baton_messages::wire::ChainStatus;
use baton_orchestrator::Metrics as Registry;
use prometheus::{Gauge, Histogram, IntCounter, IntGauge};

pub(crate) struct Metrics {
    best: IntGauge,
    finalized: IntGauge,
    voter_set: IntGauge,
    pub(crate) import_time: Histogram,
    pub(crate) clock_behind: Gauge,
    pub(crate) reverted: IntCounter,
    pub(crate) equivocations: IntCounter,
    pub(crate) barred: IntCounter,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        let height = registry.gauges("substrate_block_height", "Block height", &["status"]);
        Self {
            best: height.with_label_values(&["best"]),
            finalized: height.with_label_values(&["finalized"]),
            voter_set: registry.gauge("baton_grandpa_set_id", "The GRANDPA set in office"),
            import_time: registry.timer(
                "substrate_block_verification_and_import_time",
                "Seconds to execute and store a block",
            ),
            clock_behind: registry.float_gauge(
                "baton_clock_behind_seconds",
                "How long before its slot the last announced block arrived",
            ),
            reverted: registry
                .counter("baton_reverted_blocks_total", "Blocks taken out of fork choice by lost disputes"),
            equivocations: registry
                .counter("baton_babe_equivocations_total", "Slots in which an author sealed two blocks"),
            barred: registry.counter(
                "baton_barred_blocks_total",
                "Validly sealed blocks that were refused for want of room in their slot",
            ),
        }
    }

    pub(crate) fn show(&self, status: ChainStatus) {
        self.best.set(status.best.number.into());
        self.finalized.set(status.finalized.number.into());
        self.voter_set.set(status.set.0 as i64);
    }
}
