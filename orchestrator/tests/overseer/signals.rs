//! The order of signals and messages.

use crate::probe::{Log, Order, Relay, Relayed, Rig, SECOND, Seen, block};
use baton_orchestrator::{Changes, Config, Edges, Harness, OnFailure, Overseer, Placement};

#[test]
fn across_threads_no_message_overtakes_a_signal_that_its_sender_saw() {
    const BLOCKS: u32 = 3000;
    let log = Log::default();
    let overseer = Overseer::builder(Config::new(Placement::Threads), Edges::in_memory())
        .with::<Order, _>(OnFailure::Exit, log.probe())
        .with::<Relayed, _>(OnFailure::Exit, Relay::new)
        .start(&Changes::new())
        .unwrap();
    for number in 1..=BLOCKS {
        overseer.wiring().signals().broadcast(block(number));
        // Small bursts keep the three threads racing.
        while number % 4 == 0 && log.0.lock().last() != Some(&Seen::Order(Order::Waits(number))) {
            assert_eq!(overseer.wiring().edges().fatal.reason(), None);
            std::thread::yield_now();
        }
    }
    let (mut signalled, mut relayed) = (0, 0);
    for seen in log.take() {
        match seen {
            Seen::Block { number, .. } => assert_eq!(std::mem::replace(&mut signalled, number) + 1, number),
            Seen::Order(Order::Waits(number)) => {
                assert_eq!(std::mem::replace(&mut relayed, number) + 1, number)
            }
            _ => {}
        }
        assert!(relayed <= signalled, "message {relayed} came before its signal");
    }
    assert_eq!((signalled, relayed), (BLOCKS, BLOCKS));
}

#[test]
fn a_signal_passes_a_backlog_and_shutdown_comes_last() {
    Harness::run(async {
        let rig = Rig::start(Rig::config(), OnFailure::Restart, &Changes::new());
        rig.advance(SECOND).await;
        rig.log.take();
        rig.send(Order::Waits(1));
        rig.signal(block(1));
        rig.advance(SECOND).await;
        rig.send(Order::Waits(2));
        rig.overseer.shut_down().await;
        let expected = [Seen::Block { number: 1, leaf: true }, Seen::Order(Order::Waits(1)), Seen::Shutdown];
        assert_eq!((rig.log.take(), rig.edges.fatal.reason()), (expected.to_vec(), None));
    });
}
