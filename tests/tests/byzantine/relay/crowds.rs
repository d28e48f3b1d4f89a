//! Crowds of strangers around a node that knows its honest peers only as guests.

use super::{
    ancestry, builds_on, current_slot, push, simulation,
    sync::{add_guest, claims},
};
use crate::support::{SLOT, play, within};
use baton::{
    Changes, Verdict,
    messages::{ChainMessage, wire::MAX_BLOCKS_PER_RESPONSE},
    primitives::{BlockId, Hash, authoring::Authoring},
    sim::{Network, Role},
    store::Blocks,
};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

const VICTIM: usize = 2;
const AUTHORS: [usize; 3] = [0, 1, 3];

fn claims_a_long_chain_and_never_answers() -> Changes {
    claims(|status| status.best = BlockId { hash: Hash([7; 32]), number: 1_000_000 }).intercept(|_| {
        |message| match message {
            ChainMessage::BlocksRequest(_) => Verdict::Delay(message, SLOT * 4),
            ChainMessage::Import { .. } => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    })
}

/// Just under a sixth of a slot away, in each direction.
fn distant(is_asked: &Arc<AtomicBool>) -> Changes {
    let is_asked = is_asked.clone();
    Changes::new().intercept(move |_| {
        let is_asked = is_asked.clone();
        move |message| match message {
            ChainMessage::BlocksRequest(_) => {
                is_asked.store(true, Relaxed);
                Verdict::Delay(message, SLOT / 3 - SLOT / 100)
            }
            other => Verdict::Pass(other),
        }
    })
}

/// Pushes the batch that the victim has just asked for, so that the honest answer brings nothing new.
async fn forestall(network: &Network, thief: usize) {
    let blocks = Blocks::new(&network.disk(0).open());
    let chain = ancestry(network, 0, network.best(0));
    let lacked = chain.iter().rev().skip(network.best(VICTIM).number as usize + 1);
    for header in lacked.take(MAX_BLOCKS_PER_RESPONSE) {
        let block = Arc::new(blocks.block(&header.hash()).unwrap().unwrap());
        while network.best(VICTIM).number < header.number {
            assert!(push(network, thief, VICTIM, block.clone()));
            tokio::time::sleep(SLOT / 3000).await;
        }
    }
}

#[test]
fn strangers_that_forestall_each_honest_batch_do_not_keep_a_node_behind() {
    const STRANGERS: usize = 90;
    let idle = Changes::new().intercept(|wiring| {
        wiring.edges().record.halt("a fork of its own would only blur how far behind it is");
        Verdict::<ChainMessage>::Pass
    });
    // No vote or justification names a block here, so only downloads bring the chain.
    let simulation = simulation(4, |it| {
        (it.authoring, it.grandpa) = (Authoring::Aura, false);
        (it.links.latency_ms, it.links.jitter_ms) = (1, 0);
    });
    play(&simulation.change(VICTIM, idle), async |network| {
        AUTHORS.into_iter().for_each(|author| network.cut(VICTIM, author));
        network.crash(VICTIM);
        let is_asked = Arc::new(AtomicBool::new(false));
        let guest = network.add(Role::Follower, distant(&is_asked));
        network.start(guest);
        network.run_slots(200).await;
        network.crash(guest);
        network.start(VICTIM);
        let strangers: Vec<_> =
            (0..STRANGERS).map(|_| add_guest(network, claims_a_long_chain_and_never_answers())).collect();
        for &stranger in &strangers {
            AUTHORS.into_iter().for_each(|author| network.cut(stranger, author));
        }
        network.run_slots(2).await;
        network.start(guest);
        is_asked.store(false, Relaxed);
        // The line comes round in about 100 slots.
        let (tip, end) = (network.best(0), current_slot(network).0 + 180);
        while current_slot(network).0 < end && network.best(VICTIM).number < network.best(0).number {
            if is_asked.swap(false, Relaxed) {
                forestall(network, strangers[0]).await;
            }
            tokio::time::sleep(SLOT / 200).await;
        }
        assert!(builds_on(network, VICTIM, tip), "it is at {} of {}", network.best(VICTIM), network.best(0));
    });
}

/// The first three nodes are the bootnodes, and only the first is an authority.
#[test]
fn a_bootnode_does_not_wait_behind_strangers() {
    const BOOTNODE: usize = 1;
    play(&simulation(1, |it| (it.authoring, it.grandpa) = (Authoring::Aura, false)), async |network| {
        assert_eq!([(); 2].map(|()| network.add(Role::Follower, Changes::new())), [BOOTNODE, VICTIM]);
        network.cut(VICTIM, 0);
        network.start(BOOTNODE);
        network.run_slots(20).await;
        network.crash(BOOTNODE);
        network.start(VICTIM);
        for _ in 0..40 {
            network.cut(add_guest(network, claims_a_long_chain_and_never_answers()), 0);
        }
        network.run_slots(2).await;
        network.start(BOOTNODE);
        let tip = network.best(0);
        within!(network, 4, builds_on(network, VICTIM, tip));
    });
}
