//! What happens at the bound of a queue. Nothing is handled until a test lets time pass.

use crate::probe::{
    Order::{self, Drops, Replaces, Waits},
    Relayed, Rig, SECOND,
};
use baton_orchestrator::{Changes, Delivery, Harness, OnFailure};

/// Sends a burst into a queue of four with two places behind it, and returns what is handled.
fn handled(burst: &[Order], dropped: usize) -> Vec<Order> {
    Harness::run(async {
        let mut config = Rig::config();
        (config.queue_capacity, config.max_waiting) = (4, 2);
        let rig = Rig::start(config, OnFailure::Exit, &Changes::new());
        assert_eq!(burst.iter().filter(|order| rig.send(**order) == Delivery::Dropped).count(), dropped);
        assert_eq!(rig.metric("baton_subsystem_dropped_messages_total"), dropped as f64);
        let depth = rig.metric("baton_subsystem_queue_depth");
        rig.advance(SECOND).await;
        let handled = rig.log.take_orders();
        assert_eq!((depth, rig.metric("baton_subsystem_queue_depth")), (handled.len() as f64, 0.0));
        handled
    })
}

#[test]
fn messages_wait_in_order_and_the_line_is_bounded_too() {
    assert_eq!(handled(&[1, 2, 3, 4, 5, 6, 7, 8].map(Waits), 2), [1, 2, 3, 4, 5, 6].map(Waits));
}

#[test]
fn network_input_is_dropped_early_and_leaves_room() {
    let burst = [Drops(1), Drops(2), Drops(3), Drops(4), Waits(5), Drops(6)];
    assert_eq!(handled(&burst, 2), [Drops(1), Drops(2), Drops(3), Waits(5)]);
}

#[test]
fn at_the_bound_a_message_replaces_the_oldest_of_its_kind_or_waits() {
    let burst = [Replaces(1), Waits(2), Replaces(3), Waits(4), Replaces(5), Replaces(6)];
    assert_eq!(handled(&burst, 0), [Waits(2), Waits(4), Replaces(5), Replaces(6)]);
    let burst = [Waits(1), Waits(2), Waits(3), Waits(4), Replaces(5)];
    assert_eq!(handled(&burst, 0), burst);
}

#[test]
fn a_message_for_a_subsystem_that_the_node_lacks_is_dropped() {
    Harness::run(async {
        let rig = Rig::start(Rig::config(), OnFailure::Exit, &Changes::new());
        assert_eq!(rig.overseer.wiring().sender().send(Relayed), Delivery::Dropped);
    });
}

/// Timers ring only when tokio has the thread, as another task does.
#[test]
fn an_actor_with_a_backlog_gives_its_thread_back_after_each_turn() {
    Harness::run(async {
        let rig = Rig::start(Rig::config(), OnFailure::Exit, &Changes::new());
        rig.advance(SECOND).await;
        (0..3000).for_each(|_| _ = rig.send(Order::Detach));
        let log = rig.log.clone();
        let handled_before_another_task = tokio::task::spawn_local(async move { log.take_orders().len() });
        assert_eq!(handled_before_another_task.await.unwrap(), 64);
        rig.advance(SECOND).await;
        assert_eq!(rig.log.take_orders().len(), 3000 - 64);
    });
}
