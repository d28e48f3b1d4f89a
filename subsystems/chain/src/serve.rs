//! What sync needs from the ledger: ours to find what we lack, and a peer's to get what it lacks.

use crate::Ledger;
use baton_messages::wire::{
    BLOCKS_RESPONSE_TARGET_BYTES, GetBlocks, JustifiedBlock, MAX_BLOCKS_PER_RESPONSE, MAX_LOCATOR_BLOCKS,
};
use baton_primitives::{
    BlockId, BlockNumber, Hash,
    grandpa::{Justification, SetId},
};
use baton_store::{Blocks, DiskError};
use parity_scale_codec::Encode;

/// The transport refuses a response of over 16 MiB, and with it the small blocks before a huge one.
const MAX_BATCH_BYTES: usize = 15 * 1024 * 1024;

impl Ledger {
    /// The best block, its ancestors at doubling distances, and the finalized block.
    pub(crate) fn locator(&self) -> Vec<BlockId> {
        let chain = self.tree.best_chain();
        let distances = [0].into_iter().chain((0..u32::BITS).map(|bit| 1 << bit));
        let positions =
            distances.map_while(|distance| (chain.len() - 1).checked_sub(distance).filter(|at| *at > 0));
        positions.chain([0]).map(|position| chain[position]).collect()
    }

    /// The hashes of the blocks that answer a request, oldest first.
    pub(crate) fn blocks_to_serve(&self, request: &GetBlocks) -> Result<Vec<Hash>, DiskError> {
        let Some(head) = self.blocks.header(&request.head)? else { return Ok(Vec::new()) };
        // In a long stall, a walk down the best chain for each request would keep the chain busy.
        let (best, root) = (self.tree.best_chain(), self.tree.root().id.number);
        let on_best = |number: BlockNumber| best.get(number.checked_sub(root)? as usize).map(|it| it.hash);
        let down = self.tree.ancestry(&request.head).map(|node| node.id);
        let beside: Vec<_> =
            down.take_while(|it| on_best(it.number) != Some(it.hash)).map(|it| it.hash).collect();
        let is_in_tree = self.tree.get(&request.head).is_some();
        let hash_at = |number| match head.number.checked_sub(number) {
            Some(depth) => (beside.get(depth as usize).copied())
                .or(on_best(number).filter(|_| is_in_tree))
                .map_or_else(|| self.blocks.final_hash(number), |it| Ok(Some(it))),
            None => Ok(None),
        };
        let mut shared = None;
        for known in request.locator.iter().take(MAX_LOCATOR_BLOCKS) {
            if Some(known.number) > shared && hash_at(known.number)? == Some(known.hash) {
                shared = Some(known.number);
            }
        }
        let Some(shared) = shared else { return Ok(Vec::new()) };
        (shared + 1..=head.number)
            .take(MAX_BLOCKS_PER_RESPONSE)
            .filter_map(|number| hash_at(number).transpose())
            .collect()
    }
}

pub(crate) fn last_justification(blocks: &Blocks, set: SetId) -> Result<Option<Justification>, DiskError> {
    blocks.last_justified(set)?.map_or(Ok(None), |block| blocks.justification(&block.hash))
}

/// Reads blocks until one is missing or the response is full.
pub(crate) fn read_blocks(blocks: &Blocks, hashes: &[Hash]) -> Result<Vec<JustifiedBlock>, DiskError> {
    let (mut response, mut bytes) = (Vec::new(), 0);
    for hash in hashes {
        let Some(block) = blocks.block(hash)?.filter(|_| bytes < BLOCKS_RESPONSE_TARGET_BYTES) else { break };
        let entry = JustifiedBlock { block, justification: blocks.justification(hash)? };
        bytes += entry.encoded_size();
        if bytes > MAX_BATCH_BYTES && !response.is_empty() {
            break;
        }
        response.push(entry);
    }
    Ok(response)
}
