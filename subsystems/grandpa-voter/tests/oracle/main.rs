//! The round logic against the `finality-grandpa` crate, on random block trees and votes.

mod reference;

use baton_grandpa_voter::{Ancestry, Round};
use baton_primitives::{
    BlockId, Hash,
    crypto::ed25519::{Public, Signature},
    grandpa::{SignedVote, VoteKind, VoterSet},
};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;
use std::{collections::BTreeMap, sync::Arc};

#[derive(Clone)]
struct Tree {
    blocks: Vec<BlockId>,
    parents: BTreeMap<Hash, Hash>,
}

impl Tree {
    fn random(rng: &mut ChaCha8Rng) -> Self {
        let mut tree =
            Self { blocks: vec![BlockId { hash: Hash::of(b"base"), number: 10 }], parents: BTreeMap::new() };
        for index in 0..rng.gen_range(0..14u8) {
            let parent = tree.pick(rng, 3);
            let block = BlockId { hash: Hash::of(&[index]), number: parent.number + 1 };
            tree.parents.insert(block.hash, parent.hash);
            tree.blocks.push(block);
        }
        tree
    }

    fn pick(&self, rng: &mut ChaCha8Rng, among_last: usize) -> BlockId {
        *self.blocks[self.blocks.len().saturating_sub(among_last)..].choose(rng).unwrap()
    }
}

impl Ancestry for Tree {
    fn parent(&self, block: BlockId) -> Option<Hash> {
        self.parents.get(&block.hash).copied()
    }
}

#[test]
fn every_vote_leaves_the_round_in_the_state_that_the_oracle_has() {
    let (mut completed, mut finalized_above_base, mut estimate_below_ghost) = (0, 0, 0);
    for seed in 0..1500 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let tree = Tree::random(rng);
        let base = tree.blocks[0];
        let max_weight = *[1, 5].choose(rng).unwrap();
        let weights: Vec<_> =
            (0..rng.gen_range(1..12)).map(|id| (Public([id; 32]), rng.gen_range(1..=max_weight))).collect();
        let voters = Arc::new(VoterSet::new(&weights).unwrap());
        let mut ours = Round::new(voters.clone(), base);

        // Beyond f equivocating weight, GRANDPA defines no GHOST.
        let (mut votes, mut faulty_budget) = (Vec::new(), voters.total_weight() - voters.threshold());
        for &(voter, weight) in &weights {
            let faulty = weight <= faulty_budget && rng.gen_bool(0.3);
            faulty_budget -= if faulty { weight } else { 0 };
            for kind in [VoteKind::Prevote, VoteKind::Precommit].repeat(if faulty { 3 } else { 1 }) {
                let spread = *[1, 2, 4, 20].choose(rng).unwrap();
                votes.push((
                    kind,
                    SignedVote { target: tree.pick(rng, spread), signature: Signature::default(), voter },
                ));
            }
        }
        votes.shuffle(rng);

        for (index, &(kind, vote)) in votes.iter().enumerate() {
            ours.import(kind, vote, &tree);
            let (state, so_far) = (ours.state(), &votes[..=index]);
            let pair = |block: Option<BlockId>| block.map(|block| (block.hash, block.number));
            assert_eq!(pair(state.ghost), reference::ghost(&tree, &weights, so_far), "seed {seed}");
            let expected = reference::completed_state(&tree, &weights, so_far);
            assert_eq!(
                state.completable.then(|| (pair(state.ghost), pair(state.estimate), pair(state.finalized))),
                expected.map(|state| (state.prevote_ghost, state.estimate, state.finalized)),
                "seed {seed}",
            );
        }
        let state = ours.state();
        completed += usize::from(state.completable);
        finalized_above_base += usize::from(state.finalized.is_some_and(|block| block != base));
        estimate_below_ghost += usize::from(state.estimate != state.ghost);
    }
    assert!(
        completed > 500 && finalized_above_base > 500 && estimate_below_ghost > 50,
        "the cases are too tame"
    );
}
