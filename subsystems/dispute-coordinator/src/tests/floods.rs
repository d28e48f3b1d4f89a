//! Faulty validators dispute real candidates by the hundred.

use super::*;
use crate::book::MAX_UNRAISED;

/// We have backed them all, so each puts a letter into every lane.
#[test]
fn our_vote_against_an_included_candidate_overtakes_all_others() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        node.import(block(1)).await;
        for candidate in 100..160 {
            for accuser in [3, 4] {
                let against = explicit(candidate, accuser, false);
                node.request(accuser, candidate, backing(candidate, US), against).await.unwrap();
            }
        }
        let (receipt, session, core) = (Box::new(receipt(1)), SessionIndex(0), CoreIndex(0));
        node.0.send(DisputeMessage::FoundInvalid { receipt, session, core, opposing: vec![] });
        node.settle().await;
        // These were under way already.
        node.deliver(&[]).await;
        assert_eq!(*node.deliver(&[]).await[0].receipt, super::receipt(1));
    });
}

#[test]
fn disabled_validators_can_make_us_hold_only_so_many_disputes() {
    Harness::run(async {
        let (node, mut first) = (Node::start(US, &Disk::in_memory()), block(1));
        let last = MAX_UNRAISED as u32 + 1;
        node.disable(&[6]).await;
        first.context.included.extend((2..=last).flat_map(|number| block(number).context.included));
        node.import(first).await;
        let accuse = |candidate, accuser| {
            node.request(accuser, candidate, backing(candidate, 0), explicit(candidate, accuser, false))
        };
        for candidate in 1..last {
            assert_eq!(accuse(candidate, 6).await, Some(DisputeReceipt::Acknowledged));
        }
        assert_eq!(accuse(last, 6).await, Some(DisputeReceipt::NotNow));
        assert_eq!(accuse(last, 5).await, Some(DisputeReceipt::Acknowledged));
        assert_eq!(accuse(last, 6).await, Some(DisputeReceipt::Acknowledged));
    });
}

/// Validator 6 never answers, so our first letters may still be out.
#[test]
fn we_name_another_accuser_once_the_first_is_disabled() {
    for down in [&[][..], &[6]] {
        Harness::run(async {
            let node = Node::start(US, &Disk::in_memory());
            node.import(block(1)).await;
            node.hear(1, &[5], false).await;
            node.check(Validity::Valid).await;
            assert_eq!(node.deliver(down).await.len(), 6);
            node.hear(1, &[6], false).await;
            node.disable(&[5]).await;
            let sent = node.deliver(down).await;
            assert!(sent.iter().filter(|it| it.invalid.validator.0 == 6).count() >= 5, "{sent:?}");
            node.import(empty_block(2, 0)).await;
            node.hear(1, &[3], true).await;
            assert!(node.deliver(down).await.len() <= down.len());
        });
    }
}
