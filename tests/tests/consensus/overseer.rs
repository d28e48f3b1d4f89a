//! Full queues, and subsystems that hang or are slow.

use crate::support::{SLOT, chain, change_each, count, play, seed, simulation, summary, with_epochs, within};
use baton::{
    Changes, Harness, Misbehaviour, Verdict,
    actix::{Actor, AsyncContext, Context, Handler, fut::wrap_future},
    messages::{Bus, ChainMessage, PoolMessage, RuntimeApiMessage},
    orchestrator::{Config, Edges, OnFailure, Overseer, Placement},
    primitives::BlockId,
    sim::{self, Invariant, Scenario},
    store::Blocks,
};
use std::{
    sync::{
        Arc, Barrier, Mutex,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

/// The hang timeout, and the watchdog's next look.
const HANG_NOTICED_SLOTS: u64 = 13;

#[test]
fn tiny_queues() {
    let mut scenario = Scenario::new(4, 2).misbehave(&[3], Misbehaviour::DisputeValid);
    scenario.queue_capacity = Some(1);
    play(&sim::simulation(scenario).unwrap(), async |network| {
        let total = |metric| (0..3).map(|node| count(network, node, metric)).sum::<u64>();
        within!(network, 60, total("polkadot_parachain_candidate_dispute_concluded") >= 3);
        assert!(total("polkadot_parachain_approvals_produced_total") > 0);
        assert!(total("baton_subsystem_dropped_messages_total") > 0, "no queue was ever full");
        network.expect_progress(40).await;
    });
}

type Start = Box<dyn FnOnce(&mut Context<Starter>)>;

/// Does something at its start, and nothing after.
struct Starter(Option<Start>);

impl Actor for Starter {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.0.take().into_iter().for_each(|start| start(ctx));
    }
}

impl<M: baton::actix::Message<Result = ()>> Handler<M> for Starter {
    type Result = ();

    fn handle(&mut self, _: M, _: &mut Context<Self>) {}
}

/// A subsystem that waits forever in its first life only.
fn hangs_once<M: Bus>() -> Changes {
    let lives = AtomicU32::new(0);
    Changes::new().replace::<M, _>(move |_| {
        let hang = |ctx: &mut Context<Starter>| ctx.wait(wrap_future(std::future::pending()));
        Starter((lives.fetch_add(1, Relaxed) == 0).then(|| Box::new(hang) as _))
    })
}

#[test]
fn hung_subsystem_in_an_await_is_restarted() {
    let outcome = simulation(4, 0).change(0, hangs_once::<PoolMessage>()).script(seed(), async |network| {
        within!(network, 8, network.failing_subsystems(0) == ["transaction-pool"]);
        let restarts =
            || network.metric(0, "baton_subsystem_restarts_total", &[("subsystem", "transaction-pool")]);
        within!(
            network,
            HANG_NOTICED_SLOTS - 7,
            restarts() == 1.0 && network.failing_subsystems(0).is_empty()
        );
        network.expect_progress(10).await;
        assert!(network.is_running(0));
    });
    let reported: Vec<_> = outcome.violations.iter().map(|it| (it.invariant, it.detail.as_str())).collect();
    assert_eq!(reported, [(Invariant::NodeFailed, "node 0 had to restart transaction-pool")]);
}

#[test]
fn hung_subsystem_that_cannot_be_restarted_ends_the_node() {
    play(&simulation(4, 0).change(3, hangs_once::<ChainMessage>()), async |network| {
        network.mark_faulty(3);
        within!(network, HANG_NOTICED_SLOTS, !network.is_running(3));
        assert_eq!(network.exit_reason(3).unwrap(), "subsystem chain hangs");
        network.expect_progress(10).await;
    });
}

#[test]
fn hung_subsystem_on_a_thread_ends_the_node() {
    let (edges, release) = (Edges::in_memory(), Arc::new(Barrier::new(2)));
    let mut config = Config::new(Placement::Threads);
    config.hang_timeout = Duration::from_millis(200);
    let held = release.clone();
    let blocker = move |_: &_| {
        let held = held.clone();
        Starter(Some(Box::new(move |_| {
            held.wait();
        })))
    };
    let overseer = Overseer::builder(config, edges.clone())
        .with::<PoolMessage, _>(OnFailure::Restart, blocker)
        .start(&Changes::new())
        .unwrap();
    let reason = Harness::run(edges.fatal.raised());
    assert_eq!(reason, "subsystem transaction-pool hangs and blocks its thread");
    assert_eq!(overseer.health().failing(), ["transaction-pool"]);
    drop(overseer);
    release.wait();
}

#[test]
fn slow_runtime_call() {
    const HEIGHT: u32 = 6;
    const DELAY_SLOTS: u32 = 10;
    let asked = Arc::new(Mutex::new(Vec::new()));
    let log = asked.clone();
    let slow = Changes::new().intercept(move |wiring| {
        let (blocks, log) = (Blocks::new(&wiring.edges().disk), log.clone());
        move |message| match message {
            RuntimeApiMessage::Context { at, .. }
                if blocks.header(&at).unwrap().unwrap().number == HEIGHT =>
            {
                log.lock().unwrap().push(at);
                Verdict::Delay(message, SLOT * DELAY_SLOTS)
            }
            other => Verdict::Pass(other),
        }
    });
    play(&change_each(with_epochs(4, 1, 100), 0..5, &slow), async |network| {
        within!(network, 20, network.best(0).number == HEIGHT);
        network.run_slots((DELAY_SLOTS - 2).into()).await;
        let headers = chain(network, 0, network.best(0));
        let backed = |block: BlockId| summary(network, 0, block).paras[0].backed;
        let [slow, child] = [HEIGHT - 1, HEIGHT].map(|position| headers[position as usize].id());
        assert_eq!(backed(child), backed(slow), "nothing is backed on the slow block");
        assert!(backed(network.best(0)) >= backed(child) + 3, "the blocks after it are worked on");
        assert!(network.finalized(0).number < HEIGHT, "it is not approved unseen");
        let calls = asked.lock().unwrap().iter().filter(|at| **at == slow.hash).count();
        assert_eq!(calls, network.nodes(), "each node makes the slow call once");
        network.expect_progress(20).await;
        assert!((0..network.nodes()).all(|node| network.is_running(node)));
    });
}
