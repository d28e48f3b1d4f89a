//! The rules alone: no actor, no signatures, and the test says what time it is.

mod newcomer;
mod rounds;
mod views;

use crate::{Ancestry, intake::Intake, voter::Voter};
use baton_messages::{Voters, wire::GrandpaVote};
use baton_primitives::{
    BlockId, Hash,
    crypto::ed25519::Public,
    grandpa::{RoundNumber, SetId, SignedVote, VoteKind, VoterSet},
};
use std::{collections::BTreeMap, time::Duration};

const GOSSIP_DELAY: Duration = Duration::from_secs(1);
const BASE: BlockId = BlockId { hash: Hash([0; 32]), number: 10 };

/// The blocks that one node has.
#[derive(Clone, Default)]
struct Tree(BTreeMap<BlockId, BlockId>);

impl Tree {
    fn grow(&mut self, parent: BlockId, fork: u32) -> BlockId {
        let child = BlockId { hash: Hash::of_encoded(&(parent, fork)), number: parent.number + 1 };
        self.0.insert(child, parent);
        child
    }

    fn contains(&self, block: BlockId, ancestor: BlockId) -> bool {
        std::iter::successors(Some(block), |block| self.0.get(block).copied()).any(|it| it == ancestor)
    }
}

impl Ancestry for Tree {
    fn parent(&self, block: BlockId) -> Option<Hash> {
        self.0.get(&block).map(|parent| parent.hash)
    }
}

fn key(voter: u8) -> Public {
    Public([voter; 32])
}

fn voter_among(voters: u8) -> Voter {
    let set = VoterSet::new(&(0..voters).map(|voter| (key(voter), 1)).collect::<Vec<_>>()).unwrap();
    Voter::new(&Voters { id: SetId(0), set, base: BASE }, GOSSIP_DELAY, Duration::ZERO)
}

fn vote(round: u64, kind: VoteKind, voter: u8, target: BlockId) -> GrandpaVote {
    let vote = SignedVote { target, signature: Default::default(), voter: key(voter) };
    GrandpaVote { set: SetId(0), round: RoundNumber(round), kind, vote }
}

fn hear(voter: &mut Voter, tree: &Tree, round: u64, kind: VoteKind, votes: &[(u8, BlockId)]) -> Intake {
    let mut intake = Intake::default();
    votes.iter().for_each(|&(from, target)| voter.import(vote(round, kind, from, target), tree, &mut intake));
    intake
}

/// A voter of four that has heard three finalize `block` in round 1, and is in round 2.
fn after_first_round(tree: &Tree, block: BlockId) -> Voter {
    let mut voter = voter_among(4);
    for kind in [VoteKind::Prevote, VoteKind::Precommit] {
        hear(&mut voter, tree, 1, kind, &[(0, block), (1, block), (2, block)]);
    }
    assert!(voter.is_over());
    voter.enter_after(RoundNumber(1), None, Duration::ZERO);
    voter
}
