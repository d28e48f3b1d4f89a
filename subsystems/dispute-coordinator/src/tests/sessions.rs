//! Forks that seat different validators under one session index.

use super::*;

#[test]
fn of_two_sets_under_one_index_the_finalized_one_counts() {
    for rival_comes_first in [true, false] {
        Harness::run(async {
            let node = Node::start(US, &Disk::in_memory());
            let mut blocks = [seating(empty_block(9, 0), 1..7), empty_block(1, 0)];
            blocks.rotate_left(usize::from(!rival_comes_first));
            for block in blocks {
                node.import(block).await;
            }
            node.import(block(2)).await;
            let answer = node.request(3, 2, backing(2, 0), explicit(2, 3, false)).await;
            assert_eq!(answer, Some(DisputeReceipt::NotNow));

            node.finalize(1..=1).await;
            node.hear(2, &[3], false).await;
            assert_eq!(node.undisputed(2).await, 1);
            node.check(Validity::Valid).await;
            assert_eq!(node.deliver(&[]).await[0].valid.validator.0, US);
        });
    }
}

/// Its chunks were made for six validators, and so are no encoding for seven.
#[test]
fn a_sound_candidate_of_a_fork_with_other_validators_gets_no_vote() {
    for rival in [None, Some(empty_block(1, 0)), Some(block(1))] {
        Harness::run(async {
            let node = Node::start(US, &Disk::in_memory());
            node.import(empty_block(2, 0)).await;
            if let Some(rival) = rival {
                node.import(seating(rival, 1..7)).await;
            }
            node.finalize(2..=2).await;
            node.hear(1, &[3, 4], false).await;
            node.recover(Recovered::BadEncoding).await;
            assert!(node.deliver(&[]).await.iter().all(|sent| sent.invalid.validator.0 != US));
        });
    }
}

/// A node that never saw the fork takes the dispute up, and would wait for our vote and then leave the chain alone.
#[test]
fn a_fork_that_is_not_final_disables_nobody() {
    Harness::run(async {
        let (node, mut side_fork) = (Node::start(US, &Disk::in_memory()), empty_block(9, 0));
        side_fork.context.disabled = vec![ValidatorIndex(6)];
        node.import(side_fork).await;
        node.import(block(1)).await;
        node.hear(1, &[6], false).await;
        assert_eq!(node.metric("baton_dispute_participations_total"), 1.0);
    });
}

/// Whether a dispute of session 1 is verified. Its votes are signed for session 0, so it then gets no answer.
async fn takes_up_session_1(node: &Node) -> bool {
    let (valid, invalid) = (Box::new(backing(1, 0)), Box::new(explicit(1, 3, false)));
    let request = SendDispute { receipt: Box::new(receipt(1)), session: SessionIndex(1), valid, invalid };
    let (responder, response) = oneshot::channel();
    let (peer, authority) = (PeerId::default(), Some(pair(3).public()));
    node.0.send(DisputeMessage::DisputeRequest(Incoming { peer, authority, request, responder }));
    response.await.is_err()
}

#[test]
fn a_rival_set_contests_nothing_once_its_fork_is_discarded() {
    for chain_is_there_already in [true, false] {
        Harness::run(async {
            let node = Node::start(US, &Disk::in_memory());
            node.import(empty_block(1, 0)).await;
            node.import(seating(empty_block(9, 1), 1..7)).await;
            if chain_is_there_already {
                node.import(empty_block(2, 1)).await;
                assert!(!takes_up_session_1(&node).await);
            }
            node.finalize_discarding(1..=1, &[9]).await;
            node.import(empty_block(3, 1)).await;
            assert!(takes_up_session_1(&node).await);
        });
    }
}

#[test]
fn a_fork_with_later_sessions_prunes_no_dispute() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        node.import(block(1)).await;
        node.hear(1, &[6], false).await;
        node.import(empty_block(2, 1)).await;
        node.finalize(1..=2).await;
        let stored = node.metric(super::actor::STORED_VOTES);
        node.import(empty_block(9, 10)).await;
        assert_eq!((stored, node.metric(super::actor::STORED_VOTES)), (3.0, 3.0));
    });
}

/// The node is down when finality discards the fork, so no signal ever says so.
#[test]
fn a_later_session_from_before_a_restart_keeps_no_dispute_off_the_chain() {
    let disk = Disk::in_memory();
    Harness::run(async {
        Node::start(US, &disk).import(empty_block(9, 10)).await;
    });
    Harness::run(async {
        let node = Node::start(US, &disk);
        node.import(block(1)).await;
        node.finalize(1..=1).await;
        node.hear(1, &[3, 4, 5], false).await;
        let ask = |reply| DisputeMessage::VotesForBlock { parent: relay_parent(), reply };
        let sets = node.0.sender().ask(SLOT, ask).await.unwrap();
        assert_eq!(sets.iter().map(|set| set.candidate).collect::<Vec<_>>(), [receipt(1).hash()]);
    });
}
