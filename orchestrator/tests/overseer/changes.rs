//! `replace` and `intercept`.

use crate::probe::{
    Log,
    Order::{self, Waits},
    Relay, Relayed, Rig, SECOND, block,
};
use baton_orchestrator::{Changes, Harness, OnFailure, Verdict};

#[test]
fn the_last_replacement_runs_alone_and_fails_as_the_original_would() {
    Harness::run(async {
        let (earlier, later) = (Log::default(), Log::default());
        let changes = Changes::new().replace::<Order, _>(earlier.probe()).replace::<Order, _>(later.probe());
        let rig = Rig::start(Rig::config(), OnFailure::Exit, &changes);
        rig.send(Order::Stop);
        rig.advance(SECOND).await;
        assert_eq!(
            (rig.log.take(), earlier.take(), later.take_orders()),
            (vec![], vec![], vec![Order::Stop])
        );
        assert_eq!(rig.edges.fatal.reason().unwrap(), "subsystem probe stopped");
    });
}

#[test]
fn an_interceptor_passes_drops_delays_and_rewrites() {
    Harness::run(async {
        let changes = Changes::new().intercept(|_| {
            |order| match order {
                Waits(2) => Verdict::Drop,
                Waits(3) => Verdict::Delay(order, SECOND * 5),
                Waits(4) => Verdict::Pass(Waits(40)),
                _ => Verdict::Pass(order),
            }
        });
        let rig = Rig::start(Rig::config(), OnFailure::Exit, &changes);
        for number in 1..=5 {
            rig.send(Waits(number));
        }
        rig.advance(SECOND * 4).await;
        assert_eq!(rig.log.take_orders(), [1, 40, 5].map(Waits));
        rig.advance(SECOND * 2).await;
        assert_eq!(rig.log.take_orders(), [Waits(3)]);
    });
}

#[test]
fn an_outgoing_interceptor_sees_one_sender_and_runs_before_an_incoming_one() {
    Harness::run(async {
        let rewrite = |change: fn(u32) -> u32| {
            move |order| Verdict::Pass(if let Waits(number) = order { Waits(change(number)) } else { order })
        };
        let changes = Changes::new()
            .replace::<Relayed, _>(Relay::new)
            .intercept(move |_| rewrite(|number| number * 10))
            .intercept_from::<Relayed, Order, _>(move |_| rewrite(|number| number + 1));
        let rig = Rig::start(Rig::config(), OnFailure::Exit, &changes);
        rig.send(Waits(1));
        rig.signal(block(1));
        rig.advance(SECOND).await;
        assert_eq!(rig.log.take_orders(), [10, 20].map(Waits));
    });
}

#[test]
fn what_an_interceptor_sends_itself_is_not_intercepted() {
    Harness::run(async {
        let twice = Changes::new().intercept(|wiring| {
            let probe = wiring.sender::<Order>();
            move |order| {
                probe.send(order);
                Verdict::Pass(order)
            }
        });
        let rig = Rig::start(Rig::config(), OnFailure::Exit, &twice);
        rig.send(Waits(1));
        rig.advance(SECOND).await;
        assert_eq!(rig.log.take_orders(), [Waits(1); 2]);
    });
}
