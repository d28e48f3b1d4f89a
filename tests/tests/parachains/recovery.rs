//! Missing data and local faults never make a candidate invalid; a bad encoding and endless code always do.

use crate::{faults::hang_on_recovery, support::*};
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::AvailabilityStoreMessage,
    primitives::{ChunkIndex, parachain::ErasureChunk},
    runtime::OffenceKind,
    sample_parachain::never_halting_code,
    sim::{Network, Scenario},
};

const RECOVERIES: &str = "polkadot_parachain_availability_recovery_recoveries_finished";
const VALIDATIONS: &str = "polkadot_parachain_validation_requests_total";

async fn assert_progress_without_dispute(network: &Network, most_slots: u64) {
    network.expect_progress(most_slots).await;
    assert_eq!(total(network, 0..network.nodes(), DISPUTES, &[]), 0.0);
    assert_eq!(total(network, 0..network.nodes(), CHECKS, &[("status", "invalid")]), 0.0);
}

#[test]
fn withheld_chunks_a_backers_hang_and_a_peer_serves_bad_proofs() {
    let bad_proofs = Changes::new().intercept(|_| {
        |message| match message {
            AvailabilityStoreMessage::ChunkRequest(incoming) => {
                let (chunk, proof) = (vec![7; 64].into(), vec![vec![7; 40].into()]);
                incoming.respond(&Some(ErasureChunk { chunk, index: ChunkIndex(2), proof }));
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    let hanging = Switch::new(true);
    let simulation = steady(Scenario::new(10, 1), |_| {}).change(2, bad_proofs);
    play(change_each(simulation, 0..2, |node| hang_on_recovery(node, &hanging)), async |network| {
        (0..3).for_each(|node| network.mark_faulty(node));
        assert_progress_without_dispute(network, 10).await;
        assert!(
            total(network, 3..10, "baton_network_peer_faults_total", &[("reason", "bad_chunk_proof")]) > 0.0
        );
        assert!(total(network, 3..10, RECOVERIES, &[("result", "success")]) >= 3.0);
        assert_eq!(total(network, 3..10, RECOVERIES, &[("result", "failure")]), 0.0);
    });
}

#[test]
fn withheld_chunks_b_too_few_for_ten_slots() {
    let hanging = Switch::new(true);
    let simulation = steady(Scenario::new(10, 1), without_forks);
    play(change_each(simulation, 0..10, |node| hang_on_recovery(node, &hanging)), async |network| {
        let block = next_inclusion(network).await.block;
        network.run_slots(10).await;
        assert!(total(network, 0..10, CHECKS, &[("status", "unavailable")]) >= 3.0);
        assert_eq!(total(network, 0..10, CHECKS, &[("status", "success")]), 0.0);
        assert!(network.finalized(0).number < block.number);
        hanging.set(false);
        assert_progress_without_dispute(network, 15).await;
    });
}

#[test]
fn withheld_chunks_c_no_valid_encoding() {
    play(
        steady(Scenario::new(10, 1).misbehave(&[8, 9], Misbehaviour::BadErasure), |_| {}),
        async |network| {
            within!(network, 20, !summary(network).slashed.is_empty());
            assert_punished(network, &[8, 9], OffenceKind::ForInvalid);
            for node in 0..8 {
                assert!(network.metric(node, RECOVERIES, &[("result", "invalid")]) > 0.0);
                assert!(network.metric(node, REVERTED, &[]) > 0.0);
            }
            assert_eq!(summary(network).paras[0].included, 0);
        },
    );
}

#[test]
fn local_fault_shut_down_mid_check() {
    play(steady(Scenario::new(4, 1), |_| {}), async |network| {
        network.set_validation_delay(3, SLOT);
        within!(network, 15, network.metric(3, RECOVERIES, &[("result", "success")]) > 0.0);
        assert_eq!(network.metric(3, CHECKS, &[]), 0.0);
        network.stop(3).await;
        network.set_validation_delay(3, SLOT / 100);
        network.start(3);
        within!(network, 10, network.metric(3, CHECKS, &[("status", "success")]) > 0.0);
        assert_progress_without_dispute(network, 10).await;
    });
}

#[test]
fn local_fault_twenty_times_slower() {
    play(steady(Scenario::new(4, 1), |_| {}), async |network| {
        // Without the other checker, every candidate waits for the slow one.
        network.stop(2).await;
        network.set_slowdown(3, 20);
        within!(network, 20, network.metric(3, CHECKS, &[("status", "success")]) >= 2.0);
        assert_progress_without_dispute(network, 10).await;
    });
}

/// The backers hang, so that the stored chunks are read.
#[test]
fn local_fault_flipped_byte_in_a_stored_chunk() {
    let hanging = Switch::new(true);
    let mut scenario = Scenario::new(7, 1);
    // All who are no backers check, so node 3 reads its chunk even if nobody asks for it.
    scenario.needed_approvals = Some(4);
    let simulation = steady(scenario, without_forks);
    play(change_each(simulation, 0..3, |node| hang_on_recovery(node, &hanging)), async |network| {
        within!(
            network,
            10,
            network.metric(3, "polkadot_parachain_received_availability_chunks_total", &[]) > 0.0
        );
        let is_chunk = |name: &str| !name.starts_with("state-") && !name.starts_with("body-");
        assert_eq!(network.disk(3).corrupt_blobs(is_chunk), 1);
        within!(network, 4, network.metric(3, "baton_availability_damaged_blobs_total", &[]) > 0.0);
        assert_progress_without_dispute(network, 10).await;
    });
}

#[test]
fn local_fault_a_candidate_that_never_halts_is_rejected_by_all() {
    let simulation = steady(Scenario::new(4, 1).misbehave(&[3], Misbehaviour::BackInvalid), |genesis| {
        without_forks(genesis);
        genesis.seat_together(&[3]).unwrap();
        genesis.paras[0].code = never_halting_code().0;
    });
    play(simulation, async |network| {
        network.set_slowdown(2, 20);
        within!(network, 20, !summary(network).slashed.is_empty());
        assert_punished(network, &[3], OffenceKind::ForInvalid);
        for node in 0..3 {
            let invalid = network.metric(node, VALIDATIONS, &[("validity", "invalid")]);
            assert!(invalid > 0.0 && invalid == network.metric(node, VALIDATIONS, &[]));
        }
    });
}
