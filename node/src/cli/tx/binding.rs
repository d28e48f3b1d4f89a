//! The block that `baton tx` binds a call to.

use crate::{cli::Failure, rpc::Client};
use baton_primitives::{BlockId, BlockNumber, Hash};
use baton_runtime::{Call, ChainSummary, Rules};
use serde_json::json;

/// The finalized block cannot be undone, but the further back it is, the more forks descend from it.
const MAX_FINALITY_LAG_BLOCKS: BlockNumber = 4;

#[derive(clap::Args)]
pub(super) struct Binding {
    /// Make the call valid only in the 256 blocks after this one [default: a recent block, from rules 2 on]
    #[arg(long, global = true, value_name = "HASH")]
    bind_to: Option<Hash>,
    /// Make the call valid on every fork, and at any time
    #[arg(long, global = true, conflicts_with = "bind_to")]
    unbound: bool,
}

/// A block, if its children take bound calls.
async fn bindable(node: &Client, hash: Hash) -> Result<Option<BlockId>, Failure> {
    let chain: ChainSummary = node.call("baton_chain", json!([hash])).await?;
    Ok((chain.rules > Rules::FIRST).then_some(BlockId { hash, number: chain.block }))
}

impl Binding {
    pub(super) async fn block(&self, node: &Client, call: &Call) -> Result<Option<BlockId>, Failure> {
        if let Some(hash) = self.bind_to {
            let block = bindable(node, hash).await?;
            return block.map(Some).ok_or_else(|| Failure::with("--bind-to", "that block is on rules 1"));
        }
        if self.unbound {
            return Ok(None);
        }
        let Some(best) = bindable(node, node.call("chain_getBlockHash", json!([])).await?).await? else {
            return Ok(None);
        };
        // These are made in a stall, and are about the fork that the signer sees.
        if matches!(call, Call::ForceGrandpaChange { .. } | Call::ForceApprove { .. }) {
            return Ok(Some(best));
        }
        let finalized = bindable(node, node.call("chain_getFinalizedHead", json!([])).await?).await?;
        let is_recent = |block: &BlockId| best.number.saturating_sub(block.number) <= MAX_FINALITY_LAG_BLOCKS;
        Ok(finalized.filter(is_recent).or(Some(best)))
    }
}
