//! Counts candidates and disputes as blocks become final, since a Wasm runtime keeps no totals.

use super::{Context, ParaProgress, RpcResult, failed, summary::ChainTotals};
use crate::pallets;
use baton_orchestrator::Work;
use baton_primitives::{BlockNumber, ParaId, parachain::CandidateEvent, runtime::RuntimeError};
use baton_runtime::DisputeCounts;
use baton_store::{Overlay, Table};
use parity_scale_codec::{Decode, Encode};
use std::{collections::BTreeMap, sync::Arc};

const TALLY: Table<(), Tally> = Table::new("rpc/tally");

#[derive(Default, Encode, Decode)]
struct Tally {
    /// The last block that is counted.
    through: BlockNumber,
    paras: BTreeMap<ParaId, Candidates>,
    disputes: DisputeCounts,
}

#[derive(Clone, Copy, Default, Encode, Decode)]
struct Candidates {
    backed: u64,
    included: u64,
}

pub(super) async fn follow(context: Arc<Context>) {
    let mut moved = context.feed.moved.subscribe();
    while moved.changed().await.is_ok() {
        let counter = context.clone();
        // A kind of work that no client can ask for, and so cannot hold up.
        if let Ok(Err(error)) = context.compute.run(Work::Block, move || counter.count_finalized()).await {
            tracing::warn!("Cannot count the finalized blocks: {}", error.message());
        }
    }
}

impl Context {
    fn tally(&self) -> RpcResult<Tally> {
        Ok(TALLY.get(&*self.wiring.edges().disk.db, &()).map_err(failed)?.unwrap_or_default())
    }

    fn count_finalized(&self) -> RpcResult<()> {
        let mut tally = self.tally()?;
        while let Some(block) =
            self.chain.blocks.final_hash(tally.through.saturating_add(1)).map_err(failed)?
        {
            tally.through += 1;
            // After a long sync, the state of the oldest blocks is already pruned.
            if let Err(error) = self.count(&mut tally, &mut self.chain.state(&block)?) {
                tracing::debug!(%block, "A block is not counted: {error}");
            }
            TALLY.write(&*self.wiring.edges().disk.db, &(), &tally).map_err(failed)?;
        }
        Ok(())
    }

    fn count(&self, tally: &mut Tally, state: &mut Overlay) -> Result<(), RuntimeError> {
        for event in self.chain.runtime.candidate_events(state)? {
            match event {
                CandidateEvent::Backed(it) => {
                    tally.paras.entry(it.receipt.descriptor.para_id).or_default().backed += 1
                }
                CandidateEvent::Included(it) => {
                    tally.paras.entry(it.receipt.descriptor.para_id).or_default().included += 1;
                }
                CandidateEvent::TimedOut(..) => {}
            }
        }
        for (.., dispute) in self.chain.runtime.disputes(state)? {
            if dispute.concluded_at == Some(tally.through) {
                let valid = dispute.validators_for.count_ones() > dispute.validators_against.count_ones();
                *(if valid { &mut tally.disputes.valid } else { &mut tally.disputes.invalid }) += 1;
            }
        }
        Ok(())
    }

    pub(super) fn tallied_totals(&self, state: &Overlay) -> RpcResult<ChainTotals> {
        let Tally { mut paras, disputes, .. } = self.tally()?;
        for id in pallets::parachains(state).map_err(failed)? {
            paras.entry(id).or_default();
        }
        let progress =
            |(id, Candidates { backed, included })| ParaProgress { id, backed, included, approved: 0 };
        let slashed = pallets::offenders(state).map_err(failed)?;
        Ok(ChainTotals { paras: paras.into_iter().map(progress).collect(), disputes, slashed })
    }
}
