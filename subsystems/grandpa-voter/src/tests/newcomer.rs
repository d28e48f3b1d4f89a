use super::*;
use crate::newcomer::Newcomer;
use baton_primitives::{Slot, crypto::sr25519};

#[test]
fn a_round_after_votes_for_a_young_block_needs_no_witness() {
    let mut tree = Tree::default();
    let block = tree.grow(BASE, 0);
    for (slot, missing) in [(50, 2), (101, 2), (102, 0)] {
        let mut newcomer = Newcomer::new(Slot(100));
        newcomer.note_block(block, Slot(slot));
        newcomer.forget_below(block.number);
        assert_eq!(newcomer.missing_witnesses(&after_first_round(&tree, block)), missing);
        assert_eq!(newcomer.missing_witnesses(&voter_among(4)), 2);
    }
}

#[test]
fn any_other_round_needs_more_than_f_authorities_that_are_no_further() {
    let (mut newcomer, voter) = (Newcomer::new(Slot(100)), voter_among(7));
    let mut hear = |authority, set, round| {
        newcomer.note_witness(sr25519::Public([authority; 32]), SetId(set), RoundNumber(round));
        newcomer.missing_witnesses(&voter)
    };
    assert_eq!([hear(1, 1, 1), hear(1, 0, 1), hear(1, 0, 1), hear(2, 0, 1)], [3, 2, 2, 1]);
    assert_eq!([hear(3, 0, 2), hear(4, 0, 1)], [1, 0]);
    assert_eq!(Newcomer::new(Slot(100)).missing_witnesses(&voter_among(1)), 0);
}

#[test]
fn a_round_that_has_finalized_a_young_block_may_itself_be_old() {
    let (block, mut voter) = (Tree::default().grow(BASE, 0), voter_among(4));
    let mut newcomer = Newcomer::new(Slot(100));
    newcomer.note_block(block, Slot(102));
    assert!(voter.follow_justification(RoundNumber(7), block, Duration::ZERO));
    assert!(!voter.follow_justification(RoundNumber(6), BASE, Duration::ZERO));
    assert_eq!((voter.prevote_base(BASE), newcomer.missing_witnesses(&voter)), (block, 2));
}
