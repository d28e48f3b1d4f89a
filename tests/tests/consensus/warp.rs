//! A new node that verifies the changes of voter set and fetches a recent state.

use crate::support::{change_each, count, play, summary, within};
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{ChainMessage, wire::WarpStep},
    primitives::{Bytes, grandpa::SetId},
    sim::{self, Network, Role, Scenario, Simulation},
    store::Blocks,
};
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// Validator 4 is slashed and leaves, so there is a change of voter set to verify.
fn with_a_set_change(paras: usize) -> Simulation {
    let mut scenario = Scenario::new(5, paras).misbehave(&[4], Misbehaviour::EquivocateVotes);
    scenario.epoch_slots = Some(10);
    sim::simulation(scenario).unwrap()
}

async fn warp_a_newcomer(network: &Network) -> usize {
    within!(network, 80, network.finalized(0).number >= 40 && count(network, 0, "baton_grandpa_set_id") > 0);
    let newcomer = network.add(Role::WarpFollower, Changes::new());
    network.start(newcomer);
    within!(network, 100, network.finalized(newcomer).number >= 40);
    let blocks = Blocks::new(&network.disk(newcomer).open());
    assert_eq!(blocks.final_hash(5).unwrap(), None, "it synced block by block");
    assert!(count(network, newcomer, "baton_warp_trie_nodes_total") > 10);
    network.crash(newcomer);
    network.start(newcomer);
    // Into the next epochs, which it has from the state and from headers.
    let goal = network.best(0).number + 22;
    within!(network, 100, network.finalized(newcomer).number >= goal);
    let block = network.finalized(newcomer);
    assert_eq!(summary(network, newcomer, block), summary(network, 0, block));
    newcomer
}

#[test]
fn a_new_node_warps_across_a_set_change_and_carries_on() {
    play(&with_a_set_change(1), async |network| {
        warp_a_newcomer(network).await;
    });
}

#[test]
fn warp_sync_survives_peers_that_lie_or_stall() {
    let asked = Arc::new(AtomicUsize::new(0));
    let counter = asked.clone();
    // Whoever is asked, the first answers of each kind are false or never come.
    let unreliable = Changes::new().intercept(move |wiring| {
        let (asked, blocks, mut stalled) = (counter.clone(), Blocks::new(&wiring.edges().disk), Vec::new());
        move |message| {
            if !matches!(message, ChainMessage::WarpStepsRequest(_) | ChainMessage::TrieNodesRequest(_)) {
                return Verdict::Pass(message);
            }
            match (asked.fetch_add(1, Relaxed), message) {
                (0, ChainMessage::WarpStepsRequest(incoming)) => {
                    let justification = blocks
                        .justification(&blocks.last_justified(SetId(0)).unwrap().unwrap().hash)
                        .unwrap()
                        .unwrap();
                    let mut header = blocks.header(&justification.target.hash).unwrap().unwrap();
                    header.state_root.0[0] ^= 1;
                    incoming.respond(&vec![WarpStep { header, justification }]);
                }
                (1 | 4, message) => stalled.push(message),
                (3, ChainMessage::TrieNodesRequest(incoming)) => {
                    incoming.respond(&vec![Bytes::from_static(b"a lie")])
                }
                (_, message) => return Verdict::Pass(message),
            }
            Verdict::Drop
        }
    });
    play(&change_each(with_a_set_change(0), 0..5, &unreliable), async |network| {
        within!(network, 80, network.finalized(0).number >= 40);
        (0..5).for_each(|node| network.mark_faulty(node));
        let newcomer = warp_a_newcomer(network).await;
        assert!(asked.load(Relaxed) > 5 && network.is_running(newcomer));
    });
}
