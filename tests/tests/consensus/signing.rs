//! A validator never signs twice, whatever becomes of its process, its database or its keys.

use crate::support::{AUTHORED, PRECOMMITS, PREVOTES, count, play, simulation, summary, with_epochs, within};
use baton::{
    Changes,
    sim::{DiskFault, Role},
    store::Refusal,
};
use std::collections::BTreeSet;

/// More than a slot takes: a block, a flush, two votes, a round, a finalization and its flush.
pub(crate) const WRITES_PER_SLOT: u64 = 10;

/// With node 3 down no round ends without node 0, so it comes back to the round that it crashed in.
fn crash_at_each_write(fault: DiskFault) {
    play(&simulation(4, 0), async |network| {
        network.crash(3);
        let mut votes_before_crash = BTreeSet::new();
        // Slots differ in their writes, so one sweep may miss a step.
        let steps = BTreeSet::from([[0, 0], [1, 0], [1, 1]]);
        for (crashes, write) in (0..6 * WRITES_PER_SLOT).zip((1..=WRITES_PER_SLOT).cycle()) {
            if crashes >= WRITES_PER_SLOT && votes_before_crash.is_superset(&steps) {
                break;
            }
            let tip = network.best(1).number;
            within!(network, 30, network.finalized(0).number > tip);
            let votes = || [PREVOTES, PRECOMMITS].map(|kind| count(network, 0, kind));
            let before = votes();
            network.disk(0).plan(write, fault);
            within!(network, 10, !network.is_running(0));
            votes_before_crash.insert([0, 1].map(|kind| (votes()[kind] - before[kind]).min(1)));
            network.start(0);
        }
        assert!(votes_before_crash.is_superset(&steps), "{votes_before_crash:?}");
        network.expect_progress(20).await;
        assert!(network.is_running(0));
    });
}

#[test]
fn crash_while_voting_in_the_middle_of_each_write() {
    crash_at_each_write(DiskFault::PowerCutDuring);
}

#[test]
fn crash_while_voting_between_each_write_and_its_send() {
    crash_at_each_write(DiskFault::PowerCutAfter);
}

#[test]
fn crash_while_voting_and_restore_an_older_database() {
    play(&simulation(4, 0), async |network| {
        network.crash(3);
        within!(network, 20, network.finalized(0).number >= 2);
        let backup = network.disk(0).snapshot();
        within!(network, 20, network.finalized(0).number >= 8);
        network.crash(0);
        network.disk(0).restore(backup);
        assert!(network.finalized(0).number < 8);
        // Alone, it sits in a round that it has voted in, with other blocks to vote for.
        network.partition(&[0], false);
        network.start(0);
        network.run_slots(14).await;
        network.heal();
        network.expect_progress(30).await;
        assert!(network.is_running(0) && network.slashed().is_empty());
    });
}

#[test]
fn cloned_keys_connected() {
    play(&simulation(4, 0), async |network| {
        within!(network, 20, network.finalized(0).number >= 3);
        let copy = network.add(Role::Validator(0), Changes::new());
        network.start(copy);
        network.run_slots(15).await;
        network.expect_progress(10).await;
        let may_sign = |node| network.wiring(node).unwrap().edges().record.may_sign();
        assert!(
            matches!(may_sign(copy), Err(Refusal::Halted(reason)) if reason.contains("another node signed"))
        );
        assert_eq!([AUTHORED, PREVOTES, PRECOMMITS].map(|metric| count(network, copy, metric)), [0; 3]);
        assert_eq!((may_sign(0), network.slashed()), (Ok(()), vec![]));
    });
}

#[test]
fn cloned_keys_partitioned() {
    play(&with_epochs(4, 0, 60), async |network| {
        let copy = network.add(Role::Validator(0), Changes::new());
        network.partition(&[0, 1], false);
        network.start(copy);
        within!(network, 40, [0, copy].iter().all(|&node| count(network, node, AUTHORED) >= 3));
        assert!(network.finalized(copy).number > 0 && network.finalized(0).number == 0);
        network.heal();
        within!(network, 30, network.slashed() == [0]);
        network.expect_progress(30).await;
        assert_eq!(summary(network, 1, network.finalized(1)).slashed.len(), 1);
    });
}
