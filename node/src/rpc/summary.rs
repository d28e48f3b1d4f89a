//! `baton_summary`: where a node and its finalized chain stand.

use super::{Context, RpcResult, failed};
use baton_primitives::{BlockNumber, Hash, ParaId};
use baton_runtime::{AccountId, DisputeCounts, query};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct NodeSummary {
    pub(crate) best: BlockNumber,
    pub(crate) finalized: BlockNumber,
    pub(crate) finalized_hash: Hash,
    /// These three count from the node's start.
    pub(crate) authored: u64,
    pub(crate) reverted: u64,
    pub(crate) peers: u64,
    /// The rest is read from the finalized chain.
    pub(crate) paras: Vec<ParaProgress>,
    pub(crate) disputes: DisputeCounts,
    pub(crate) slashed: Vec<AccountId>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ParaProgress {
    pub(crate) id: ParaId,
    pub(crate) backed: u64,
    pub(crate) included: u64,
    /// Of those included, how many this node has seen approved or found final when it started.
    pub(crate) approved: u64,
}

impl Context {
    pub(super) fn summary(&self) -> RpcResult<NodeSummary> {
        let metric = |name, labels: &[(&str, &str)]| self.wiring.edges().metrics.value(name, labels) as u64;
        let finalized = self.chain.blocks.finalized().map_err(failed)?.unwrap_or_default();
        let chain = query::summary(&self.chain.state(&finalized.hash)?).map_err(failed)?;
        let paras = chain.paras.iter().map(|para| {
            let earlier =
                self.included_at_start.iter().find(|it| it.id == para.id).map_or(0, |it| it.included);
            let approved =
                earlier + metric("baton_para_candidates_approved_total", &[("para", &para.id.to_string())]);
            ParaProgress {
                id: para.id,
                backed: para.backed,
                included: para.included,
                approved: approved.min(para.included),
            }
        });
        Ok(NodeSummary {
            best: self.chain.blocks.best().map_err(failed)?.unwrap_or_default().number,
            finalized: finalized.number,
            finalized_hash: finalized.hash,
            authored: metric("baton_babe_blocks_authored_total", &[]),
            reverted: metric("baton_reverted_blocks_total", &[]),
            peers: metric("substrate_sub_libp2p_peers_count", &[]),
            paras: paras.collect(),
            disputes: chain.disputes,
            slashed: chain.slashed.iter().map(|slash| slash.account).collect(),
        })
    }
}
