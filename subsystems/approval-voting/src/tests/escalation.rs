//! Equivocations and reports, which reopen approved candidates.

use super::actor::{Node, SLOT, TWO_TRANCHES, US, approval, assignment, block, session};
use baton_messages::{DisputeMessage, RecoveryMessage, RelayBlock, Validity, wire::*};
use baton_orchestrator::Harness;
use baton_primitives::CoreIndex;
use baton_store::Disk;

const SECOND_DRAW: AssignmentKind = AssignmentKind::Equivocation(CoreIndex(0));

/// Imports a block whose candidate two validators approve, which is enough.
async fn approved_block(node: &Node) -> RelayBlock {
    let (block, kind) = (block(1, 0, 1, &session(2)), AssignmentKind::Modulo);
    node.import(&block).await;
    node.hear([4, 5].into_iter().flat_map(|it| [assignment(&block, it, kind), approval(&block, it, it)]))
        .await;
    node.0.advance(SLOT).await;
    assert_eq!(node.approved(&[block.id]).await, 1);
    node.output();
    block
}

fn twin_of(first: &RelayBlock) -> RelayBlock {
    RelayBlock { story: first.story, ..block(1, 1, 0, &first.context.own_session) }
}

fn reporting(first: &RelayBlock) -> RelayBlock {
    let mut child = block(2, 0, 0, &first.context.own_session);
    child.context.extra_checking.demands = vec![(first.context.included[0].receipt.hash(), 1)];
    child
}

/// Each demand is on a fork of its own.
fn demanding(first: &RelayBlock, demand: u8) -> RelayBlock {
    let mut fork = block(2, demand, 0, &first.context.own_session);
    fork.context.extra_checking.demands = vec![(first.context.included[0].receipt.hash(), demand.into())];
    fork
}

#[test]
fn equivocation_needs_checkers_from_a_vrf_over_the_block_hash() {
    Harness::run(async {
        let node = Node::start(None, &Disk::in_memory());
        let first = approved_block(&node).await;
        let twin = twin_of(&first);
        node.import(&twin).await;
        assert_eq!(node.approved(&[first.id]).await, 0);

        let ApprovalGossip::Assignment(for_twin) = assignment(&twin, 6, SECOND_DRAW) else { unreachable!() };
        node.hear([ApprovalGossip::Assignment(Assignment { block: first.id.hash, ..for_twin })]).await;
        assert_eq!(node.output().1, ["bad_assignment_vrf"]);

        // Validator 4 has approved already, and need not again.
        node.hear([assignment(&first, 4, SECOND_DRAW), assignment(&first, 6, SECOND_DRAW)]).await;
        assert_eq!(node.approved(&[first.id]).await, 0);
        node.hear([approval(&first, 6, 6)]).await;
        node.0.advance(SLOT + TWO_TRANCHES).await;
        assert_eq!(node.approved(&[first.id]).await, 1);
    });
}

#[test]
fn equivocation_that_others_have_not_seen_holds_us_up_for_a_bounded_time() {
    Harness::run(async {
        let node = Node::start(None, &Disk::in_memory());
        let first = approved_block(&node).await;
        node.import(&twin_of(&first)).await;
        node.0.advance(SLOT * 3).await;
        assert_eq!(node.approved(&[first.id]).await, 0);
        node.0.advance(SLOT).await;
        assert_eq!(node.approved(&[first.id]).await, 1);
    });
}

/// We are a backer. The others have not seen the twin, so nobody covers the no-show of the second draw.
#[test]
fn a_count_that_only_we_find_short_ends_with_our_own_check() {
    for (validity, approved) in [
        (Validity::Valid, 1),
        (Validity::Invalid("forged".into()), 0),
        (Validity::CouldNotCheck("the worker died".into()), 0),
    ] {
        Harness::run(async {
            let node = Node::start(Some(0), &Disk::in_memory());
            let first = approved_block(&node).await;
            node.import(&twin_of(&first)).await;
            node.hear([assignment(&first, 6, SECOND_DRAW)]).await;
            // The ten slots count from the block, which came a slot before its twin.
            node.0.advance(SLOT * 8).await;
            assert!(node.0.sent::<RecoveryMessage>().is_empty());
            node.0.advance(SLOT).await;
            assert_eq!(node.approved(&[first.id]).await, 0);
            node.check(validity).await;
            assert_eq!(node.approved(&[first.id]).await, approved);
        });
    }
}

/// We are a backer, and no further checker answers.
#[test]
fn reports_and_twins_do_not_put_off_our_own_check() {
    for (validity, approved) in [(Validity::Valid, 1), (Validity::Invalid("forged".into()), 0)] {
        Harness::run(async {
            let node = Node::start(Some(0), &Disk::in_memory());
            let first = approved_block(&node).await;
            let report = |demand| demanding(&first, demand);
            for fork in [report(1), report(2), twin_of(&first), report(3), report(4)] {
                node.import(&fork).await;
                node.0.advance(SLOT * 2).await;
                assert_eq!(node.approved(&[first.id]).await, 0);
            }
            node.check(validity).await;
            node.import(&report(5)).await;
            assert_eq!(node.approved(&[first.id]).await, approved);
        });
    }
}

#[test]
fn further_reports_do_not_put_off_stagnation() {
    Harness::run(async {
        let node = Node::start(None, &Disk::in_memory());
        let first = approved_block(&node).await;
        node.0.advance(SLOT * 30).await;
        for demand in 1..=7 {
            node.import(&demanding(&first, demand)).await;
            node.0.advance(SLOT * 3).await;
            let stagnant = node.0.edges().metrics.value("baton_approval_stagnant_forks", &[]);
            assert_eq!(stagnant, f64::from(demand == 7));
        }
    });
}

#[test]
fn our_own_check_does_not_stand_in_for_the_needed_approvals() {
    Harness::run(async {
        let (node, block) = (Node::start(Some(US), &Disk::in_memory()), block(1, 0, 1, &session(2)));
        node.import(&block).await;
        node.check(Validity::Valid).await;
        node.0.advance(SLOT * 19).await;
        assert_eq!(node.approved(&[block.id]).await, 0);
    });
}

#[test]
fn report_that_comes_after_finality_is_checked_all_the_same() {
    Harness::run(async {
        let node = Node::start(Some(US), &Disk::in_memory());
        let first = block(1, 0, 1, &session(0));
        node.import(&first).await;
        node.finalize(vec![first.id]).await;
        node.import(&reporting(&first)).await;
        assert_eq!(node.output().0, []);
        node.check(Validity::Invalid("forged".into())).await;
        assert!(matches!(node.0.sent().as_slice(), [DisputeMessage::FoundInvalid { .. }]));
    });
}

#[test]
fn reports_on_finalized_candidates_leave_room_for_the_checks_that_finality_waits_for() {
    Harness::run(async {
        let node = Node::start(Some(US), &Disk::in_memory());
        let finalized: Vec<_> = (1..=12).map(|number| block(number, 0, 1, &session(0))).collect();
        for block in &finalized {
            node.import(block).await;
        }
        node.finalize(finalized.iter().map(|block| block.id).collect()).await;
        let _drawn_by_chance = node.0.sent::<RecoveryMessage>();
        let mut fork = block(13, 1, 0, &session(0));
        fork.context.extra_checking.demands =
            finalized.iter().map(|block| (block.context.included[0].receipt.hash(), 1)).collect();
        node.import(&fork).await;
        let waiting = block(13, 0, 1, &session(2));
        node.import(&waiting).await;
        let recovered = node.0.sent().into_iter().filter_map(|message| match message {
            RecoveryMessage::Recover { receipt, .. } => Some(*receipt),
            _ => None,
        });
        let expected = [&finalized[0], &waiting].map(|block| block.context.included[0].receipt.clone());
        assert_eq!(recovered.collect::<Vec<_>>(), expected);
    });
}

#[test]
fn report_reopens_the_candidate_on_every_fork() {
    Harness::run(async {
        let node = Node::start(None, &Disk::in_memory());
        let first = approved_block(&node).await;
        node.import(&reporting(&first)).await;
        let fork = block(1, 1, 1, &session(2));
        node.import(&fork).await;
        let kind = AssignmentKind::Modulo;
        node.hear([4, 5].into_iter().flat_map(|it| [assignment(&fork, it, kind), approval(&fork, it, it)]))
            .await;
        node.0.advance(SLOT).await;
        assert_eq!((node.approved(&[first.id]).await, node.approved(&[fork.id]).await), (0, 0));
    });
}

/// After a forced change, the voters of one session vote on the blocks of another. The report is shown to us alone.
#[test]
fn a_voter_without_a_seat_has_its_own_check_too() {
    const OUTSIDER: u32 = 10;
    for (validity, approved) in [(Validity::Valid, 1), (Validity::Invalid("forged".into()), 0)] {
        Harness::run(async {
            let node = Node::start(Some(OUTSIDER), &Disk::in_memory());
            // Two approvers and two backers would be enough for the last resort.
            let mut session = session(2);
            std::sync::Arc::make_mut(&mut session).backing_thresholds = vec![1, 1];
            let (first, kind) = (block(1, 0, 1, &session), AssignmentKind::Modulo);
            node.import(&first).await;
            node.hear(
                [4, 5].into_iter().flat_map(|it| [assignment(&first, it, kind), approval(&first, it, it)]),
            )
            .await;
            node.import(&demanding(&first, 1)).await;
            node.0.advance(SLOT * 19).await;
            assert_eq!(node.approved(&[first.id]).await, 0);
            node.check(validity).await;
            assert_eq!(node.approved(&[first.id]).await, approved);
        });
    }
}
