//! While the honest validators are down, a faulty one builds a block in each epoch. Its fork is many sessions ahead,
//! and loses.

use super::*;
use crate::{
    relay::{current_slot, forge, plant, push},
    support::{self, keystore, play, within},
};
use baton::{
    Changes, Verdict,
    messages::{AvailabilityStoreMessage, ChainMessage, GrandpaMessage},
    primitives::{
        CoreIndex, Header, Slot,
        babe::PreDigest,
        parachain::{AvailableData, CandidateDescriptor, Pov, ValidKind},
    },
    store::Duty,
};
use std::time::Duration;

const FAULTY: usize = 3;
const EPOCH_SLOTS: u64 = 10;

fn with_short_sessions() -> Simulation {
    steady(Scenario::new(4, 1), |genesis| {
        genesis.epoch_length_slots = EPOCH_SLOTS;
        genesis.babe_c = (1, 4);
        genesis.configuration.dispute_period_sessions = 2;
    })
}

fn is_primary(claim: &PreDigest) -> bool {
    matches!(claim, PreDigest::Primary { .. })
}

/// The honest come back, and are shown a fork without weight. Returns its last session. Finality waits for node 2.
async fn show_fork_after_outage(network: &Network, epochs: u64) -> SessionIndex {
    network.mark_faulty(FAULTY);
    network.run_slots(4).await;
    network.wiring(FAULTY).unwrap().edges().record.halt("the script signs for this node");
    network.run_slots(2).await;
    let from = current_slot(network).0 + 1;
    (0..3).for_each(|node| network.crash(node));
    network.run_slots(epochs * EPOCH_SLOTS).await;
    let abstains = Changes::new()
        .intercept::<GrandpaMessage, _>(|_| |_| Verdict::Drop)
        .intercept_from::<GrandpaMessage, NetworkMessage, _>(|_| |_| Verdict::Drop);
    network.set_changes(2, abstains);
    (0..3).for_each(|node| network.start(node));
    let is_heavy = |head: Header| PreDigest::of(&head).is_ok_and(|it| is_primary(&it) && it.slot().0 > from);
    within!(network, 60, is_heavy(network.header(0, network.best(0).hash).unwrap()));
    network.run_slots(1).await;

    let keystore = keystore(FAULTY);
    let mut parent = network.header(0, network.finalized(0).hash).unwrap();
    let mut slots = from..current_slot(network).0;
    while let Some(slot) = slots.next().map(Slot) {
        let [current, next] = support::epochs(network, FAULTY, parent.hash());
        let epoch = if slot < current.end_slot() { current } else { next.skipped_to(slot) };
        let Some((claim, _)) = epoch.claim(slot, &keystore).filter(|(it, _)| !is_primary(it)) else {
            continue;
        };
        let block = forge(network, (FAULTY, FAULTY), parent, (&claim, 0), Vec::new()).await;
        plant(network, FAULTY, &block).await;
        assert!((0..3).all(|node| push(network, FAULTY, node, block.clone())));
        tokio::time::sleep(Duration::from_millis(100)).await;
        parent = block.header.clone();
        slots.start = epoch.end_slot().0;
    }
    network.run_slots(1).await;
    let (runtime, at) = (network.wiring(0).unwrap().sender(), parent.hash());
    let tip = runtime.ask(SLOT, |reply| RuntimeApiMessage::Context { at, reply }).await.unwrap().unwrap();
    assert!(tip.session.index.0 > context(network).await.session.index.0 + 8);
    tip.session.index
}

async fn expect_slash_for_a_false_dispute(network: &Network) {
    for _ in 0..40 {
        network.run_slots(1).await;
        let mut context = context(network).await;
        if let Some(placed) = context.included.pop() {
            let valid = (FAULTY, DisputeStatement::explicit(true));
            let dispute = dispute_in(context.own_session.index, placed.receipt, valid, FAULTY);
            assert!(send(network, FAULTY, 0, &dispute).await.unwrap());
            within!(network, 4 * EPOCH_SLOTS, network.slashed() == [FAULTY]);
            return;
        }
    }
    panic!("no candidate was included");
}

#[test]
fn a_lost_fork_with_later_sessions_keeps_no_dispute_off_the_chain() {
    play(&with_short_sessions(), async |network| {
        show_fork_after_outage(network, 16).await;
        let stalled = network.finalized(0).number;
        network.stop(2).await;
        network.set_changes(2, Changes::new());
        network.start(2);
        within!(network, 20, network.finalized(0).number > stalled);
        expect_slash_for_a_false_dispute(network).await;
    });
}

/// The honest nodes go down between their precommits and finality. When they are back, a justification discards the fork
/// before their runtimes have described it again.
#[test]
fn a_restart_as_such_a_fork_is_discarded_keeps_no_dispute_off_the_chain() {
    play(&with_short_sessions(), async |network| {
        show_fork_after_outage(network, 16).await;
        let stalled = network.finalized(0).number;
        for node in 0..3 {
            network.stop(node).await;
            let never_finalizes = Changes::new().intercept(|_| {
                |message| match message {
                    ChainMessage::Finalize { .. } | ChainMessage::ImportJustification { .. } => Verdict::Drop,
                    other => Verdict::Pass(other),
                }
            });
            network.set_changes(node, never_finalizes);
            network.start(node);
        }
        within!(network, 30, network.finalized(FAULTY).number > stalled);
        for node in 0..3 {
            network.crash(node);
            network.set_changes(node, Changes::new());
        }
        network.run_slots(1).await;
        for node in 0..3 {
            network.set_slowdown(node, 200);
            network.start(node);
        }
        network.run_slots(4).await;
        (0..3).for_each(|node| network.set_slowdown(node, 1));
        network.run_slots(8).await;
        expect_slash_for_a_false_dispute(network).await;
    });
}

#[test]
fn votes_in_the_sessions_of_a_lost_fork_do_not_lock_the_signing_record() {
    play(&with_short_sessions(), async |network| {
        let last = show_fork_after_outage(network, 56).await;
        let (session, earlier) = (context(network).await.session, SessionIndex(last.0 - 33));
        assert!(earlier > session.index);

        let (runtime, relay_parent) = (network.wiring(0).unwrap().sender(), network.best(0).hash);
        let inputs = |reply| RuntimeApiMessage::ValidationInputs { relay_parent, para: PARA, reply };
        let (validation_data, code) = runtime.ask(SLOT, inputs).await.unwrap().unwrap().unwrap();
        let data = AvailableData { pov: Pov(vec![1].into()), validation_data };
        let descriptor = CandidateDescriptor {
            pov_hash: data.pov.hash(),
            persisted_validation_data_hash: data.validation_data.hash(),
            erasure_root: network.chain().coder.root(4, &data).unwrap(),
            validation_code_hash: code,
            ..Default::default()
        };
        let invalid = CandidateReceipt { descriptor, ..Default::default() };
        let (receipt, index, core) = (Box::new(invalid.clone()), session.index, CoreIndex(0));
        let keep = |reply| AvailabilityStoreMessage::StoreData { receipt, session, core, data, reply };
        network.wiring(FAULTY).unwrap().sender().ask(SLOT, keep).await.unwrap().unwrap();
        // Or the first dispute would disable the accuser. In a larger set, another would make the second accusation.
        (1..3).for_each(|node| network.crash(node));
        for session in [earlier, last] {
            let seconded = DisputeStatement::Valid(ValidKind::BackingSeconded(relay_parent));
            let accusation = dispute_in(session, invalid.clone(), (FAULTY, seconded), FAULTY);
            assert!(send(network, FAULTY, 0, &accusation).await.unwrap());
            network.run_slots(1).await;
        }
        assert!(network.metric(0, PARTICIPATIONS, &[]) >= 2.0);

        let duty = Duty::Dispute { session: index, candidate: Default::default() };
        assert_eq!(
            network.wiring(0).unwrap().edges().record.authorize(key(0).public().0, duty, &[0]),
            Ok(())
        );
    });
}
