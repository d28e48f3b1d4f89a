//! `baton_*`: where a node and its chain stand.

use super::{
    Context, RpcResult, failed,
    methods::{READ, Registered, Registry},
};
use baton_primitives::{BlockNumber, Hash, ParaId};
use baton_runtime::{AccountId, DisputeCounts, query};
use baton_store::Overlay;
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

/// The part of a summary that depends on the runtime.
pub(super) struct ChainTotals {
    pub(super) paras: Vec<ParaProgress>,
    pub(super) disputes: DisputeCounts,
    pub(super) slashed: Vec<AccountId>,
}

pub(super) fn register(methods: &mut Registry) -> Registered {
    methods.job(&["baton_summary"], READ, |it, _| it.summary())?;
    methods.job(&["baton_chain"], READ, |it, params| {
        query::summary(&it.built_in_state(params.sequence().optional_next()?)?).map_err(failed)
    })?;
    methods.job(&["baton_account"], READ, |it, params| {
        let mut params = params.sequence();
        let account = params.next()?;
        query::account(&it.built_in_state(params.optional_next()?)?, &account).map_err(failed)
    })?;
    methods.job(&["baton_nextConfiguration"], READ, |it, params| {
        query::next_configuration(&it.built_in_state(params.sequence().optional_next()?)?).map_err(failed)
    })
}

impl Context {
    fn built_in_state(&self, at: Option<Hash>) -> RpcResult<Overlay> {
        match self.chain.wasm {
            Some(_) => Err(failed("this needs the built-in runtime, and the node runs a Wasm runtime")),
            None => self.chain.state_or_best(at),
        }
    }

    fn totals(&self, state: &Overlay) -> RpcResult<ChainTotals> {
        if self.chain.wasm.is_some() {
            return self.tallied_totals(state);
        }
        let chain = query::summary(state).map_err(failed)?;
        let paras = chain.paras.iter();
        let paras =
            paras.map(|it| ParaProgress { id: it.id, backed: it.backed, included: it.included, approved: 0 });
        let slashed = chain.slashed.iter().map(|slash| slash.account).collect();
        Ok(ChainTotals { paras: paras.collect(), disputes: chain.disputes, slashed })
    }

    pub(super) fn summary(&self) -> RpcResult<NodeSummary> {
        let metric = |name, labels: &[(&str, &str)]| self.wiring.edges().metrics.value(name, labels) as u64;
        let finalized = self.chain.finalized()?;
        let chain = self.totals(&self.chain.state(&finalized.hash)?)?;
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
            best: self.chain.best()?.number,
            finalized: finalized.number,
            finalized_hash: finalized.hash,
            authored: metric("baton_blocks_authored_total", &[]),
            reverted: metric("baton_reverted_blocks_total", &[]),
            peers: metric("substrate_sub_libp2p_peers_count", &[]),
            paras: paras.collect(),
            disputes: chain.disputes,
            slashed: chain.slashed,
        })
    }
}
