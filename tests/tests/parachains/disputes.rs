//! False, invented, late and repeated disputes.

use crate::{
    faults::{edit_signals, hang_on_recovery, hold_finality, pruned},
    support::*,
};
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{
        ApprovalMessage, BackingMessage, ChainMessage, DisputeMessage, NetworkMessage, Purpose, Recipient,
        ValidationMessage, Validity,
        wire::{DisputeReceipt, SendDispute},
    },
    primitives::{
        Hash, SessionIndex, ValidatorIndex,
        babe::PreDigest,
        crypto::sr25519::Pair,
        parachain::{
            BackedCandidate, CandidateHash, CandidateReceipt, CommittedReceipt, DisputeStatement, DisputeVote,
        },
    },
    runtime::OffenceKind,
    sim::{Network, Scenario},
};

const DISABLED: &str = "baton_dispute_disabled_validators";
const PARTICIPATIONS: &str = "baton_dispute_participations_total";
const VOTES: &str = "polkadot_parachain_candidate_dispute_votes";

/// Makes a validator that did not back a valid candidate dispute it.
fn accuse(network: &Network, validator: usize, inclusion: &Inclusion) {
    network.mark_faulty(validator);
    let Inclusion { session, candidate, .. } = inclusion;
    network.wiring(validator).unwrap().sender().send(DisputeMessage::FoundInvalid {
        receipt: Box::new(candidate.receipt.clone()),
        session: *session,
        core: candidate.core,
        opposing: Vec::new(),
    });
}

/// A dispute in session 0 with explicit votes, each by a validator and its key.
fn dispute(receipt: CandidateReceipt, valid: &(usize, Pair), invalid: &(usize, Pair)) -> SendDispute {
    let session = SessionIndex(0);
    let vote = |(validator, key): &(usize, Pair), valid| {
        let statement = DisputeStatement::explicit(valid);
        let signature = key.sign(&statement.payload(receipt.hash(), session).unwrap());
        Box::new(DisputeVote { statement, validator: ValidatorIndex::at(*validator), signature })
    };
    SendDispute {
        valid: vote(valid, true),
        invalid: vote(invalid, false),
        session,
        receipt: Box::new(receipt),
    }
}

/// Sends at once.
fn send(
    network: &Network,
    from: usize,
    to: usize,
    it: SendDispute,
) -> impl Future<Output = DisputeReceipt> + use<> {
    let bridge = network.wiring(from).unwrap().sender::<NetworkMessage>();
    let answer = bridge.request(Recipient::Peer(network.peer(to)), it, SLOT);
    async { answer.await.unwrap().1 }
}

#[test]
fn dispute_storm() {
    let scenario = Scenario::new(10, 1).misbehave(&[8], Misbehaviour::DisputeValid);
    play(steady(scenario.misbehave(&[9], Misbehaviour::DisputeValid), |_| {}), async |network| {
        let restart_in_turn = async || {
            for node in 0..8 {
                network.crash(node);
                network.start(node);
                network.run_slots(1).await;
                assert!((0..8).all(|node| network.metric(node, DISABLED, &[]) <= 3.0));
            }
        };
        within!(network, 15, network.metric(0, DISPUTES, &[]) > 0.0);
        restart_in_turn().await;
        within!(network, 20, summary(network).disabled.len() == 2);
        assert_punished(network, &[8, 9], OffenceKind::AgainstValid);

        // The counters start again with each node.
        restart_in_turn().await;
        within!(network, 10, (0..8).all(|node| network.metric(node, DISPUTES, &[]) > 0.0));
        network.expect_progress(15).await;
        assert_eq!(total(network, 0..8, PARTICIPATIONS, &[]), 0.0);
        assert!((0..8).all(|node| network.metric(node, DISABLED, &[]) == 2.0));
    });
}

#[test]
fn dispute_storm_disables_no_more_than_f() {
    play(steady(Scenario::new(4, 1), without_forks), async |network| {
        for accuser in [2, 3] {
            accuse(network, accuser, &next_inclusion(network).await);
            within!(network, 12, summary(network).slashed.len() == accuser - 1);
        }
        assert_eq!(summary(network).disabled, accounts([2]));
        assert_eq!(network.metric(0, DISABLED, &[]), 1.0);
    });
}

/// Keeps the disputes of the listed candidates open: no approval joins them, and no check gives an answer.
fn keep_open(candidates: &Log<CandidateHash>) -> Changes {
    let (approved, checked) = (candidates.clone(), candidates.clone());
    let approvals = Changes::new().intercept(move |_| {
        let open = approved.clone();
        move |message| match message {
            ApprovalMessage::Votes { candidate, .. } if open.any(|it| *it == candidate) => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    });
    approvals.intercept(move |_| {
        let open = checked.clone();
        move |message| match message {
            ValidationMessage::Validate { purpose: Purpose::Dispute, receipt, reply, .. }
                if open.any(|it| *it == receipt.hash()) =>
            {
                reply.send(Validity::CouldNotCheck("the test keeps this dispute open".into()));
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

#[test]
fn disabled_disputer() {
    let (open, held) = (Log::new(), Switch::new(false));
    let simulation = steady(Scenario::new(7, 1), without_forks);
    play(change_each(simulation, 0..7, |_| keep_open(&open).and(hold_finality(&held))), async |network| {
        let open_dispute = async |accusers: &[usize]| {
            held.set(true);
            let inclusion = next_inclusion(network).await;
            open.push(inclusion.candidate.receipt.hash());
            let known = network.metric(0, DISPUTES, &[]);
            for &accuser in accusers {
                accuse(network, accuser, &inclusion);
                network.run_slots(1).await;
            }
            assert_eq!(network.metric(0, DISPUTES, &[]), known + 1.0);
            held.set(false);
            inclusion.block.number
        };
        let work = || [3, 4].map(|node| network.metric(node, PARTICIPATIONS, &[]));
        let assert_holds_and_is_worked_on = async |block, before: [f64; 2]| {
            network.run_slots(3).await;
            assert_eq!(network.finalized(0).number, block - 1);
            assert!(work().iter().zip(before).all(|(now, before)| *now > before));
        };

        // It disputes while enabled, and is then disabled for losing another dispute.
        let block = open_dispute(&[6]).await;
        assert_holds_and_is_worked_on(block, [0.0; 2]).await;
        accuse(network, 6, &next_inclusion(network).await);
        within!(network, 3, network.finalized(0).number >= block);
        assert_eq!(network.metric(0, CONCLUDED, &[]), 1.0);
        open.take();
        within!(network, 10, (0..5).all(|node| network.metric(node, CONCLUDED, &[]) == 2.0));

        let before = work();
        let block = open_dispute(&[6]).await;
        within!(network, 2, network.finalized(0).number >= block);
        assert_eq!(work(), before);

        let block = open_dispute(&[6, 5]).await;
        assert_holds_and_is_worked_on(block, before).await;
        open.take();
        within!(network, 15, summary(network).disabled.len() == 2);
        assert!(network.finalized(0).number >= block);
        assert_punished(network, &[5, 6], OffenceKind::AgainstValid);
    });
}

/// A conclusion needs all five honest votes, so also that of node 0, whose blocks come late.
#[test]
fn invented_candidates() {
    const SPAM_SLOTS: f64 = 50.0;
    let (blocks_are_late, real_dispute_came) = (Switch::new(true), Switch::new(false));
    let (late, came) = (blocks_are_late.clone(), real_dispute_came.clone());
    let changes = Changes::new()
        .intercept(move |_| {
            let late = late.clone();
            move |message| match message {
                ChainMessage::Import { .. } if late.is_on() => Verdict::Delay(message, SLOT * 4),
                other => Verdict::Pass(other),
            }
        })
        .intercept(move |_| {
            let came = came.clone();
            move |message| {
                if matches!(&message, DisputeMessage::DisputeRequest(it) if it.request.invalid.validator.get() < 5) {
                    came.set(true);
                }
                Verdict::Pass(message)
            }
        });
    let simulation = steady(Scenario::new(7, 1).misbehave(&[5, 6], Misbehaviour::BackInvalid), without_forks);
    play(simulation.change(0, changes), async |network| {
        network.run_slots(1).await;
        let (spammers, mut taken) = ([(5, key(5)), (6, key(6))], 0);
        for round in 0..100 {
            let flood = (round * 50..(round + 1) * 50).map(|nth: usize| {
                let receipt =
                    CandidateReceipt { commitments_hash: Hash::of(&nth.to_le_bytes()), ..Default::default() };
                let (valid, invalid) = (&spammers[nth % 2], &spammers[1 - nth % 2]);
                send(network, invalid.0, nth % 5, dispute(receipt, valid, invalid))
            });
            for answer in flood.collect::<Vec<_>>() {
                taken += usize::from(answer.await == DisputeReceipt::Acknowledged);
            }
        }
        assert_eq!(taken as f64, 5.0 * 2.0 * SPAM_SLOTS);
        within!(network, 8, real_dispute_came.is_on());
        assert_eq!(network.metric(0, "polkadot_parachain_imported_candidates_total", &[]), 0.0);
        blocks_are_late.set(false);

        within!(network, 25, !summary(network).slashed.is_empty());
        assert_punished(network, &[5, 6], OffenceKind::ForInvalid);
        for node in 0..5 {
            let real = network.metric(node, DISPUTES, &[]) - 2.0 * SPAM_SLOTS;
            assert!(
                (1.0..=3.0).contains(&real)
                    && network.metric(node, CONCLUDED, &[("validity", "invalid")]) > 0.0
            );
            assert_eq!(network.metric(node, "baton_dispute_spam_slots_used", &[]), 2.0 * SPAM_SLOTS);
            assert!(network.metric(node, "baton_dispute_stored_votes", &[]) <= 4.0 * SPAM_SLOTS + 7.0 * real);
        }
    });
}

#[test]
fn late_dispute() {
    let hanging = Switch::new(false);
    let simulation = steady(Scenario::new(7, 1), |genesis| {
        without_forks(genesis);
        genesis.epoch_length_slots = 12;
    });
    let simulation = change_each(simulation, 0..7, |node| hang_on_recovery(node, &hanging));
    play(simulation, async |network| {
        let inclusion = next_inclusion(network).await;
        let relay_parent = inclusion.candidate.receipt.descriptor.relay_parent;
        // By then the approvals are forgotten too, so that the candidate must be checked again.
        within!(network, 25, network.finalized(0).number > inclusion.block.number + 17);
        assert!(summary(network).session > inclusion.session);
        for node in 0..7 {
            network.set_changes(node, hang_on_recovery(node, &hanging).and(pruned(relay_parent)));
            network.stop(node).await;
            network.start(node);
        }
        network.expect_progress(12).await;

        hanging.set(true);
        accuse(network, 6, &inclusion);
        within!(network, 8, (3..6).all(|node| network.metric(node, PARTICIPATIONS, &[]) >= 2.0));
        assert_eq!(total(network, 0..6, CONCLUDED, &[]), 0.0);
        hanging.set(false);
        within!(network, 20, !summary(network).slashed.is_empty());
        assert!((0..6).all(|node| network.metric(node, VOTES, &[("validity", "invalid")]) == 1.0));
        assert_punished(network, &[6], OffenceKind::AgainstValid);
        let chain = summary(network);
        assert_eq!((chain.disputes.valid, chain.disputes.invalid, chain.frozen), (1, 0, None));
    });
}

/// The offenders take no notice of being disabled, and rotation brings them back to the para.
#[test]
fn repeat_offenders() {
    let scenario = Scenario::new(10, 1).misbehave(&[8, 9], Misbehaviour::BackInvalid);
    let simulation = steady(scenario, |genesis| genesis.configuration.group_rotation_blocks = 6);
    play(
        change_each(simulation, 8..10, |_| edit_signals(|context| context.disabled.clear())),
        async |network| {
            let statements =
                || network.metric(8, "polkadot_parachain_candidate_backing_signed_statements_total", &[]);
            let mut early_statements = 0.0;
            for stretch in 0..10 {
                let before = network.finalized(0).number;
                network.run_slots(10).await;
                assert!(network.finalized(0).number > before, "{:?}", network.lag());
                if stretch == 1 {
                    assert_punished(network, &[8, 9], OffenceKind::ForInvalid);
                    early_statements = statements();
                }
            }
            assert!(statements() > early_statements);
            assert!((0..8).all(|node| network.metric(node, REVERTED, &[]) > 0.0));
            assert_punished(network, &[8, 9], OffenceKind::ForInvalid);
            assert!(summary(network).paras[0].included >= 30);
        },
    );
}

#[test]
fn disabled_backer() {
    let offered_on = Log::new();
    let simulation = steady(Scenario::new(7, 1), |genesis| {
        without_forks(genesis);
        genesis.seat_together(&[5, 6]).unwrap();
    });
    let note_offers = |_| {
        let offered_on = offered_on.clone();
        Changes::new().intercept(move |_| {
            let offered_on = offered_on.clone();
            move |message| {
                if let ChainMessage::Build { request, .. } = &message
                    && !request.parachains.backed_candidates.is_empty()
                {
                    offered_on.push(request.parent.hash());
                }
                Verdict::Pass(message)
            }
        })
    };
    play(change_each(simulation, 0..7, note_offers), async |network| {
        let Inclusion { block: parent, candidate, .. } = next_inclusion(network).await;
        network.mark_faulty(5);
        let backer = (5, key(5));
        let accusation = dispute(candidate.receipt, &backer, &backer);
        for answer in (0..5).map(|node| send(network, 5, node, accusation.clone())).collect::<Vec<_>>() {
            assert_eq!(answer.await, DisputeReceipt::Acknowledged);
        }
        network.run_slots(1).await;

        let block = network.best(0);
        let slot = |hash| PreDigest::of(&network.header(0, hash).unwrap()).unwrap().slot().0;
        assert_eq!((block.number, slot(block.hash)), (parent.number + 1, slot(parent.hash) + 1));
        assert!(offered_on.any(|it| *it == parent.hash));
        let context = context(network, 0, block.hash).await;
        assert_eq!((context.disabled, context.backed), (vec![ValidatorIndex(5)], vec![]));
        within!(network, 5, network.finalized(0).number >= block.number);
    });
}

#[test]
fn disabled_backer_authors_fall_back_to_blocks_without_candidates() {
    let hanging = Switch::new(true);
    let useless_backing = |_| {
        let hanging = hanging.clone();
        Changes::new().intercept(move |_| {
            let (hanging, mut open) = (hanging.clone(), Vec::new());
            move |message| {
                let BackingMessage::Backed { reply, .. } = message else { return Verdict::Pass(message) };
                let (candidate, votes, voter_bits) =
                    (CommittedReceipt::default(), Vec::new(), Default::default());
                match hanging.is_on() {
                    true => open.push(reply),
                    false => reply.send(vec![BackedCandidate { candidate, votes, voter_bits }]),
                }
                Verdict::Drop
            }
        })
    };
    play(change_each(steady(Scenario::new(7, 1), without_forks), 0..7, useless_backing), async |network| {
        within!(network, 5, network.best(0).number > 0);
        for hangs in [true, false] {
            hanging.set(hangs);
            let before = network.best(0).number;
            network.run_slots(3).await;
            assert_eq!(network.best(0).number, before + 3);
        }
        assert_eq!(summary_at(network, 0, network.best(0).hash).paras[0].backed, 0);
    });
}

/// A node that syncs past the block that backed a candidate is never shown the backers' votes.
#[test]
fn checkers_that_missed_the_backing_block_still_raise_the_dispute() {
    let simulation = steady(Scenario::new(7, 1).misbehave(&[5, 6], Misbehaviour::BackInvalid), |_| {});
    play(
        change_each(simulation, 0..7, |_| edit_signals(|context| context.votes.backing.clear())),
        async |network| {
            within!(network, 20, !summary(network).slashed.is_empty());
            assert_punished(network, &[5, 6], OffenceKind::ForInvalid);
        },
    );
}
