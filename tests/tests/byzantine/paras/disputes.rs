//! False disputes of valid candidates.

use super::*;
use crate::support::{play, within};
use baton::{
    Changes, Verdict,
    messages::{
        ApprovalMessage, ChainMessage, DisputeMessage, Purpose, ValidationMessage, Validity, wire::Request,
    },
    primitives::Slot,
};
use std::time::Duration;

fn staged(receipt: CandidateReceipt, accomplice: usize, accuser: usize) -> SendDispute {
    dispute(receipt, (accomplice, DisputeStatement::explicit(true)), accuser)
}

/// Of 10 validators, 9 votes against each waiting candidate and 8 for it, so late that only their votes make the block.
pub(super) async fn dispute_each_waiting_candidate(network: &Network, slots: usize) {
    [8, 9].into_iter().for_each(|node| network.mark_faulty(node));
    (0..10).for_each(|node| network.set_validation_delay(node, Duration::from_millis(500)));
    for _ in 0..slots {
        tokio::time::sleep(SLOT - Duration::from_millis(300)).await;
        let (context, wiring) = (context(network).await, network.wiring(0).unwrap());
        let slot = Slot::at(wiring.edges().clock.now(), SLOT).next();
        let base =
            wiring.sender().ask(SLOT, |reply| ChainMessage::AuthoringBase { slot, reply }).await.unwrap();
        // Before a slot that stays empty, the honest would have time to conclude.
        if base.epoch.secondary_author(slot) != Some(9) {
            for placed in context.backed {
                let dispute = staged(placed.receipt, 8, 9);
                (0..10).for_each(|to| drop(send(network, if to == 9 { 8 } else { 9 }, to, &dispute)));
            }
        }
        network.run_slots(1).await;
    }
}

#[test]
fn false_disputes_of_every_waiting_candidate_halt_no_para_and_cost_their_authors() {
    play(&steady(Scenario::new(10, 2), |_| {}), async |network| {
        let account = |validator| {
            let state = network.state(0, network.finalized(0).hash).unwrap();
            query::account(&state, &AccountId::development(validator)).unwrap()
        };
        network.run_slots(6).await;
        let (before, funds) = (summary(network), account(9));
        dispute_each_waiting_candidate(network, 20).await;

        let after = summary(network);
        let blocks = u64::from(after.block - before.block);
        assert!(blocks >= 12 && after.disputes.valid >= blocks, "{blocks} blocks, {:?}", after.disputes);
        for (before, after) in before.paras.iter().zip(&after.paras) {
            assert_eq!(after.included - before.included, blocks);
        }
        assert_eq!(slashes(network), [(AccountId::development(9), OffenceKind::AgainstValid); 5]);
        let (lost, earned) = (funds.bonded - account(9).bonded, account(8).balance - funds.balance);
        assert!(account(9).balance == funds.balance && lost > funds.bonded / 11 && earned <= 5000);
    });
}

/// Runs until node 0's best block includes a candidate, and returns that.
async fn next_included(network: &Network) -> CandidateReceipt {
    within!(network, 15, included(network)[0] > 0);
    let before = network.best(0);
    within!(network, 2, network.best(0) != before);
    context(network).await.included.remove(0).receipt
}

/// Approvals come late, so that finality has not passed a block when its candidate is disputed.
fn slow_checks(network: &Network) {
    (0..7).for_each(|node| network.set_validation_delay(node, SLOT / 3));
}

fn without_approval_votes() -> Changes {
    Changes::new().intercept(|_| {
        |message| match message {
            ApprovalMessage::Votes { .. } => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    })
}

#[test]
fn a_dispute_shown_only_to_a_node_that_cannot_check_it_is_concluded_by_the_others() {
    let cannot_check = without_approval_votes().intercept(|_| {
        |message| match message {
            ValidationMessage::Validate { purpose: Purpose::Dispute, reply, .. } => {
                reply.send(Validity::CouldNotCheck("the worker died".into()));
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    play(&steady(Scenario::new(7, 1), |_| {}).change(3, cannot_check), async |network| {
        network.mark_faulty(6);
        slow_checks(network);
        let receipt = next_included(network).await;
        assert!(send(network, 6, 3, &staged(receipt, 6, 6)).await.unwrap());
        within!(network, 3, network.metric(3, "polkadot_parachain_candidate_dispute_concluded", &[]) == 1.0);
        assert!(network.metric(3, PARTICIPATIONS, &[]) > 0.0);
        within!(network, 8, network.slashed() == [6]);
    });
}

/// No vote gets from one honest validator to another, which stands for any reason why a dispute stays open.
#[test]
fn a_dispute_that_never_concludes_holds_finality_for_32_slots() {
    let mute = || {
        let unsent = without_approval_votes().intercept_from::<DisputeMessage, NetworkMessage, _>(|_| {
            |message| match message {
                NetworkMessage::Request { request: Request::Dispute(_), .. } => Verdict::Drop,
                other => Verdict::Pass(other),
            }
        });
        unsent.intercept(|_| {
            |message| match message {
                DisputeMessage::VotesForBlock { reply, .. } => {
                    reply.send(Vec::new());
                    Verdict::Drop
                }
                other => Verdict::Pass(other),
            }
        })
    };
    let simulation = (0..7).fold(steady(Scenario::new(7, 1), |_| {}), |it, node| it.change(node, mute()));
    play(&simulation, async |network| {
        network.mark_faulty(6);
        slow_checks(network);
        let receipt = next_included(network).await;
        let (block, dispute) = (network.best(0).number, staged(receipt, 0, 6));
        (0..6).for_each(|to| drop(send(network, 6, to, &dispute)));
        network.run_slots(31).await;
        assert_eq!(network.finalized(0).number, block - 1);
        within!(network, 3, network.finalized(0).number > block);
        assert_eq!(total(network, 0..6, "polkadot_parachain_candidate_dispute_concluded"), 0.0);
    });
}

/// A few checkers approve the candidate, and then nobody can execute it for the dispute. Its backers alone would vote
/// for it after 32 slots.
#[test]
fn finality_goes_around_an_approved_candidate_whose_dispute_nobody_can_judge() {
    let cannot_judge = without_approval_votes().intercept(|_| {
        |message| match message {
            ValidationMessage::Validate { purpose: Purpose::Dispute, reply, .. } => {
                reply.send(Validity::CouldNotCheck("the worker died".into()));
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    let simulation = steady(Scenario::new(7, 1), |_| {});
    play(&(0..7).fold(simulation, |it, node| it.change(node, cannot_judge.clone())), async |network| {
        network.mark_faulty(6);
        slow_checks(network);
        let receipt = next_included(network).await;
        let (block, dispute) = (network.best(0), staged(receipt, 6, 6));
        (0..7).for_each(|to| drop(send(network, if to == 6 { 5 } else { 6 }, to, &dispute)));
        network.run_slots(47).await;
        assert_eq!(network.finalized(0).number, block.number - 1);
        let before = included(network)[0];
        within!(network, 25, included(network)[0] > before + 2);
        let parent = |hash: &_| Some(network.header(0, *hash)?.parent_hash);
        assert!(std::iter::successors(Some(network.finalized(0).hash), parent).all(|it| it != block.hash));
    });
}
