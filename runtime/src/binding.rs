//! Calls that are bound to a recent block, and so are valid only on its descendants.

use crate::{Rules, block::NUMBER, screening::ensure, storage::Map};
use baton_primitives::{BlockId, BlockNumber, Hash, runtime::Result, state::State};

/// A bound call is valid in this many blocks after the one that it names.
const LIFETIME_BLOCKS: BlockNumber = 256;

/// By number, modulo the lifetime.
const RECENT: Map<BlockNumber, Hash> = Map::new("binding/recent/");

/// Readies the state after block `parent` for the calls of its child.
pub(crate) fn open_child(state: &mut dyn State, parent: Hash) -> Result<()> {
    if Rules::load(state)?.binds_calls() {
        RECENT.put(state, &(NUMBER.load(state)? % LIFETIME_BLOCKS), &parent);
    }
    Ok(())
}

/// Checks that the block under way can take a call that is bound to `block`.
pub(crate) fn check(state: &dyn State, block: BlockId) -> Result<()> {
    let rules = Rules::load(state)?;
    ensure!(rules.binds_calls(), "a call cannot be bound to a block under rules {rules}");
    let last = block.number.saturating_add(LIFETIME_BLOCKS);
    let parent = NUMBER.load(state)?;
    ensure!(parent < last, "the call is bound to block {block}, and expired with block #{last}");
    let known = RECENT.get(state, &(block.number % LIFETIME_BLOCKS))?;
    ensure!(
        block.number <= parent && known == Some(block.hash),
        "the call is bound to block {block}, which is not a recent block of this chain"
    );
    Ok(())
}
