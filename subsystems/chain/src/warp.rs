//! The chain's part in warp sync: proving its changes of voter set, and starting over from a proved block.

use crate::{Chain, Rules, lineage::Lineage, serve::last_justification, tree::Node};
use actix::Context;
use baton_messages::{
    Reply, WarpTarget,
    wire::{MAX_TRIE_NODES_PER_REQUEST, WARP_RESPONSE_TARGET_BYTES, WarpStep},
};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{Bytes, Hash, babe::Epoch, codec, grandpa::SetId};
use baton_store::{Blocks, DiskError, StateStore};
use parity_scale_codec::Encode;
use std::{ops::RangeInclusive, sync::Arc};

/// The last justified block of each set, as far as one response goes.
pub(crate) fn read_steps(blocks: &Blocks, sets: RangeInclusive<SetId>) -> Result<Vec<WarpStep>, DiskError> {
    let (mut steps, mut bytes) = (Vec::new(), 0);
    for set in (sets.start().0..=sets.end().0).map(SetId) {
        let Some(justification) =
            last_justification(blocks, set)?.filter(|_| bytes < WARP_RESPONSE_TARGET_BYTES)
        else {
            break;
        };
        let Some(header) = blocks.header(&justification.target.hash)? else { break };
        let step = WarpStep { header, justification };
        bytes += step.encoded_size();
        steps.push(step);
    }
    Ok(steps)
}

/// Reads nodes until one is missing or the response is full.
pub(crate) fn read_trie_nodes(states: &StateStore, hashes: &[Hash]) -> Vec<Bytes> {
    let mut bytes = 0;
    let read = |hash| {
        states
            .node(hash)
            .ok()
            .filter(|_| bytes < WARP_RESPONSE_TARGET_BYTES)
            .inspect(|node| bytes += node.len())
    };
    hashes.iter().take(MAX_TRIE_NODES_PER_REQUEST).map_while(read).collect()
}

impl Chain {
    /// The headers that announced the target's epochs are not fetched, so its state is asked for them.
    pub(crate) fn warp(
        &mut self,
        target: WarpTarget,
        reply: Reply<Result<(), String>>,
        ctx: &mut Context<Self>,
    ) {
        if matches!(self.ledger.gate.rules, Rules::Pow { .. }) {
            return reply
                .send(Err("the difficulty of a mined chain follows only from all its headers".into()));
        }
        let (runtime, mut state) = (self.runtime.clone(), self.ledger.states.at(target.header.state_root));
        let set = target.voters.id;
        let epochs = self.edges.compute.run(Work::Block, move || {
            // A runtime counts a set from its announcement, whose header we would have skipped.
            let announced = runtime.call(&mut state, "GrandpaApi_current_set_id", &[]).ok();
            if announced.and_then(|it| codec::decode::<SetId>(&it).ok()).is_some_and(|it| it > set) {
                return Err("a change of voters is announced and not yet in effect".into());
            }
            let mut epoch = |method| {
                let encoded = runtime.call(&mut state, method, &[]).map_err(|error| error.to_string())?;
                codec::decode::<Epoch>(&encoded).map(Arc::new).map_err(|error| error.to_string())
            };
            Ok::<_, String>([epoch("BabeApi_current_epoch")?, epoch("BabeApi_next_epoch")?])
        });
        ctx.detach(epochs, move |chain, epochs, ctx| {
            reply.send(
                epochs
                    .map_err(|error| error.to_string())
                    .flatten()
                    .and_then(|epochs| chain.start_from(target, epochs, ctx)),
            );
        });
    }

    fn start_from(
        &mut self,
        target: WarpTarget,
        epochs: [Arc<Epoch>; 2],
        ctx: &mut Context<Self>,
    ) -> Result<(), String> {
        if self.ledger.tree.root().id.number > 0 {
            return Err("this node has already finalized blocks".into());
        }
        let WarpTarget { header, voters } = target;
        let slot = self.ledger.gate.slot(&header).map_err(|error| error.to_string())?;
        let lineage = Lineage { slot, epochs: Some(epochs), last_set: voters.id, ..Lineage::genesis() };
        let root = Node::new(header, lineage, false);
        let block = root.id.hash;
        let finalized = self.ledger.start_from(root, voters).map_err(|error| {
            self.fail(&error, ctx);
            error.to_string()
        })?;
        self.signal_finality(finalized);
        self.announce(block, ctx);
        Ok(())
    }
}
