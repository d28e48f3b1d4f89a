//! Peers that mislead a new node about the block to warp to.

use super::{
    forced_changes::submit,
    justifications::{padded, stored},
    key, mute_voter, simulation,
    sync::claims,
};
use crate::{
    support::{SLOT, play, within},
    voting::claims_the_first_round,
};
use baton::{
    Changes, Verdict,
    messages::{ChainMessage, SyncMessage, wire::WarpStep},
    primitives::BlockNumber,
    runtime::{AccountId, Call},
    sim::{DiskSnapshot, Network, Role},
    subsystems::sync::{Buses, ChainSync},
};
use std::sync::{Arc, Mutex};

const LIAR: usize = 3;
const PROVED: &str = "baton_warp_proved_block";
const TRIE_NODES: &str = "baton_warp_trie_nodes_total";

type Answer = Arc<Mutex<Option<WarpStep>>>;

fn claims_finality_at(height: BlockNumber) -> Changes {
    claims(move |status| status.finalized.number = height)
}

/// Answers with the given step while there is one.
fn answers(answer: &Answer) -> Changes {
    let answer = answer.clone();
    Changes::new().intercept(move |_| {
        let answer = answer.clone();
        move |message| match (message, answer.lock().unwrap().clone()) {
            (ChainMessage::WarpStepsRequest(incoming), Some(step)) => {
                incoming.respond(&vec![step]);
                Verdict::Drop
            }
            (message, _) => Verdict::Pass(message),
        }
    })
}

fn last_step(network: &Network) -> WarpStep {
    let block = network.finalized(0);
    WarpStep {
        header: network.header(0, block.hash).unwrap(),
        justification: stored(network, 0, block).unwrap(),
    }
}

fn newcomer(network: &Network, cut_off_from: &[usize]) -> usize {
    let node = network.add(Role::WarpFollower, Changes::new());
    cut_off_from.iter().for_each(|honest| network.cut(node, *honest));
    network.start(node);
    node
}

#[test]
fn a_false_claim_does_not_keep_a_new_node_warping_while_finality_trails() {
    let simulation = simulation(4, |it| it.finality_delay_blocks = 70);
    play(&simulation.change(LIAR, claims_finality_at(1_000_000)), async |network| {
        network.mark_faulty(LIAR);
        within!(network, 130, network.finalized(0).number >= 40);
        let node = newcomer(network, &[1, 2]);
        within!(network, 30, network.finalized(node).number >= 40);
        assert!(network.metric(node, TRIE_NODES, &[]) > 0.0);
    });
}

#[test]
fn the_first_peer_to_answer_does_not_send_a_new_node_to_an_old_block() {
    let answer = Answer::default();
    play(
        &simulation(4, |_| {}).change(LIAR, claims_finality_at(33).and(answers(&answer))),
        async |network| {
            network.mark_faulty(LIAR);
            within!(network, 40, network.finalized(0).number >= 20);
            *answer.lock().unwrap() = Some(last_step(network));
            network.run_slots(20).await;
            let between = network.finalized(0);
            network.run_slots(60).await;
            let node = newcomer(network, &[1, 2]);
            // The honest peer comes a little after the liar's answer.
            within!(network, 5, network.metric(node, "substrate_sub_libp2p_peers_count", &[]) >= 2.0);
            network.cut(node, 0);
            within!(network, 10, network.metric(node, PROVED, &[]) > 0.0);
            network.heal();
            within!(network, 40, network.finalized(node).number >= 100);
            assert!(network.header(node, between.hash).is_none(), "it executed the blocks after the liar's");
        },
    );
}

#[test]
fn a_padded_step_is_refused() {
    let answer = Answer::default();
    // Whoever is asked pads it, until the script says otherwise.
    let simulation = (0..4).fold(simulation(4, |_| {}), |it, node| it.change(node, answers(&answer)));
    play(&simulation, async |network| {
        within!(network, 60, network.finalized(0).number >= 40);
        let WarpStep { header, justification } = last_step(network);
        let bloated = padded(justification.clone(), 99, 1 << 20);
        *answer.lock().unwrap() = Some(WarpStep { header: header.clone(), justification: bloated });
        let node = newcomer(network, &[]);
        within!(network, 4, network.metric(node, "baton_network_bytes_total", &[("direction", "in")]) > 2e6);
        assert_eq!(network.metric(node, PROVED, &[]), 0.0);
        *answer.lock().unwrap() = Some(WarpStep { header, justification });
        within!(network, 20, network.finalized(node).number >= 40);
        assert!(network.metric(node, TRIE_NODES, &[]) > 0.0);
    });
}

#[test]
fn a_new_node_does_not_warp_past_the_announcement_of_a_change_that_is_still_delayed() {
    play(&simulation(4, |_| {}), async |network| {
        within!(network, 60, network.finalized(0).number >= 33);
        let force = Call::ForceGrandpaChange { delay: 20, last_finalized: network.finalized(0).number };
        submit(network, force.sign(&key(0), 0, network.chain().genesis)).await;
        network.run_slots(6).await;
        let node = newcomer(network, &[]);
        within!(network, 30, network.metric(0, "baton_grandpa_set_id", &[]) == 1.0);
        let enacted = network.best(0).number;
        within!(network, 40, network.finalized(node).number > enacted);
    });
}

#[test]
fn a_silent_claimant_does_not_hold_a_new_node_on_a_chain_with_no_finality() {
    let liar = claims_finality_at(1_000_000).intercept(|_| {
        |message| match message {
            ChainMessage::WarpStepsRequest(_) => Verdict::Delay(message, SLOT * 8),
            other => Verdict::Pass(other),
        }
    });
    let simulation = (0..LIAR).fold(simulation(4, |_| {}), |it, node| it.change(node, mute_voter()));
    play(&simulation.change(LIAR, liar), async |network| {
        network.mark_faulty(LIAR);
        network.run_slots(4).await;
        let node = newcomer(network, &[]);
        let is_paused = || network.metric(node, "substrate_sub_libp2p_is_major_syncing", &[]) > 0.0;
        network.run_slots(4).await;
        assert!(is_paused(), "the claim was not even tried");
        within!(network, 10, network.best(node) == network.best(0) && !is_paused());
    });
}

fn warps() -> Changes {
    Changes::new().replace::<SyncMessage, _>(|it| {
        let buses = Buses {
            network: it.sender(),
            chain: it.sender(),
            author: it.sender(),
            accountability: it.sender(),
        };
        ChainSync::new(SLOT, buses, it.edges()).with_warp()
    })
}

/// The block that it warps to is younger than its process and stands in for the set's base, but the set is older.
#[test]
fn a_validator_that_has_lost_its_disk_and_warps_casts_no_vote_in_its_sets_first_round() {
    play(
        &simulation(8, |it| it.epoch_slots = Some(20)).change(LIAR, claims_the_first_round()),
        async |network| {
            network.mark_faulty(LIAR);
            network.run_slots(4).await;
            let chill = Call::ForceChill { account: AccountId::development(7) };
            submit(network, chill.sign(&key(0), 0, network.chain().genesis)).await;
            within!(network, 80, network.metric(0, "baton_grandpa_set_id", &[]) == 1.0);
            network.run_slots(12).await;
            network.crash(0);
            network.disk(0).delete_signing_record();
            network.disk(0).restore(DiskSnapshot::default());
            network.set_changes(0, warps());
            (1..8).for_each(|node| network.cut(0, node));
            network.start(0);
            network.run_slots(8).await;
            network.heal();
            (1..8).filter(|node| *node != LIAR).for_each(|honest| network.cut(0, honest));
            within!(network, 20, network.finalized(0).number > 0);
            assert!(network.metric(0, TRIE_NODES, &[]) > 0.0);
            network.run_slots(6).await;
            assert_eq!(network.metric(0, "substrate_finality_grandpa_prevotes_total", &[]), 0.0);
            network.heal();
            within!(network, 30, network.metric(0, "substrate_finality_grandpa_prevotes_total", &[]) > 0.0);
        },
    );
}
