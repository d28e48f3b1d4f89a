use baton_orchestrator::Metrics as Registry;
use prometheus::{IntCounter, IntCounterVec};

pub(crate) struct Metrics {
    pub(crate) duties: IntCounter,
    pub(crate) signed: IntCounter,
    pub(crate) received: IntCounter,
    pub(crate) fetched: IntCounterVec,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            duties: registry.counter("baton_bitfield_duties_total", "Leaves on which our bitfield fell due"),
            signed: registry.counter("polkadot_parachain_bitfields_signed_total", "Bitfields that we signed"),
            received: registry.counter(
                "polkadot_parachain_received_availability_bitfields_total",
                "Valid bitfields from peers",
            ),
            fetched: registry.counters(
                "polkadot_parachain_fetched_chunks_total",
                "Fetches of our own chunk, by result",
                &["success"],
            ),
        }
    }
}
