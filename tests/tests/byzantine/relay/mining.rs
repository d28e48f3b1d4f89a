//! Forks of almost no work, on a mined chain without GRANDPA.

use super::{build, builds_on, current_slot, import, plant, simulation};
use crate::support::{SLOT, play, within};
use baton::{
    Changes,
    messages::{BlockOrigin, ChainMessage, ImportError},
    primitives::{
        Block, Header, Slot, Timestamp,
        authoring::Authoring,
        pow::{self, Difficulty},
    },
    sim::{Network, Role, Simulation},
};
use std::sync::Arc;

/// More than the simulator's depth of settling.
const FORK_BLOCKS: u64 = 60;
const GAP_SLOTS: u64 = 6;

fn mined() -> Simulation {
    simulation(4, |it| (it.authoring, it.grandpa) = (Authoring::Pow, false))
}

async fn mine(
    network: &Network,
    node: usize,
    (parent, difficulty): (Header, Difficulty),
    time: Timestamp,
) -> Arc<Block> {
    let mut block = build(network, node, parent, (pow::pre_digest(time), time), Vec::new()).await;
    let hash = block.header.hash();
    pow::seal(
        &mut block.header,
        (0..).find(|nonce| difficulty.is_met(&pow::Blake2b, &hash, *nonce)).unwrap(),
    );
    Arc::new(block)
}

async fn tip(network: &Network, node: usize) -> (Header, Difficulty) {
    let base = |reply| ChainMessage::AuthoringBase { slot: Slot(u64::MAX), reply };
    let base = network.wiring(node).unwrap().sender().ask(SLOT, base).await.unwrap();
    (base.parent, base.work.unwrap().difficulty)
}

/// A node on its own, with a fork from genesis whose timestamps are so far apart that its difficulty has gone.
async fn cheap_miner(network: &Network) -> (usize, Vec<Arc<Block>>) {
    let miner = network.add(Role::Follower, Changes::new());
    network.mark_faulty(miner);
    network.partition(&[miner], false);
    network.start(miner);
    let (first, mut fork) = (current_slot(network).0 - (FORK_BLOCKS + 1) * GAP_SLOTS, Vec::new());
    for slot in (0..FORK_BLOCKS).map(|block| Slot(first + block * GAP_SLOTS)) {
        fork.push(mine(network, miner, tip(network, miner).await, slot.start(SLOT)).await);
        plant(network, miner, fork.last().unwrap()).await;
    }
    assert_eq!(tip(network, miner).await.1, Difficulty(1));
    (miner, fork)
}

#[test]
fn a_new_node_does_not_settle_on_a_long_fork_of_almost_no_work() {
    play(&mined(), async |network| {
        let (miner, fork) = cheap_miner(network).await;
        let newcomer = network.add(Role::Follower, Changes::new());
        network.partition(&[newcomer], false);
        network.start(newcomer);
        for block in &fork {
            import(network, newcomer, block, BlockOrigin::Announced).await.unwrap();
        }
        network.crash(miner);
        network.run_slots(40).await;
        assert_eq!(
            (network.best(newcomer).number, network.finalized(newcomer).number),
            (FORK_BLOCKS as u32, 0)
        );
        network.heal();
        within!(network, 100, network.finalized(newcomer).number > 0);
        assert!(builds_on(network, 0, network.finalized(newcomer)));
    });
}

#[test]
fn blocks_of_almost_no_work_are_stored_three_to_a_slot() {
    play(&mined(), async |network| {
        let (miner, fork) = cheap_miner(network).await;
        let (cheap, time) = (tip(network, miner).await, Slot(current_slot(network).0 - 1).start(SLOT));
        within!(network, 40, network.best(0).number >= 8);
        for block in &fork {
            import(network, 0, block, BlockOrigin::Announced).await.unwrap();
        }
        let mut outcomes = Vec::new();
        for variant in 0..20 {
            let sibling = mine(network, miner, cheap.clone(), Timestamp(time.0 + variant)).await;
            outcomes.push(import(network, 0, &sibling, BlockOrigin::Announced).await);
        }
        assert_eq!(outcomes[..3], [Ok(()), Ok(()), Ok(())]);
        assert!(outcomes[3..].iter().all(|it| *it == Err(ImportError::TooManyEquivocations)));
    });
}
