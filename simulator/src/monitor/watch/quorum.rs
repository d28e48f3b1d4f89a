//! A block is final only if a supermajority of some round could have precommitted it.

use super::{Finding, Invariant, Watch};
use baton_messages::wire::Gossip;
use baton_primitives::{
    BlockId,
    crypto::ed25519::Public,
    grandpa::{RoundNumber, SetId, VoteKind},
};
use std::collections::BTreeMap;

/// The precommits that honest nodes have cast or passed on.
#[derive(Default)]
pub(super) struct Precommits(BTreeMap<(SetId, RoundNumber), BTreeMap<Public, BlockId>>);

impl Precommits {
    pub(super) fn note(&mut self, gossip: &Gossip) {
        if let Gossip::Vote(it) = gossip
            && it.kind == VoteKind::Precommit
        {
            self.0.entry((it.set, it.round)).or_default().insert(it.vote.voter, it.vote.target);
        }
    }
}

impl Watch {
    /// Faulty voters count for the block, whatever they were heard to say.
    pub(in crate::monitor) fn check_quorum(&self, node: usize, block: BlockId) -> Option<Finding> {
        let is_faulty =
            |voter: &Public| self.cast.faulty.iter().any(|it| self.cast.keys[*it].grandpa(voter).is_some());
        let has_quorum = |((set, _), votes): (&(SetId, RoundNumber), &BTreeMap<Public, BlockId>)| {
            self.voters.get(set).is_some_and(|voters| {
                let supports = |voter| {
                    is_faulty(voter) || votes.get(voter).is_some_and(|it| self.may_descend(*it, block))
                };
                let supporters = voters.set.voters().iter().filter(|(voter, _)| supports(voter));
                // Worked out here, since the product's own threshold is among the things under test.
                3 * supporters.map(|(_, weight)| weight).sum::<u64>() > 2 * voters.set.total_weight()
            })
        };
        let detail = || format!("node {node} finalized {block}, which no round's supermajority precommitted");
        (!self.precommits.0.iter().rev().any(has_quorum)).then(|| (Invariant::UnjustifiedFinality, detail()))
    }

    /// A block that is imported and not yet signalled gets the benefit of the doubt.
    fn may_descend(&self, mut block: BlockId, ancestor: BlockId) -> bool {
        while block.number > ancestor.number {
            let Some(known) = self.blocks.get(&block.hash) else { return true };
            block = BlockId { hash: known.header.parent_hash, number: block.number - 1 };
        }
        block == ancestor
    }
}
