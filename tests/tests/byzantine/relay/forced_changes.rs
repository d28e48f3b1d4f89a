//! Governance ends a stall with a forced change of voters, and a validator replays its calls on a side fork.

use super::{ancestry, current_slot, forge, import, key, plant, push, simulation};
use crate::support::{SLOT, epochs, keystore, play, within};
use baton::{
    Changes,
    messages::{BlockOrigin, ChainMessage, PoolMessage},
    primitives::{Block, Extrinsic, Header, Slot, babe::PreDigest},
    runtime::{AccountId, Call},
    sim::{Network, Role},
    store::Blocks,
};
use std::{sync::Arc, time::Duration};

const FAULTY: usize = 3;
const DELAY_BLOCKS: u32 = 4;

pub(super) async fn submit(network: &Network, transaction: Extrinsic) {
    let pool = network.wiring(0).unwrap().sender();
    pool.ask(SLOT, |reply| PoolMessage::Submit { transaction, reply }).await.unwrap().unwrap();
}

/// A block in each past slot of the faulty validator after `from`. It holds back all calls but the first until that has
/// taken effect, so it forces a set of six, in which finality cannot go on. No slot is signed twice.
async fn side_fork(
    network: &Network,
    mut parent: Header,
    from: Slot,
    calls: &[Extrinsic],
) -> Vec<Arc<Block>> {
    let keystore = keystore(FAULTY);
    let (mut fork, mut enacted_at) = (Vec::new(), None);
    for slot in (from.0..current_slot(network).0).map(Slot) {
        let [current, next] = epochs(network, FAULTY, parent.hash());
        let has_shrunk = current.authorities.len() == 6;
        let epoch = if slot < current.end_slot() { current } else { next.skipped_to(slot) };
        let Some((claim, _)) = epoch.claim(slot, &keystore) else { continue };
        let transactions = match enacted_at {
            _ if fork.is_empty() => &calls[..1],
            None if has_shrunk => {
                enacted_at = Some(parent.number + 1 + DELAY_BLOCKS);
                &calls[1..]
            }
            _ => &[],
        };
        let block = forge(network, (FAULTY, FAULTY), parent, (&claim, 0), transactions.to_vec()).await;
        plant(network, FAULTY, &block).await;
        parent = block.header.clone();
        fork.push(block);
        if enacted_at == Some(parent.number) {
            return fork;
        }
    }
    panic!("the side fork is too short");
}

#[test]
fn the_best_chains_forced_change_counts_even_on_a_node_that_saw_a_side_fork_first() {
    play(&simulation(7, |it| it.epoch_slots = Some(10)), async |network| {
        let set_id = |node| network.metric(node, "baton_grandpa_set_id", &[]);
        network.mark_faulty(FAULTY);
        network.run_slots(8).await;
        (4..7).for_each(|node| network.crash(node));
        network.wiring(FAULTY).unwrap().edges().record.halt("the script signs for this node");
        network.run_slots(2).await;
        let (finalized, from) = (network.finalized(0), current_slot(network));
        let chills = (4..7).map(|gone| Call::ForceChill { account: AccountId::development(gone) });
        let force = Call::ForceGrandpaChange { delay: DELAY_BLOCKS, last_finalized: finalized.number };
        let sign = |(call, nonce): (Call, _)| call.sign(&key(0), nonce, network.chain().genesis);
        let calls: Vec<_> = chills.chain([force]).zip(0..).map(sign).collect();
        for call in &calls[..3] {
            submit(network, call.clone()).await;
        }
        network.run_slots(130).await;
        submit(network, calls[3].clone()).await;

        let fork = side_fork(network, network.header(0, finalized.hash).unwrap(), from, &calls).await;
        let misled = network.add(Role::Follower, Changes::new());
        network.partition(&[misled], false);
        network.start(misled);
        let stored = Blocks::new(&network.disk(0).open());
        let shared = ancestry(network, 0, finalized).into_iter().rev().skip(1);
        let shared = shared.map(|header| Arc::new(stored.block(&header.hash()).unwrap().unwrap()));
        for block in shared.chain(fork.iter().cloned()) {
            import(network, misled, &block, BlockOrigin::Announced).await.unwrap();
        }
        assert!(set_id(misled) > 0.0, "the side fork forces no change");
        for block in &fork {
            assert!((0..3).all(|node| push(network, FAULTY, node, block.clone())));
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        let tip = fork.last().unwrap().header.hash();
        assert!((0..3).all(|node| network.header(node, tip).is_some() && set_id(node) == 0.0));

        network.heal();
        within!(network, 40, network.finalized(0).number > finalized.number);
        network.expect_progress(20).await;
    });
}

/// The voters cannot sign in the old set again, so `docs/security.md` names a further change as the way out.
#[test]
fn voters_that_have_signed_under_an_undone_change_go_on_after_the_next() {
    play(&simulation(4, |_| {}), async |network| {
        let set_id = |node| network.metric(node, "baton_grandpa_set_id", &[]);
        network.run_slots(6).await;
        (2..4).for_each(|node| network.crash(node));
        network.run_slots(3).await;
        let finalized = network.finalized(0);
        let force = |delay| Call::ForceGrandpaChange { delay, last_finalized: finalized.number };
        let claim = PreDigest::of(&network.header(0, network.best(0).hash).unwrap()).unwrap();
        let keystore = keystore(FAULTY);
        let [epoch, _] = epochs(network, 0, finalized.hash);
        let own = |(claim, _): &(PreDigest, _)| !claim.is_primary();
        let (claim, _) =
            (claim.slot().0 + 1..).find_map(|it| epoch.claim(Slot(it), &keystore).filter(own)).unwrap();
        within!(network, 100, current_slot(network) >= claim.slot());
        let is_earlier = |header: &Header| PreDigest::of(header).unwrap().slot() < claim.slot();
        let parent = ancestry(network, 0, network.best(0)).into_iter().find(is_earlier).unwrap();
        let call = force(0).sign(&key(0), 0, network.chain().genesis);
        let block = forge(network, (0, FAULTY), parent, (&claim, 0), vec![call]).await;
        for node in 0..2 {
            import(network, node, &block, BlockOrigin::Announced).await.unwrap();
        }
        network.run_slots(2).await;
        assert_eq!([0, 1].map(set_id), [1.0; 2]);
        for node in 0..2 {
            network.wiring(node).unwrap().sender().send(ChainMessage::Revert(vec![block.header.hash()]));
        }
        within!(network, 100, set_id(0) == 0.0 && set_id(1) == 0.0);
        (2..4).for_each(|node| network.start(node));
        network.run_slots(20).await;
        assert_eq!(network.finalized(0), finalized);
        submit(network, force(4).sign(&key(0), 0, network.chain().genesis)).await;
        network.expect_progress(40).await;
    });
}
