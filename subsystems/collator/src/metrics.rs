use baton_orchestrator::Metrics as Registry;
use prometheus::IntCounter;

pub(crate) struct Metrics {
    pub(crate) generated: IntCounter,
    pub(crate) failed: IntCounter,
    pub(crate) advertised: IntCounter,
    pub(crate) sent: IntCounter,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            generated: registry
                .counter("polkadot_parachain_collations_generated_total", "Collations that we built"),
            failed: registry.counter("baton_collations_failed_total", "Collations that could not be built"),
            advertised: registry.counter(
                "polkadot_parachain_collation_advertisements_made_total",
                "Advertisements sent to a group",
            ),
            sent: registry
                .counter("polkadot_parachain_collations_sent_total", "Collations that peers fetched"),
        }
    }
}
