//! Finds the backers' votes for an included candidate whose backing block was never signalled to us.
//!
//! A node that syncs can pass over that block. Without an opposing vote it could not send its own, and the others
//! would take it for a no-show and might finalize the candidate. And a dispute message names only one
//! backer, so as an author it would let the others go unpunished.

use crate::{
    DisputeCoordinator,
    dispute::{Facts, Subject},
};
use actix::Context;
use baton_messages::RuntimeApiMessage;
use baton_orchestrator::Detach;
use baton_primitives::{Hash, parachain::DisputeVote};
use baton_store::Blocks;

/// Far more than a candidate may wait for availability on any known chain.
const MAX_BLOCKS_SEARCHED: usize = 64;
const PATIENCE_SLOTS: u32 = 2;

impl DisputeCoordinator {
    /// Approval voting repeats its finding, and so this search, for as long as the candidate matters.
    pub(crate) fn find_backers(&self, subject: Subject, ctx: &mut Context<Self>) -> Option<()> {
        let dispute = self.book.disputes.get(&subject)?;
        let (_, sighted_backers) = self.sighting(&subject);
        if !sighted_backers.is_empty() {
            return None;
        }
        let relay_parent = dispute.facts.receipt.as_ref()?.descriptor.relay_parent;
        let blocks = Blocks::new(&self.edges.disk);
        let parent = |block: &Hash| Some(blocks.header(block).ok()??.parent_hash);
        let since_relay_parent: Vec<_> =
            std::iter::successors(Some(self.book.including(&subject).first()?.hash), parent)
                .take_while(|block| *block != relay_parent)
                .take(MAX_BLOCKS_SEARCHED)
                .collect();
        let (runtime, patience) = (self.buses.runtime.clone(), self.slot_duration * PATIENCE_SLOTS);
        let search = async move {
            for at in since_relay_parent {
                let context = runtime.ask(patience, |reply| RuntimeApiMessage::Context { at, reply });
                let Ok(Ok(context)) = context.await else { continue };
                let mut backed = context.votes.backing.into_iter();
                if context.votes.session == subject.session
                    && let Some((_, backers)) =
                        backed.find(|(receipt, _)| receipt.hash() == subject.candidate)
                {
                    let vote = |(backer, vote)| DisputeVote::from_backing(backer, vote, relay_parent);
                    return backers.into_iter().map(vote).collect();
                }
            }
            Vec::new()
        };
        ctx.detach(search, move |actor, votes, ctx| {
            actor.import(subject, Facts::default(), votes);
            actor.progress(ctx);
        });
        Some(())
    }
}
