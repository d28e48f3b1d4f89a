//! What an honest node stores and holds in memory follows from the chain, not from the adversary's patience.

use super::{Finding, Invariant, Watch};
use baton_messages::RelayBlock;
use baton_orchestrator::Metrics;
use baton_primitives::BlockNumber;

/// Each validator can make one more version of a block needed, by building or voting on it.
const SPARE_VERSIONS: usize = 4;

/// Gauges of what a node holds: at most so much at any time, and so much more for each block that is not final.
const HOLDINGS: [(&str, f64, f64); 7] = [
    ("baton_approval_blocks", 8.0, 1.0),
    ("baton_duplicate_proofs", 8.0, 1.0),
    ("baton_network_gossip_topics", 128.0, 4.0),
    ("baton_network_gossip_stored_bytes", 2e6, 64e3),
    ("baton_pool_offence_reports", 64.0, 4.0),
    ("baton_pool_transactions", 256.0, 16.0),
    ("baton_validation_waiting_jobs", 64.0, 4.0),
];

impl Watch {
    pub(super) fn check_versions(&mut self, node: usize, block: &RelayBlock, now: u64) -> Option<Finding> {
        let author = *self.faulty_authors.get(&block.id.hash)?;
        let versions = self.versions.entry((node, author, block.slot)).or_default();
        let count = versions.insert(block.id.hash).then_some(versions.len())?;
        if count > 1 {
            self.offences.charge(author, node, now, "two blocks in a slot");
        }
        let detail = format!(
            "node {node} stored {count} blocks of validator {author} for slot {}",
            self.slot_of(block)
        );
        (count == SPARE_VERSIONS + self.cast.keys.len() + 1)
            .then_some((Invariant::StorageOutOfBounds, detail))
    }

    pub(crate) fn check_holdings(
        &self,
        node: usize,
        metrics: &Metrics,
        finalized: BlockNumber,
    ) -> Option<Finding> {
        let open = self.blocks.values().filter(|block| block.id.number > finalized).count() as f64;
        HOLDINGS.iter().find_map(|(gauge, always, per_block)| {
            let held = metrics.value(gauge, &[]);
            let detail =
                || format!("{gauge} is {held} on node {node}, with {open} blocks that are not final");
            (held > always + per_block * open).then(|| (Invariant::StorageOutOfBounds, detail()))
        })
    }
}
