//! What has become of a transaction, read from the chain alone.

use super::{Context, RpcResult, failed};
use baton_primitives::{
    BlockNumber, Extrinsic, Hash,
    runtime::{RuntimeError, TransactionSource},
};
use serde::{Deserialize, Serialize};

/// The most finalized blocks, and the most above them, that one look reads.
const MAX_SEARCHED: BlockNumber = 256;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Standing {
    Ready,
    /// It needs another transaction first.
    Future,
    InBlock(Hash),
    Finalized(Hash),
    /// Both the finalized and the best block refuse it, for this reason.
    Invalid(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) standing: Standing,
    /// The last finalized block that was read. The next look can start after it.
    pub(crate) searched: BlockNumber,
}

impl Context {
    /// Looks for a transaction in the blocks above the finalized block `after`.
    pub(super) fn locate(&self, transaction: &Extrinsic, after: BlockNumber) -> RpcResult<Progress> {
        let (finalized, best, blocks) = (self.chain.finalized()?, self.chain.best()?, &self.chain.blocks);
        let searched = finalized.number.min(after.saturating_add(MAX_SEARCHED));
        let found = |standing| Ok(Progress { standing, searched });
        for number in after.saturating_add(1)..=searched {
            let Some(hash) = blocks.final_hash(number).map_err(failed)? else { continue };
            if blocks.block(&hash).map_err(failed)?.is_some_and(|it| it.extrinsics.contains(transaction)) {
                return Ok(Progress { standing: Standing::Finalized(hash), searched: number });
            }
        }
        let mut hash = best.hash;
        for _ in 0..best.number.saturating_sub(finalized.number).min(MAX_SEARCHED) {
            let Some(block) = blocks.block(&hash).map_err(failed)? else { break };
            if block.extrinsics.contains(transaction) {
                return found(Standing::InBlock(hash));
            }
            hash = block.header.parent_hash;
        }
        let validity = |at| {
            let source = TransactionSource::External;
            RpcResult::Ok(self.chain.runtime.validate_transaction(
                &mut self.chain.state(&at)?,
                at,
                source,
                transaction,
            ))
        };
        // A transaction in a block that was not read looks outdated.
        let read_all = searched == finalized.number && hash == finalized.hash;
        found(match validity(best.hash) {
            Ok(Ok(valid)) if !valid.requires.is_empty() => Standing::Future,
            Ok(Err(RuntimeError::Rejected(reason)))
                if read_all && matches!(validity(finalized.hash), Ok(Err(RuntimeError::Rejected(_)))) =>
            {
                Standing::Invalid(reason)
            }
            _ => Standing::Ready,
        })
    }
}
