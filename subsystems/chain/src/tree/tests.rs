use super::*;
use baton_primitives::{crypto::ed25519::Public, grandpa::VoterSet};
use std::sync::Arc;

fn tree() -> (Tree, BlockId) {
    let root = Node::new(Header::default(), Lineage::genesis(), false);
    (Tree::new(root.clone()), root.id)
}

/// Adds one block for each letter: `p` primary, `s` secondary, `c` secondary that enacts set 1.
fn grow(tree: &mut Tree, mut parent: BlockId, kinds: &str) -> Vec<BlockId> {
    let mut added = Vec::new();
    for kind in kinds.chars() {
        let number = parent.number + 1;
        let state_root = Hash::of(&tree.nodes.len().to_le_bytes());
        let header = Header { parent_hash: parent.hash, number, state_root, ..Header::default() };
        let voters = VoterSet::new(&[(Public::default(), 1)]).unwrap();
        let change = (kind == 'c')
            .then(|| Arc::new(SetChange { id: SetId(1), voters, at: number, forced_from: None }));
        let weight = tree.nodes[&parent.hash].lineage.weight + u128::from(kind == 'p');
        parent = header.id();
        tree.insert(Node::new(header, Lineage { weight, change, ..Lineage::genesis() }, false));
        added.push(parent);
    }
    added
}

#[test]
fn most_primaries_beat_the_longest_chain() {
    let (mut tree, root) = tree();
    grow(&mut tree, root, "spsss");
    let heavy = grow(&mut tree, root, "pp");
    assert_eq!(tree.best_chain(), [root, heavy[0], heavy[1]]);
}

#[test]
fn finalizing_a_lighter_fork_makes_it_best_and_discards_the_other() {
    let (mut tree, root) = tree();
    let light = grow(&mut tree, root, "ss");
    grow(&mut tree, root, "ppp");
    let pruned = tree.finalize(light[0]);
    assert_eq!(tree.best_chain(), light);
    assert_eq!((pruned.ancestors.len(), pruned.discarded.len(), tree.nodes.len()), (1, 3, 2));
}

#[test]
fn a_reverted_block_takes_its_later_descendants_out_of_fork_choice() {
    let (mut tree, root) = tree();
    let chain = grow(&mut tree, root, "ppp");
    assert!(tree.revert(&chain[1].hash));
    grow(&mut tree, chain[2], "pp");
    assert_eq!(tree.best().id, chain[0]);
    assert!(!tree.revert(&root.hash));
}

#[test]
fn finality_overrides_a_revert() {
    let (mut tree, root) = tree();
    let chain = grow(&mut tree, root, "ppp");
    tree.revert(&chain[0].hash);
    tree.finalize(chain[1]);
    assert_eq!(tree.best().id, chain[2]);
}

#[test]
fn votes_follow_the_base_off_the_best_chain() {
    let (mut tree, root) = tree();
    let light = grow(&mut tree, root, "sss");
    grow(&mut tree, root, "pp");
    assert_eq!(tree.voting_chain(light[0], SetId(0), 100, 0), light[1..]);
}

#[test]
fn votes_stop_at_the_first_pending_set_change() {
    let (mut tree, root) = tree();
    let chain = grow(&mut tree, root, "scss");
    assert_eq!(tree.voting_chain(root, SetId(0), 100, 0), chain[..2]);
    assert_eq!(tree.voting_chain(chain[1], SetId(0), 100, 0), []);
    assert_eq!(tree.voting_chain(chain[1], SetId(1), 100, 0), chain[2..]);
}

#[test]
fn an_excluded_fork_comes_back_when_the_exclusion_ends() {
    let (mut tree, root) = tree();
    let chain = grow(&mut tree, root, "ppp");
    tree.exclude(Exclusion::Duplicate, vec![chain[1].hash]);
    assert_eq!(tree.best().id, chain[0]);
    tree.exclude(Exclusion::Duplicate, Vec::new());
    assert_eq!(tree.best().id, chain[2]);
}

#[test]
fn a_finality_delay_keeps_votes_off_the_tip() {
    let (mut tree, root) = tree();
    let chain = grow(&mut tree, root, "ssss");
    assert_eq!(tree.voting_chain(root, SetId(0), 100, 3), chain[..1]);
    assert_eq!(tree.voting_chain(chain[2], SetId(0), 100, 3), []);
}

#[test]
fn with_every_leaf_stagnant_the_last_block_before_them_is_built_on_and_voted_for() {
    let (mut tree, root) = tree();
    let chain = grow(&mut tree, root, "pppp");
    let beside = grow(&mut tree, chain[0], "s");
    tree.exclude(Exclusion::Stagnant, vec![chain[1].hash, beside[0].hash]);
    assert_eq!(tree.best().id, chain[0]);
    assert_eq!(tree.voting_chain(root, SetId(0), 100, 0), chain[..1]);
    assert_eq!(tree.voting_chain(chain[2], SetId(0), 100, 0), []);
    let fresh = grow(&mut tree, chain[0], "ss");
    assert_eq!(tree.voting_chain(chain[0], SetId(0), 100, 0), fresh);
}

#[test]
fn the_end_of_one_kind_of_exclusion_leaves_the_other_in_force() {
    let (mut tree, root) = tree();
    let chain = grow(&mut tree, root, "ppp");
    tree.exclude(Exclusion::Stagnant, vec![chain[2].hash]);
    tree.exclude(Exclusion::Duplicate, vec![chain[1].hash]);
    tree.exclude(Exclusion::Duplicate, Vec::new());
    assert_eq!(tree.best().id, chain[1]);
    tree.exclude(Exclusion::Stagnant, Vec::new());
    assert_eq!(tree.best().id, chain[2]);
}

#[test]
fn a_tie_goes_to_the_block_seen_first_whatever_the_hashes() {
    let (mut tree, root) = tree();
    let rivals: Vec<_> = (0..20).map(|_| grow(&mut tree, root, "p")[0]).collect();
    assert!(
        rivals.iter().any(|it| it.hash < rivals[0].hash) && rivals.iter().any(|it| it.hash > rivals[0].hash)
    );
    assert_eq!(tree.best().id, rivals[0]);
    tree.revert(&rivals[0].hash);
    assert_eq!(tree.best().id, rivals[1]);
    tree.prefer(&rivals[7].hash);
    assert_eq!(tree.best().id, rivals[7]);
}
