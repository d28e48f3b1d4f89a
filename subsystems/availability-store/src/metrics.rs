use baton_orchestrator::Metrics as Registry;
use prometheus::IntCounter;

pub(crate) struct Metrics {
    pub(crate) chunks_received: IntCounter,
    pub(crate) data_stored: IntCounter,
    pub(crate) reads: IntCounter,
    pub(crate) damaged: IntCounter,
    pub(crate) pruned: IntCounter,
    pub(crate) shed: IntCounter,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            chunks_received: registry
                .counter("polkadot_parachain_received_availability_chunks_total", "Chunks that we stored"),
            data_stored: registry
                .counter("baton_availability_data_stored_total", "Candidates whose whole data we stored"),
            reads: registry.counter("baton_availability_blob_reads_total", "Files read from disk"),
            damaged: registry
                .counter("baton_availability_damaged_blobs_total", "Files found damaged or missing"),
            pruned: registry
                .counter("baton_availability_pruned_blobs_total", "Files removed because they expired"),
            shed: registry
                .counter("baton_availability_store_shed_total", "Reads and writes refused at a full queue"),
        }
    }
}
