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
