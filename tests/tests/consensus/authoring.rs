//! BABE when time goes wrong.

use crate::support::{
    AUTHORED, SLOT, SLOT_MS, chain, count, play, slot_of, summary, warnings, with_epochs, within,
};
use baton::{
    Changes,
    messages::ChainMessage,
    primitives::{Slot, babe},
    sim::{Network, Role},
};

/// The slot by a node's own clock.
fn local_slot(network: &Network, node: usize) -> Slot {
    Slot::at(network.wiring(node).unwrap().edges().clock.now(), SLOT)
}

#[test]
fn skipped_epochs() {
    const EPOCH: u64 = 8;
    play(&with_epochs(4, 1, EPOCH), async |network| {
        within!(network, 5 * EPOCH, summary(network, 0, network.finalized(0)).session.0 == 3);
        let before = chain(network, 0, network.finalized(0));
        let epoch_of = |slot: Slot| (slot.0 - slot_of(&before[0]).0) / EPOCH;
        let mut logs = before.iter().rev().flat_map(|header| header.consensus_logs(babe::ENGINE));
        let Some(babe::ConsensusLog::NextEpoch { authorities, randomness }) = logs.next() else {
            panic!("epoch 4 is announced");
        };
        let stopped = local_slot(network, 0);
        assert_eq!(epoch_of(stopped), 3);
        for node in 0..5 {
            network.stop(node).await;
        }
        network.run_slots(slot_of(&before[0]).0 + 6 * EPOCH - stopped.0).await;
        (0..5).for_each(|node| network.start(node));

        network.run_slots(1).await;
        let (slot, asked) = (local_slot(network, 0), network.wiring(0).unwrap().sender());
        let epoch = asked.ask(SLOT, |reply| ChainMessage::AuthoringBase { slot, reply }).await.unwrap().epoch;
        assert_eq!((epoch.index, &epoch.authorities, epoch.randomness), (6, &authorities, randomness));
        network.expect_progress(20).await;
        let after = chain(network, 0, network.finalized(0));
        let resumed = after.iter().find(|header| epoch_of(slot_of(header)) > 3).unwrap();
        assert_eq!(epoch_of(slot_of(resumed)), 6);
        assert!(epoch.verify(resumed).is_ok());

        let fifth = network.add(Role::Follower, Changes::new());
        network.start(fifth);
        network.expect_progress(15).await;
        assert!(network.finalized(fifth).number > resumed.number);
    });
}

#[test]
fn clock_drift() {
    const FAST: usize = 0;
    const SLOW: usize = 1;
    const STEPPING: usize = 2;
    play(&with_epochs(7, 0, 1000), async |network| {
        network.set_clock_offset(FAST, SLOT_MS / 2);
        network.set_clock_offset(SLOW, -3 * SLOT_MS);
        let none_is_early = || {
            for node in 0..7 {
                let best = network.header(node, network.best(node).hash).unwrap();
                assert!(slot_of(&best) <= local_slot(network, node), "node {node} took an early block");
            }
            true
        };
        within!(network, 100, none_is_early() && count(network, FAST, AUTHORED) >= 2 && network.slot() > 12);
        assert!(network.best(SLOW).number > 0 && network.best(SLOW).number < network.best(3).number);
        assert!(warnings(SLOW, "check this machine's clock") > 0);
        assert_eq!(warnings(3, "check this machine's clock"), 0);

        let authors_next = async || {
            let before = count(network, STEPPING, AUTHORED);
            within!(network, 100, count(network, STEPPING, AUTHORED) > before);
            before + 1
        };
        let authored = authors_next().await;
        network.set_clock_offset(STEPPING, -2 * SLOT_MS);
        network.run_slots(2).await;
        assert_eq!(count(network, STEPPING, AUTHORED), authored);
        network.set_clock_offset(STEPPING, 0);

        // Restarted on an older chain, it has only its signing record to tell it that the slot is taken.
        let backup = network.disk(STEPPING).snapshot();
        network.run_slots(5).await;
        authors_next().await;
        network.crash(STEPPING);
        network.partition(&[STEPPING], false);
        network.disk(STEPPING).restore(backup);
        network.set_clock_offset(STEPPING, -5 * SLOT_MS);
        network.start(STEPPING);
        within!(network, 7, warnings(STEPPING, "something else was already signed") > 0);
        network.heal();
        network.expect_progress(30).await;
        assert!((0..7).all(|node| count(network, node, "baton_network_bans_total") == 0));
        assert!(network.slashed().is_empty());
    });
}
