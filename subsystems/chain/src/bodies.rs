//! Whether a body is the one that its header names. Anyone can put another under a sealed header.
//!
//! The check costs by the items, and no ban stops strangers with new keys from repeating it. So long bodies are checked
//! in a line of their own, for which neither the chain's thread nor any other import waits.

use crate::{
    Chain,
    import::{MAX_QUEUED, Offered},
};
use actix::Context;
use baton_messages::ImportError;
use baton_orchestrator::{Detach, Work};
use baton_primitives::{Block, trie::Layout};
use std::collections::VecDeque;

/// All that a Baton author is offered, and its inherents.
const MAX_ITEMS_OF_SHORT_BODY: usize = 4096 + 64;

#[derive(Default)]
pub(crate) struct LongBodies {
    waiting: VecDeque<Offered>,
    checking: bool,
}

pub(crate) fn is_long(block: &Block) -> bool {
    block.extrinsics.len() > MAX_ITEMS_OF_SHORT_BODY
}

/// Only the runtime knows which layout it uses.
pub(crate) fn has_its_own_body(Block { header, extrinsics }: &Block) -> bool {
    [Layout::V1, Layout::V0]
        .into_iter()
        .any(|it| Block::extrinsics_root(extrinsics, it) == header.extrinsics_root)
}

pub(crate) fn false_body() -> ImportError {
    ImportError::Invalid("its body is not the one that its header names".into())
}

impl Chain {
    /// Takes a block with a verified header, and returns it to the import queue if its body is true.
    pub(crate) fn check_long_body(&mut self, offered: Offered, ctx: &mut Context<Self>) {
        if self.imports.long_bodies.waiting.len() >= MAX_QUEUED {
            return offered.reply.send(Err(ImportError::Unavailable("too many long bodies wait".into())));
        }
        self.imports.long_bodies.waiting.push_back(offered);
        self.check_next_body(ctx);
    }

    fn check_next_body(&mut self, ctx: &mut Context<Self>) {
        let line = &mut self.imports.long_bodies;
        let Some(offered) = line.waiting.pop_front_if(|_| !line.checking) else { return };
        line.checking = true;
        let block = offered.block.clone();
        let checked = self.edges.compute.run(Work::Block, move || has_its_own_body(&block));
        ctx.detach(checked, move |chain, checked, ctx| {
            chain.imports.long_bodies.checking = false;
            match checked {
                Ok(true) => chain.enqueue(Offered { has_true_body: true, ..offered }, ctx),
                Ok(false) => offered.reply.send(Err(false_body())),
                Err(error) => offered.reply.send(Err(ImportError::Unavailable(error.to_string()))),
            }
            chain.check_next_body(ctx);
        });
    }
}
