use super::*;
use crate::actor::read_ancestry;
use VoteKind::{Precommit, Prevote, PrimaryProposal};
use baton_messages::wire::{CompletedRound, VoterStatus};
use baton_primitives::{DigestItem, Header};
use baton_store::{Batch, Blocks, Disk};
use std::cell::Cell;

const INVENTED: BlockId = BlockId { hash: Hash([9; 32]), number: 12 };

#[test]
fn both_halves_of_an_equivocation_are_passed_on_wherever_they_point() {
    let intake = hear(
        &mut voter_among(4),
        &Tree::default(),
        1,
        Precommit,
        &[(3, BlockId::default()), (3, INVENTED), (3, BASE)],
    );
    let targets: Vec<_> = intake.kept.iter().map(|it| it.vote.target).collect();
    assert_eq!(targets, [BlockId::default(), INVENTED]);
    assert_eq!(intake.proofs.len(), 1);
}

#[test]
fn only_the_primarys_first_proposal_is_kept() {
    let votes = [(0, BASE), (1, BASE), (1, INVENTED)];
    let intake = hear(&mut voter_among(4), &Tree::default(), 1, PrimaryProposal, &votes);
    assert_eq!(intake.kept, [vote(1, PrimaryProposal, 1, BASE)]);
}

/// The honest have prevoted `high`, and only voter 0 has precommitted it. Returns what a node must then prevote and what
/// binds its precommit, if voter 3 has precommitted `faulty`.
fn estimates(tree: &Tree, [low, high]: [BlockId; 2], faulty: BlockId) -> [BlockId; 2] {
    let mut voter = voter_among(4);
    hear(&mut voter, tree, 1, Prevote, &[(0, high), (1, high), (2, high)]);
    hear(&mut voter, tree, 1, Precommit, &[(0, high), (1, low), (2, low), (3, faulty)]);
    let outcome = voter.current.outcome().unwrap();
    [outcome.higher_estimate, outcome.lower_estimate]
}

#[test]
fn a_precommit_that_only_one_node_can_place_does_not_make_it_prevote_below_the_others_lock() {
    let mut shared = Tree::default();
    let low = shared.grow(BASE, 0);
    let high = shared.grow(low, 0);
    let mut private = shared.clone();
    let short_fork = private.grow(BASE, 1);
    let long_fork = private.grow(short_fork, 1);
    assert_eq!(estimates(&private, [low, high], long_fork), [high, low]);
    assert_eq!(estimates(&shared, [low, high], long_fork), [high, high]);
    assert_eq!(estimates(&private, [low, high], short_fork), [low, low]);
    assert_eq!(estimates(&shared, [low, high], short_fork), [high, low]);
}

#[test]
fn a_commit_falls_back_to_what_can_be_proved_without_equivocators_that_voted_elsewhere() {
    let (mut tree, mut voter) = (Tree::default(), voter_among(4));
    let low = tree.grow(BASE, 0);
    let high = tree.grow(low, 0);
    hear(&mut voter, &tree, 1, Prevote, &[(0, high), (1, high), (2, high)]);
    hear(&mut voter, &tree, 1, Precommit, &[(0, high), (1, high), (2, low), (3, BASE), (3, INVENTED)]);
    assert_eq!(voter.current.state().finalized, Some(high));
    let (_, commit) = voter.next_commit(BASE).unwrap();
    assert_eq!((commit.target, commit.precommits.len(), commit.between), (low, 3, [high].into()));
}

#[test]
fn a_commit_names_the_highest_block_of_its_precommits_even_without_its_prevotes() {
    let (mut tree, mut voter) = (Tree::default(), voter_among(4));
    let low = tree.grow(BASE, 0);
    let high = tree.grow(low, 0);
    hear(&mut voter, &tree, 1, Prevote, &[(0, high), (1, high), (2, low)]);
    hear(&mut voter, &tree, 1, Precommit, &[(0, high), (1, high), (3, BASE), (3, high)]);
    assert_eq!(voter.next_commit(BASE).unwrap().1.target, high);
    assert!(voter.next_commit(high).is_none());
}

fn catch_up(
    voter: &mut Voter,
    tree: &Tree,
    completed: &CompletedRound,
    finalized: BlockId,
) -> (bool, Intake) {
    let mut intake = Intake::default();
    (voter.catch_up(completed, finalized, tree, Duration::ZERO, &mut intake), intake)
}

#[test]
fn a_catch_up_loses_none_of_our_votes_and_is_passed_on() {
    let (mut tree, mut voter) = (Tree::default(), voter_among(4));
    let block = tree.grow(BASE, 0);
    let completed = after_first_round(&tree, block).completed_round().unwrap();
    hear(&mut voter, &tree, 1, Precommit, &[(3, BASE)]);
    let (moved, intake) = catch_up(&mut voter, &tree, &completed, BASE);
    assert!(moved);
    assert_eq!((voter.completed_round().unwrap().precommits.len(), intake.kept.len()), (4, 7));
}

#[test]
fn an_equivocation_is_reported_from_a_catch_up_that_completes_nothing() {
    let votes = [BASE, INVENTED].map(|target| vote(0, Prevote, 3, target).vote);
    for round in [1, 7].map(RoundNumber) {
        let completed = CompletedRound { round, base: BASE, prevotes: votes.into(), precommits: Vec::new() };
        let (moved, intake) = catch_up(&mut voter_among(4), &Tree::default(), &completed, BASE);
        assert_eq!((moved, intake.proofs.len()), (false, 1));
    }
}

#[test]
fn a_catch_up_is_refused_if_its_base_is_ancient_or_above_what_it_finalized() {
    let mut tree = Tree::default();
    let block = tree.grow(BASE, 0);
    let completed = after_first_round(&tree, block).completed_round().unwrap();
    let much_later = BlockId { number: 5000, ..block };
    assert!(!catch_up(&mut voter_among(4), &tree, &completed, much_later).0);
    let raised = CompletedRound { base: tree.grow(block, 0), ..completed };
    assert!(!catch_up(&mut voter_among(4), &tree, &raised, BASE).0);
}

#[test]
fn a_stuck_voter_follows_a_peer_past_a_precommit_that_it_cannot_place_and_trusts_only_its_own_base() {
    let mut tree = Tree::default();
    let finalized = BlockId { number: 5000, ..BASE };
    let block = tree.grow(finalized, 0);
    let votes = |kind, targets: [BlockId; 3]| {
        (0..).zip(targets).map(|(from, it)| vote(1, kind, from, it).vote).collect()
    };
    let (prevotes, precommits) = (votes(Prevote, [block; 3]), votes(Precommit, [block, block, INVENTED]));
    let completed = CompletedRound { round: RoundNumber(1), base: finalized, prevotes, precommits };
    for base in [finalized, block, BASE] {
        let (mut voter, completed) = (voter_among(4), CompletedRound { base, ..completed.clone() });
        assert!(
            voter.catch_up(&completed, finalized, &tree, GOSSIP_DELAY * 10, &mut Intake::default()),
            "{base}"
        );
        assert_eq!((voter.current.base(), voter.last_estimate()), (finalized, block));

        let mut restarted = voter_among(4);
        restarted.resume(&voter.completed_round().unwrap(), &tree, Duration::ZERO, &mut Intake::default());
        assert_eq!((restarted.number, restarted.last_estimate()), (RoundNumber(2), block));
    }
}

#[test]
fn the_next_round_is_left_to_gossip_until_we_are_stuck() {
    let is_behind = |set, round, delays| {
        voter_among(4)
            .is_behind(VoterStatus { set: SetId(set), round: RoundNumber(round) }, GOSSIP_DELAY * delays)
    };
    assert!(is_behind(0, 3, 0) && is_behind(0, 2, 10));
    assert!(!is_behind(0, 2, 9) && !is_behind(0, 1, 10) && !is_behind(1, 3, 10));
}

#[test]
fn a_justification_of_the_current_round_lifts_the_lock() {
    let (mut tree, mut voter) = (Tree::default(), voter_among(4));
    let low = tree.grow(BASE, 0);
    let high = tree.grow(low, 0);
    hear(&mut voter, &tree, 1, Prevote, &[(0, high), (1, high), (2, high)]);
    hear(&mut voter, &tree, 1, Precommit, &[(0, high), (1, high), (2, BASE)]);
    voter.enter_after(RoundNumber(1), None, Duration::ZERO);
    hear(&mut voter, &tree, 2, Prevote, &[(0, high), (1, high), (2, low)]);
    voter.set_done(Prevote, Duration::ZERO);
    let precommits = [1, 2].map(|round| {
        assert!(!voter.follow_justification(RoundNumber(round), low, Duration::ZERO));
        voter.precommit_due(Duration::ZERO).map(|(block, _)| block)
    });
    assert_eq!(precommits, [None, Some(low)]);
}

#[test]
fn only_a_supermajority_of_precommits_frees_a_stuck_voter_from_its_lock() {
    let (mut tree, mut voter) = (Tree::default(), voter_among(7));
    let low = tree.grow(BASE, 0);
    let high = tree.grow(low, 0);
    hear(&mut voter, &tree, 1, Prevote, &[0, 1, 2, 3, 4].map(|from| (from, high)));
    hear(&mut voter, &tree, 1, Precommit, &[(0, high), (1, high), (2, high), (3, high), (4, BASE)]);
    voter.enter_after(RoundNumber(1), None, Duration::ZERO);
    hear(&mut voter, &tree, 2, Prevote, &[0, 1, 2, 3, 4].map(|from| (from, low)));
    voter.set_done(Prevote, Duration::ZERO);
    let precommit_after = |voter: &mut Voter, delays| {
        voter.unlock_if_stuck(GOSSIP_DELAY * delays);
        voter.precommit_due(GOSSIP_DELAY * delays).map(|(block, _)| block)
    };
    hear(&mut voter, &tree, 2, Precommit, &[(1, low), (2, low), (3, low), (5, low), (5, high), (9, low)]);
    assert_eq!(precommit_after(&mut voter, 10), None);
    hear(&mut voter, &tree, 2, Precommit, &[(6, INVENTED)]);
    assert_eq!([9, 10].map(|delays| precommit_after(&mut voter, delays)), [None, Some(low)]);
}

#[test]
fn a_commit_leaves_out_a_far_precommit_once_it_can_do_without() {
    let mut tree = Tree::default();
    let target = tree.grow(BASE, 0);
    let far = (0..100).fold(target, |parent, _| tree.grow(parent, 0));
    let mut voter = voter_among(4);
    let mut commit_after = |votes: &[(u8, BlockId)]| {
        hear(&mut voter, &tree, 1, Precommit, votes);
        let (_, commit) = voter.next_commit(BASE).unwrap();
        (commit.target, commit.precommits.len(), commit.between.len())
    };
    assert_eq!(commit_after(&[(0, far), (1, target), (2, target)]), (target, 3, 100));
    assert_eq!(commit_after(&[(3, target)]), (target, 3, 0));
}

#[test]
fn no_justification_is_made_of_headers_too_large_to_serve() {
    let (disk, mut batch) = (Disk::in_memory(), Batch::default());
    let blocks = Blocks::new(&disk);
    let store = |number| {
        let header =
            Header { number, digest: vec![DigestItem::Other(vec![0; 1 << 20])], ..Header::default() };
        blocks.put_header(&mut batch, &header);
        header.id()
    };
    let stored: Vec<_> = (0..9).map(store).collect();
    disk.db.write(batch).unwrap();
    let read = |count| read_ancestry(&blocks, stored.iter().copied().take(count)).map(|it| it.len());
    assert_eq!([read(3), read(9)], [Some(3), None]);
}

/// An equivocator can lift a round's base above what any commit proves, and then justify a block in between.
#[test]
fn a_justification_below_the_base_does_not_keep_a_voter_from_precommitting() {
    let mut tree = Tree::default();
    let low = tree.grow(BASE, 0);
    let base = tree.grow(low, 0);
    let mut voter = after_first_round(&tree, base);
    assert!(!voter.follow_justification(RoundNumber(2), low, Duration::ZERO));
    voter.set_done(Prevote, Duration::ZERO);
    hear(&mut voter, &tree, 2, Prevote, &[(0, base), (1, base), (2, base)]);
    assert_eq!(voter.precommit_due(GOSSIP_DELAY * 2).map(|(ghost, _)| ghost), Some(base));
}

/// Notes how many headers are read.
struct Counted<'a>(&'a Tree, Cell<u32>);

impl Ancestry for Counted<'_> {
    fn parent(&self, block: BlockId) -> Option<Hash> {
        self.1.set(self.1.get() + 1);
        self.0.parent(block)
    }
}

/// Any stranger is asked once it claims a later round, and its answer needs no vote. The voter does nothing else
/// while it reads.
#[test]
fn an_invented_base_does_not_cost_a_walk_down_the_chain_for_each_vote() {
    const DEPTH: u32 = 4000;
    let mut tree = Tree::default();
    let finalized = (0..DEPTH).fold(BASE, |parent, _| tree.grow(parent, 0));
    // The second lies below our oldest header, as after warp sync.
    for number in [BASE.number, BASE.number - 5] {
        let mut voter = voter_among(255);
        let votes: Vec<_> = (0..255).map(|from| (from, tree.grow(finalized, u32::from(from % 2)))).collect();
        hear(&mut voter, &tree, 1, Prevote, &votes);
        let base = BlockId { number, ..INVENTED };
        let empty =
            CompletedRound { round: voter.number, base, prevotes: Vec::new(), precommits: Vec::new() };
        let counted = Counted(&tree, Cell::new(0));
        assert!(!voter.catch_up(&empty, finalized, &counted, Duration::ZERO, &mut Intake::default()));
        assert!(counted.1.get() < 2 * DEPTH, "{} headers were read", counted.1.get());
    }
}

#[test]
fn votes_above_a_gap_count_once_it_is_filled() {
    let (mut tree, mut voter) = (Tree::default(), voter_among(4));
    let low = tree.grow(BASE, 0);
    let middle = tree.grow(low, 0);
    let high = tree.grow(middle, 0);
    let mut gapped = tree.clone();
    gapped.0.remove(&low);
    let intake = hear(&mut voter, &gapped, 1, Prevote, &[(0, middle), (1, high), (2, high)]);
    assert_eq!(intake.unlinked.len(), 3);
    voter.link_waiting(&tree);
    assert_eq!(voter.current.state().ghost, Some(middle));
}

#[test]
fn an_equivocator_counts_once_towards_a_commit() {
    let (mut tree, mut voter) = (Tree::default(), voter_among(4));
    let low = tree.grow(BASE, 0);
    let [high, rival] = [0, 1].map(|fork| tree.grow(low, fork));
    hear(&mut voter, &tree, 1, Precommit, &[(0, high), (1, BASE), (3, high), (3, rival)]);
    assert_eq!(voter.current.commit(BASE.number - 1).unwrap().target, BASE);
    hear(&mut voter, &tree, 1, Precommit, &[(2, low)]);
    assert_eq!(voter.next_commit(BASE).unwrap().1.target, low);
}
