use super::*;
use crate::{actor::OVERDUE_SLOTS, spam_slots::SPAM_SLOTS};

const PARTICIPATIONS: &str = "baton_dispute_participations_total";
pub(super) const STORED_VOTES: &str = "baton_dispute_stored_votes";

fn found_invalid(candidate: u32) -> DisputeMessage {
    let receipt = Box::new(receipt(candidate));
    DisputeMessage::FoundInvalid { receipt, session: SessionIndex(0), core: CoreIndex(0), opposing: vec![] }
}

#[test]
fn a_false_dispute_holds_finality_until_it_concludes() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        for number in 1..=3 {
            node.import(block(number)).await;
        }
        node.hear(2, &[6], false).await;
        assert_eq!(node.undisputed(3).await, 1);
        node.check(Validity::Valid).await;
        let sent = node.deliver(&[]).await;
        assert_eq!((sent.len(), &*sent[0].valid), (6, &explicit(2, US, true)));
        node.hear(2, &[3], true).await;
        assert_eq!((node.undisputed(3).await, node.0.sent::<GrandpaMessage>().len()), (1, 0));
        node.hear(2, &[4], true).await;
        assert_eq!((node.undisputed(3).await, node.0.sent::<GrandpaMessage>().len()), (3, 1));
        assert!(node.0.sent::<ChainMessage>().is_empty());
    });
}

#[test]
fn blocks_are_reverted_at_f_plus_one_votes_also_those_that_come_later() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        node.import(block(1)).await;
        node.0.send(found_invalid(1));
        node.hear(1, &[3], false).await;
        assert!(node.0.sent::<ChainMessage>().is_empty());
        node.hear(1, &[4, 5], false).await;
        let fork = BlockId { hash: Hash([9; 32]), number: 1 };
        node.import(RelayBlock { id: fork, ..block(1) }).await;
        let [ChainMessage::Revert(first), ChainMessage::Revert(second)] = &node.0.sent()[..] else {
            panic!()
        };
        assert_eq!((first, second), (&vec![block(1).id.hash], &vec![fork.hash]));
        assert_eq!((node.undisputed(1).await, node.metric(PARTICIPATIONS)), (0, 0.0));
    });
}

#[test]
fn our_vote_is_sent_until_acknowledged_across_restarts() {
    let disk = Disk::in_memory();
    Harness::run(async {
        let node = Node::start(US, &disk);
        node.0.edges().record.set_listening(true);
        node.import(block(1)).await;
        node.0.send(found_invalid(1));
        node.0.advance(SLOT).await;
        assert_eq!(node.deliver(&[]).await, []);
        node.0.edges().record.set_listening(false);
        node.0.advance(SLOT).await;
        let sent = node.deliver(&[5]).await;
        assert_eq!(
            (sent.len(), &*sent[0].valid, &*sent[0].invalid),
            (6, &backing(1, 0), &explicit(1, US, false))
        );
        assert_eq!(node.deliver(&[5]).await.len(), 1);
    });
    for expected in [6, 0] {
        Harness::run(async {
            let node = Node::start(US, &disk);
            node.import(block(1)).await;
            assert_eq!((node.deliver(&[]).await.len(), node.undisputed(1).await), (expected, 0));
        });
    }
}

#[test]
fn backers_and_approvers_send_the_vote_that_they_have_and_do_not_check_again() {
    let approval = vote(1, US, DisputeStatement::Valid(ValidKind::Approval));
    for (us, ours) in [(1, backing(1, 1)), (US, approval.clone())] {
        Harness::run(async {
            let node = Node::start(us, &Disk::in_memory());
            node.import(block(1)).await;
            node.request(6, 1, backing(1, 0), explicit(1, 6, false)).await.unwrap();
            node.give_approvals(std::slice::from_ref(&approval)).await;
            assert_eq!(*node.deliver(&[]).await[0].valid, ours);
            node.0.send(found_invalid(1));
            node.settle().await;
            assert_eq!((node.metric(PARTICIPATIONS), node.metric(STORED_VOTES)), (0.0, 4.0));
        });
    }
}

#[test]
fn a_late_dispute_gets_no_vote_until_the_candidate_can_be_checked() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        node.import(block(1)).await;
        node.import(empty_block(2, 1)).await;
        node.finalize(1..=2).await;
        node.hear(1, &[6], false).await;
        node.recover(Recovered::Unavailable).await;
        node.check(Validity::CouldNotCheck("no code".into())).await;
        assert_eq!(node.deliver(&[]).await, []);
        node.check(Validity::Valid).await;
        assert_eq!(*node.deliver(&[]).await[0].valid, explicit(1, US, true));
    });
}

#[test]
fn a_disabled_disputer_causes_nothing_until_an_enabled_one_joins() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        node.disable(&[6]).await;
        node.import(block(1)).await;
        node.hear(1, &[6], false).await;
        assert_eq!((node.undisputed(1).await, node.metric(PARTICIPATIONS)), (1, 0.0));
        node.hear(1, &[5], false).await;
        assert_eq!((node.undisputed(1).await, node.metric(PARTICIPATIONS)), (0, 1.0));

        node.import(empty_block(2, 0)).await;
        node.disable(&[5, 6]).await;
        assert_eq!((node.undisputed(2).await, node.0.sent::<GrandpaMessage>().len()), (2, 1));
    });
}

#[test]
fn losers_stay_disabled_after_a_restart_and_at_most_f_are() {
    let disk = Disk::in_memory();
    Harness::run(async {
        let node = Node::start(US, &disk);
        node.import(block(1)).await;
        node.hear(1, &[5, 6], false).await;
        node.check(Validity::Valid).await;
        node.hear(1, &[3, 4], true).await;
        assert_eq!(node.metric("baton_dispute_disabled_validators"), 2.0);
    });
    Harness::run(async {
        let node = Node::start(US, &disk);
        node.import(block(1)).await;
        node.import(block(2)).await;
        node.hear(2, &[5, 6], false).await;
        assert_eq!((node.undisputed(2).await, node.metric(PARTICIPATIONS)), (2, 0.0));
        assert_eq!(node.metric("polkadot_parachain_candidate_dispute_concluded"), 0.0);

        node.import(empty_block(3, 0)).await;
        node.disable(&[4]).await;
        assert_eq!(node.metric("baton_dispute_disabled_validators"), 2.0);
        assert_eq!((node.undisputed(3).await, node.metric(PARTICIPATIONS)), (1, 1.0));
    });
}

#[test]
fn invented_candidates_are_capped_and_a_real_dispute_may_precede_its_block() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        node.import(empty_block(1, 0)).await;
        for invented in 0..2 * SPAM_SLOTS {
            let candidate = 100 + invented as u32;
            let answer =
                node.request(6, candidate, explicit(candidate, 5, true), explicit(candidate, 6, false)).await;
            assert_eq!(answer == Some(DisputeReceipt::Acknowledged), invented < SPAM_SLOTS);
        }
        node.hear(2, &[3], false).await;
        assert_eq!(node.metric("baton_dispute_spam_slots_used"), SPAM_SLOTS as f64 + 1.0);
        assert_eq!(
            (node.metric(STORED_VOTES), node.metric(PARTICIPATIONS)),
            (2.0 * SPAM_SLOTS as f64 + 2.0, 0.0)
        );

        node.import(block(2)).await;
        assert_eq!(node.metric("baton_dispute_spam_slots_used"), SPAM_SLOTS as f64);
        node.recover(Recovered::BadEncoding).await;
        node.hear(2, &[4, 5, 6], false).await;
        let concluded = "polkadot_parachain_candidate_dispute_concluded";
        assert_eq!(node.0.edges().metrics.value(concluded, &[("validity", "invalid")]), 1.0);
    });
}

#[test]
fn bad_requests_are_reported_and_store_nothing() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        assert_eq!(
            node.request(6, 1, backing(1, 0), explicit(1, 6, false)).await,
            Some(DisputeReceipt::NotNow)
        );
        node.import(block(1)).await;
        for (sender, valid, invalid, expected) in [
            (7, backing(1, 0), explicit(1, 6, false), "dispute_from_outsider"),
            (6, backing(1, 0), explicit(1, 6, true), "one_sided_dispute"),
            (6, backing(1, 0), explicit(1, 7, false), "malformed_dispute_vote"),
            (6, backing(2, 0), explicit(1, 6, false), "bad_dispute_signature"),
        ] {
            assert_eq!(node.request(sender, 1, valid, invalid).await, None);
            assert!(
                matches!(node.0.sent()[..], [NetworkMessage::Report(_, fault)] if fault.reason == expected)
            );
        }
        assert_eq!(node.metric(STORED_VOTES), 0.0);
    });
}

#[test]
fn an_author_gets_the_votes_that_its_chain_lacks() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        let ask = || {
            node.0
                .sender()
                .ask(SLOT / 4, |reply| DisputeMessage::VotesForBlock { parent: Hash::default(), reply })
        };
        node.import(block(1)).await;
        node.hear(50, &[5], false).await;
        assert_eq!(ask().await.unwrap(), []);
        assert!(node.0.sent::<RuntimeApiMessage>().is_empty());

        node.hear(1, &[6], false).await;
        let answer = ask();
        let pick = |message| {
            if let RuntimeApiMessage::Disputes { reply, .. } = message { Some(reply) } else { None }
        };
        let only = |voter| (0..7).map(|index| index == voter).collect();
        let state = DisputeState {
            validators_for: only(0),
            validators_against: only(6),
            start: 1,
            concluded_at: None,
        };
        node.0.expect(pick).await.send(Ok(vec![(SessionIndex(0), receipt(1).hash(), state)]));
        assert!(matches!(&answer.await.unwrap()[..], [set] if set.votes == [backing(1, 1)]));
        assert_eq!(
            ask().await.unwrap()[0].votes.len(),
            3,
            "a silent runtime must not keep votes off the chain"
        );
    });
}

#[test]
fn a_dispute_known_only_from_the_chain_is_joined_once_its_receipt_comes() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        let mut carrier = empty_block(1, 0);
        let votes = vec![backing(9, 0), backing(9, 1), explicit(9, 6, false)];
        carrier.context.votes.disputes =
            vec![DisputeStatementSet { candidate: receipt(9).hash(), session: SessionIndex(0), votes }];
        node.import(carrier).await;
        assert_eq!((node.metric(STORED_VOTES), node.metric(PARTICIPATIONS)), (3.0, 0.0));
        node.hear(9, &[6], false).await;
        assert_eq!(node.metric(PARTICIPATIONS), 1.0);
    });
}

#[test]
fn old_sessions_are_pruned_but_not_while_their_blocks_are_unfinalized() {
    Harness::run(async {
        let disk = Disk::in_memory();
        let node = Node::start(US, &disk);
        node.import(block(1)).await;
        node.hear(1, &[6], false).await;
        node.import(empty_block(2, 10)).await;
        assert_eq!((node.undisputed(2).await, node.metric(STORED_VOTES)), (0, 3.0));
        node.finalize(1..=2).await;
        for number in 3..12 {
            node.import(empty_block(number, 10)).await;
        }
        node.hear(1, &[5], false).await;
        assert_eq!(node.metric(STORED_VOTES), 0.0);
        assert_eq!(
            disk.db.scan(&[]).unwrap().len(),
            1 + 10,
            "only session 10 and its relay parents are left"
        );
    });
}

#[test]
fn our_coalesced_approval_is_restated_so_that_any_runtime_can_count_it() {
    Harness::run(async {
        let several = ValidKind::ApprovalOfSeveral([1, 2].map(|it| receipt(it).hash()).into());
        let approvals = [US, 3].map(|voter| vote(1, voter, DisputeStatement::Valid(several.clone())));
        let node = Node::start(US, &Disk::in_memory());
        node.import(block(1)).await;
        node.request(6, 1, backing(1, 0), explicit(1, 6, false)).await.unwrap();
        node.give_approvals(&approvals).await;
        let sent = node.deliver(&[]).await;
        assert_eq!(
            (sent.len(), &*sent[0].valid, node.metric(PARTICIPATIONS)),
            (6, &explicit(1, US, true), 0.0)
        );

        node.hear(1, &[3], true).await;
        let offer = |reply| DisputeMessage::VotesForBlock { parent: Hash::default(), reply };
        let offered = node.0.sender().ask(SLOT, offer).await.unwrap();
        assert!([US, 3].iter().all(|voter| offered[0].votes.contains(&explicit(1, *voter, true))));
    });
}

#[test]
fn a_dispute_that_nobody_concludes_holds_finality_for_a_time_unless_we_cannot_vouch_for_the_candidate() {
    let cases: [(_, &[u32], _); 4] = [
        (Validity::Valid, &[6], 1),
        (Validity::Valid, &[4, 5, 6], 0),
        (Validity::Invalid("it trapped".into()), &[6], 0),
        (Validity::CouldNotCheck("no code".into()), &[6], 0),
    ];
    for (validity, accusers, votable) in cases {
        Harness::run(async {
            let node = Node::start(US, &Disk::in_memory());
            node.import(block(1)).await;
            node.hear(1, accusers, false).await;
            node.check(validity).await;
            node.0.advance(SLOT * (OVERDUE_SLOTS - 1)).await;
            assert_eq!(node.undisputed(1).await, 0);
            node.0.advance(SLOT * 2).await;
            assert_eq!((node.undisputed(1).await, node.0.sent::<GrandpaMessage>().len()), (votable, votable));
        });
    }
}

#[test]
fn a_dispute_that_holds_our_finality_is_passed_on_while_we_cannot_vote_and_our_vote_follows() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        node.import(block(1)).await;
        node.hear(1, &[6], false).await;
        node.recover(Recovered::Unavailable).await;
        let sent = node.deliver(&[]).await;
        assert_eq!(
            (sent.len(), &*sent[0].valid, &*sent[0].invalid),
            (6, &backing(1, 0), &explicit(1, 6, false))
        );
        node.check(Validity::Valid).await;
        let sent = node.deliver(&[]).await;
        assert_eq!((sent.len(), &*sent[0].valid), (6, &explicit(1, US, true)));
    });
}

#[test]
fn a_newcomer_to_the_set_passes_on_a_dispute_of_the_session_before_and_is_heard() {
    let mut handover = empty_block(2, 1);
    let info = &mut Arc::make_mut(&mut handover.context.session).info;
    (info.validators[5], info.discovery_keys[5]) = (pair(7).public(), pair(7).public());
    handover.context.own_session = session(0);
    for (us, sender, letters) in [(7, 6, 7), (US, 7, 0)] {
        Harness::run(async {
            let node = Node::start(us, &Disk::in_memory());
            node.import(block(1)).await;
            node.import(handover.clone()).await;
            let answer = node.request(sender, 1, backing(1, 0), explicit(1, 6, false)).await;
            node.settle().await;
            assert_eq!(
                (answer, node.deliver(&[]).await.len()),
                (Some(DisputeReceipt::Acknowledged), letters)
            );
        });
    }
}

#[test]
fn a_flood_of_disputes_over_finalized_candidates_does_not_delay_a_vote_that_finality_waits_for() {
    Harness::run(async {
        let node = Node::start(1, &Disk::in_memory());
        for number in 1..=41 {
            node.import(block(number)).await;
        }
        node.finalize(1..=40).await;
        for number in 1..=41 {
            node.hear(number, &[6], false).await;
        }
        node.deliver(&[]).await;
        assert!(node.deliver(&[]).await.iter().any(|sent| *sent.receipt == receipt(41)));
    });
}

#[test]
fn disputes_of_disabled_accusers_are_checked_last() {
    Harness::run(async {
        let node = Node::start(US, &Disk::in_memory());
        for number in 1..=9 {
            let mut block = block(number);
            block.context.disabled = vec![ValidatorIndex(6)];
            node.import(block).await;
        }
        node.finalize(1..=9).await;
        for number in 1..=8 {
            node.hear(number, &[5], true).await;
        }
        node.hear(9, &[4], false).await;
        node.check(Validity::Valid).await;
        assert!(
            matches!(&node.0.sent()[..], [RecoveryMessage::Recover { receipt: next, .. }] if **next == receipt(9))
        );
    });
}
