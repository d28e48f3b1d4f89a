//! Keeping the pool in step with the chain.

use crate::{TransactionPool, pool::Status};
use actix::Context;
use baton_orchestrator::Detach;
use baton_primitives::{
    BlockId, Hash,
    runtime::{RuntimeError, TransactionSource},
};
use baton_store::DiskError;
use std::collections::VecDeque;

/// Asked again for each new block. Authors pass over what has turned invalid, so there is no hurry.
const REVALIDATIONS_PER_BLOCK: usize = 64;

#[derive(Default)]
pub(crate) struct Upkeep {
    /// The unfinalized blocks of the chain that the statuses refer to, oldest first.
    chain: VecDeque<Hash>,
    pub(crate) finalized: BlockId,
    last_revalidated: Hash,
    revalidating: usize,
}

impl Upkeep {
    fn has(&self, block: BlockId) -> bool {
        let position = block.number.checked_sub(self.finalized.number + 1);
        position.is_none_or(|position| self.chain.get(position as usize) == Some(&block.hash))
    }
}

impl TransactionPool {
    /// Moves the statuses to the chain of `head`. The work is that of the blocks that differ.
    pub(crate) fn follow(&mut self, head: Hash) -> Result<(), DiskError> {
        let Some(header) = self.blocks.header(&head)? else { return Ok(()) };
        let (mut block, mut enacted) = (BlockId { hash: head, number: header.number }, Vec::new());
        while !self.upkeep.has(block) {
            let Some(header) = self.blocks.header(&block.hash)? else { return Ok(()) };
            enacted.push(block);
            block = BlockId { hash: header.parent_hash, number: block.number - 1 };
        }
        let common = block.number.saturating_sub(self.upkeep.finalized.number) as usize;
        if common < self.upkeep.chain.len() {
            self.upkeep.chain.truncate(common);
            self.pool.retract(block.number.max(self.upkeep.finalized.number));
        }
        for block in enacted.into_iter().rev() {
            self.upkeep.chain.push_back(block.hash);
            let body = if self.pool.len() > 0 { self.blocks.block(&block.hash)? } else { None };
            for transaction in body.into_iter().flat_map(|body| body.extrinsics) {
                self.pool.include(transaction.hash(), block.number);
            }
        }
        Ok(())
    }

    pub(crate) fn finalize(&mut self, block: BlockId, is_first: bool) -> Result<(), DiskError> {
        if !is_first && !self.upkeep.has(block) {
            self.follow(block.hash)?;
        }
        let passed = block.number.saturating_sub(self.upkeep.finalized.number) as usize;
        self.upkeep.chain.drain(..passed.min(self.upkeep.chain.len()));
        self.upkeep.finalized = block;
        self.pool.finalize(block.number);
        Ok(())
    }

    /// Asks the runtime again about the next few transactions that no block holds.
    pub(crate) fn revalidate(&mut self, ctx: &mut Context<Self>) {
        let Some(best) = self.best.filter(|_| self.upkeep.revalidating == 0) else { return };
        let open = self
            .pool
            .after(self.upkeep.last_revalidated)
            .filter(|(_, it)| !matches!(it.status, Status::Included(_)));
        for hash in open.map(|(hash, _)| *hash).take(REVALIDATIONS_PER_BLOCK).collect::<Vec<_>>() {
            self.upkeep.last_revalidated = hash;
            self.revalidate_at(best, hash, false, ctx);
        }
    }

    /// A transaction is dropped only if the finalized block refuses it too, once that is as high as the first block
    /// that did. Before then it may depend on something that is not final.
    fn revalidate_at(&mut self, at: BlockId, hash: Hash, is_last_word: bool, ctx: &mut Context<Self>) {
        let Some(entry) = self.pool.get(&hash) else { return };
        self.upkeep.revalidating += 1;
        let source = if self.reports.is_carried_by(&hash) {
            TransactionSource::Local
        } else {
            TransactionSource::External
        };
        ctx.detach(self.validate(at, source, entry.transaction.clone()), move |actor, validity, ctx| {
            actor.upkeep.revalidating -= 1;
            let finalized = actor.upkeep.finalized;
            match (validity, actor.pool.get(&hash).map(|entry| entry.status)) {
                (Ok(validity), _) if !is_last_word => actor.pool.confirm(hash, validity),
                (Err(RuntimeError::Rejected(_)), Some(Status::Refused(_))) if is_last_word => {
                    _ = actor.pool.remove(&hash)
                }
                (Err(RuntimeError::Rejected(_)), Some(Status::Refused(since)))
                    if since <= finalized.number =>
                {
                    actor.revalidate_at(finalized, hash, true, ctx);
                }
                (Err(RuntimeError::Rejected(_)), _) if !is_last_word => actor.pool.refuse(hash, at.number),
                _ => {}
            }
            actor.update_gauges();
        });
    }
}
