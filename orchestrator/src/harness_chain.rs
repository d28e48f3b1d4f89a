//! Lets a test play the chain.

use crate::Harness;
use baton_messages::{ActiveLeaves, BlockContext, Finalized, RelayBlock, Signal, Voters};
use baton_primitives::{BlockId, BlockNumber, Hash, Header, Slot, grandpa::VoterSet};
use std::sync::Arc;

fn placeholder_voters() -> Arc<Voters> {
    let set = VoterSet::new(&[(Default::default(), 1)]).expect("the weight is not zero");
    Arc::new(Voters { id: Default::default(), set, base: BlockId::default() })
}

impl Harness {
    /// A block that has only a height, a slot and a context. Its hash follows from the first two.
    pub fn block(number: BlockNumber, slot: Slot, context: BlockContext) -> Arc<RelayBlock> {
        let id = BlockId { hash: Hash::of_encoded(&(number, slot)), number };
        Arc::new(RelayBlock {
            id,
            header: Header { number, ..Header::default() },
            slot,
            story: None,
            context,
        })
    }

    /// Signals a block, with a placeholder for the voter set.
    pub fn signal_block(&self, block: &Arc<RelayBlock>, activated: bool, deactivated: &[Hash]) {
        let (block, deactivated, voters) = (block.clone(), deactivated.to_vec(), placeholder_voters());
        self.signal(Signal::ActiveLeaves(Arc::new(ActiveLeaves { block, activated, deactivated, voters })));
    }

    /// Signals that one more block is final, with a placeholder for the voter set.
    pub fn signal_finality(&self, block: BlockId, discarded: &[Hash]) {
        let (newly_final, discarded, voters) = (vec![block], discarded.to_vec(), placeholder_voters());
        self.signal(Signal::BlockFinalized(Arc::new(Finalized { block, newly_final, discarded, voters })));
    }
}
