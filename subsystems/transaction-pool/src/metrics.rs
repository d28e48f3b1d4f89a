use baton_orchestrator::Metrics as Registry;
use prometheus::{IntCounter, IntGauge};

pub(crate) struct Metrics {
    pub(crate) admitted: IntCounter,
    pub(crate) refused: IntCounter,
    pub(crate) waiting: IntGauge,
    pub(crate) held: IntGauge,
    pub(crate) bytes: IntGauge,
    pub(crate) reports: IntGauge,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            admitted: registry
                .counter("substrate_sub_txpool_submitted_transactions", "Transactions that entered the pool"),
            refused: registry.counter(
                "baton_pool_refused_transactions_total",
                "Transactions that were checked and refused",
            ),
            waiting: registry
                .gauge("substrate_ready_transactions_number", "Transactions that wait for a block"),
            held: registry.gauge(
                "baton_pool_transactions",
                "Transactions in the pool, with those in unfinalized blocks",
            ),
            bytes: registry.gauge("baton_pool_bytes", "The size of the transactions in the pool"),
            reports: registry.gauge("baton_pool_offence_reports", "Offences whose reports are not final yet"),
        }
    }
}
