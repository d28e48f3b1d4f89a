//! Turns imported blocks into signals, once the runtime has described them.

use crate::Chain;
use actix::{AsyncContext, Context, SpawnHandle};
use baton_messages::{ActiveLeaves, BlockContext, RelayBlock, RuntimeApiMessage, Signal};
use baton_orchestrator::Detach;
use baton_primitives::{BlockId, BlockNumber, Hash, runtime::RuntimeError};
use std::{collections::VecDeque, sync::Arc};

/// A leaf this far below a newer one is given up.
const LEAF_LIFETIME_BLOCKS: BlockNumber = 4;
/// An answer is still taken this many slots after it was asked for.
const PATIENCE_SLOTS: u32 = 32;

#[derive(Default)]
pub(crate) struct Announcer {
    /// Blocks that wait their turn, parents first.
    queue: VecDeque<Hash>,
    /// The block whose turn it is. It loses its turn after a slot, so that it holds up no other.
    current: Option<Hash>,
    active: Vec<BlockId>,
    /// Leaves that were reverted since the last signal.
    abandoned: Vec<Hash>,
}

impl Announcer {
    pub(crate) fn abandon(&mut self, blocks: &[Hash]) {
        self.abandoned
            .extend(self.active.extract_if(.., |leaf| blocks.contains(&leaf.hash)).map(|leaf| leaf.hash));
    }
}

impl Chain {
    pub(crate) fn announce(&mut self, block: Hash, ctx: &mut Context<Self>) {
        self.announcer.queue.push_back(block);
        self.describe_next(ctx);
    }

    fn describe_next(&mut self, ctx: &mut Context<Self>) {
        while self.announcer.current.is_none()
            && let Some(at) = self.announcer.queue.pop_front()
        {
            if self.ledger.tree.get(&at).is_none() {
                continue;
            }
            self.announcer.current = Some(at);
            let turn = self.edges.clock.sleep(self.ledger.slot_duration());
            let turn_ends = ctx.detach(turn, move |chain, (), ctx| {
                if chain.announcer.current.take_if(|current| *current == at).is_some() {
                    tracing::warn!(block = %at, "The runtime has not described a block in time; going on without it");
                    chain.describe_next(ctx);
                }
            });
            self.describe(at, turn_ends, ctx);
        }
    }

    /// Asks until there is an answer or the block has left the tree. One call is out at a time, since a second
    /// would be as slow as the first, and none but the first has a turn.
    fn describe(&mut self, at: Hash, turn_ends: SpawnHandle, ctx: &mut Context<Self>) {
        if self.ledger.tree.get(&at).is_none() {
            return;
        }
        let slot = self.ledger.slot_duration();
        let context =
            self.buses.runtime.ask(slot * PATIENCE_SLOTS, |reply| RuntimeApiMessage::Context { at, reply });
        ctx.detach(context, move |chain, context, ctx| {
            match context.unwrap_or_else(|error| Err(RuntimeError::Unavailable(error.to_string()))) {
                Ok(context) => {
                    if chain.announcer.current.take_if(|current| *current == at).is_some() {
                        ctx.cancel_future(turn_ends);
                    }
                    chain.signal_block(at, context);
                    chain.describe_next(ctx);
                }
                Err(error) => {
                    tracing::warn!(block = %at, "The runtime cannot describe a block: {error}");
                    let pause = chain.edges.clock.sleep(slot / 2);
                    ctx.detach(pause, move |chain, (), ctx| chain.describe(at, turn_ends, ctx));
                }
            }
        });
    }

    fn signal_block(&mut self, block: Hash, context: BlockContext) {
        let Some(node) = self.ledger.tree.get(&block) else { return };
        let has_viable_child =
            node.children.iter().filter_map(|child| self.ledger.tree.get(child)).any(|it| it.viable);
        let recent = |id: &BlockId| id.number + LEAF_LIFETIME_BLOCKS >= self.ledger.tree.best().id.number;
        let activated = node.viable && !has_viable_child && recent(&node.id);
        let ended = |leaf: &mut BlockId| {
            (node.viable && leaf.hash == node.header.parent_hash)
                || !recent(leaf)
                || self.ledger.tree.get(&leaf.hash).is_none_or(|leaf| !leaf.viable)
        };
        let mut deactivated = std::mem::take(&mut self.announcer.abandoned);
        deactivated.extend(self.announcer.active.extract_if(.., ended).map(|leaf| leaf.hash));
        self.announcer.active.extend(activated.then_some(node.id));
        let (slot, story) = (node.lineage.slot, node.lineage.story);
        let block = Arc::new(RelayBlock { id: node.id, header: node.header.clone(), slot, story, context });
        let voters = self.ledger.voters.clone();
        self.signals.broadcast(Signal::ActiveLeaves(Arc::new(ActiveLeaves {
            block,
            activated,
            deactivated,
            voters,
        })));
    }
}
