//! Panics, stops, hangs and restarts.

use crate::probe::{Order, Rig, SECOND, Seen, block, finalized};
use baton_orchestrator::{Changes, Harness, OnFailure};
use std::time::Duration;

fn with_rig(on_failure: OnFailure, test: impl AsyncFnOnce(&Rig)) {
    Harness::run(async { test(&Rig::start(Rig::config(), on_failure, &Changes::new())).await });
}

#[test]
fn a_restarted_subsystem_is_told_where_the_chain_stands_and_keeps_its_queue() {
    with_rig(OnFailure::Restart, async |rig| {
        [block(1), block(2), block(3), finalized(2)].into_iter().for_each(|signal| rig.signal(signal));
        rig.send(Order::Panic);
        rig.send(Order::Waits(7));
        rig.advance(SECOND / 10).await;
        assert_eq!(rig.overseer.health().failing(), ["probe"]);
        rig.log.take();
        rig.signal(block(4));
        rig.advance(SECOND).await;
        let blocks = [2, 3, 4].map(|number| Seen::Block { number, leaf: number == 4 });
        let expected =
            [&[Seen::Started(SECOND / 4), Seen::Finalized(2)], &blocks[..], &[Seen::Order(Order::Waits(7))]];
        assert_eq!(rig.log.take(), expected.concat());
        assert!(rig.overseer.health().failing().is_empty());
        assert_eq!((rig.metric("baton_subsystem_restarts_total"), rig.edges.fatal.reason()), (1.0, None));
    });
}

#[test]
fn restarts_back_off_and_then_end_the_node() {
    with_rig(OnFailure::Restart, async |rig| {
        for _ in 0..10 {
            rig.send(Order::Panic);
        }
        rig.advance(SECOND * 100).await;
        let starts = rig.log.take().into_iter().filter_map(|seen| match seen {
            Seen::Started(at) => Some(at.as_millis()),
            _ => None,
        });
        assert_eq!(Vec::from_iter(starts), [0, 250, 750, 1750, 3750, 7750, 15_750]);
        assert_eq!(rig.edges.fatal.reason().unwrap(), "subsystem probe panicked: as ordered");
    });
}

#[test]
fn failures_far_apart_never_end_the_node() {
    with_rig(OnFailure::Restart, async |rig| {
        for _ in 0..10 {
            rig.advance(SECOND * 200).await;
            rig.send(Order::Stop);
        }
        rig.advance(SECOND).await;
        assert_eq!((rig.metric("baton_subsystem_restarts_total"), rig.edges.fatal.reason()), (10.0, None));
    });
}

#[test]
fn a_failure_of_an_essential_subsystem_ends_the_node_with_its_name_and_cause() {
    let failures = [
        (Order::Panic, "panicked: as ordered"),
        (Order::Stop, "stopped"),
        (Order::Pause(SECOND * 999), "hangs"),
    ];
    for (order, cause) in failures {
        with_rig(OnFailure::Exit, async |rig| {
            rig.send(order);
            rig.advance(SECOND * 76).await;
            assert_eq!(rig.edges.fatal.reason(), Some(format!("subsystem probe {cause}")));
            assert_eq!(rig.overseer.health().failing(), ["probe"]);
        });
    }
}

#[test]
fn a_slow_subsystem_is_not_dead_and_neither_is_an_idle_one() {
    with_rig(OnFailure::Exit, async |rig| {
        for _ in 0..20 {
            rig.send(Order::Pause(Duration::from_secs(50)));
        }
        rig.advance(SECOND * 3600).await;
        assert_eq!((rig.log.take_orders().len(), rig.edges.fatal.reason()), (20, None));
        assert_eq!(rig.metric("baton_subsystem_up"), 1.0);
    });
}
