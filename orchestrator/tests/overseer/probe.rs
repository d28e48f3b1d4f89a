//! A subsystem that notes all it handles, and fails when told to.

use actix::{Actor, ActorContext, AsyncContext, Context, Handler, fut::wrap_future};
use baton_messages::{ActiveLeaves, Bus, Finalized, Overflow, Signal, Voters};
use baton_orchestrator::{Changes, Clock, Config, Edges, Harness, OnFailure, Overseer, Placement, Wiring};
use baton_primitives::{BlockId, Slot, grandpa::VoterSet};
use parking_lot::Mutex;
use std::{sync::Arc, time::Duration};

pub(crate) const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Waits(u32),
    Replaces(u32),
    Drops(u32),
    Panic,
    Stop,
    Pause(Duration),
    Detach,
}

impl actix::Message for Order {
    type Result = ();
}

impl Bus for Order {
    const SUBSYSTEM: &'static str = "probe";

    fn overflow(&self) -> Overflow {
        match self {
            Self::Replaces(_) => Overflow::Replace,
            Self::Drops(_) => Overflow::Drop,
            _ => Overflow::Wait,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seen {
    Started(Duration),
    Order(Order),
    Block { number: u32, leaf: bool },
    Finalized(u32),
    Shutdown,
}

#[derive(Clone, Default)]
pub(crate) struct Log(pub(crate) Arc<Mutex<Vec<Seen>>>);

impl Log {
    pub(crate) fn take(&self) -> Vec<Seen> {
        std::mem::take(&mut self.0.lock())
    }

    pub(crate) fn take_orders(&self) -> Vec<Order> {
        self.take()
            .into_iter()
            .filter_map(|seen| if let Seen::Order(it) = seen { Some(it) } else { None })
            .collect()
    }

    pub(crate) fn probe(&self) -> impl Fn(&Wiring) -> Probe + use<> {
        let log = self.clone();
        move |wiring| Probe { log: log.clone(), clock: wiring.edges().clock.clone() }
    }
}

pub(crate) struct Probe {
    log: Log,
    clock: Clock,
}

impl Actor for Probe {
    type Context = Context<Self>;

    fn started(&mut self, _: &mut Context<Self>) {
        self.log.0.lock().push(Seen::Started(self.clock.uptime()));
    }
}

impl Handler<Order> for Probe {
    type Result = ();

    fn handle(&mut self, order: Order, ctx: &mut Context<Self>) {
        self.log.0.lock().push(Seen::Order(order));
        match order {
            Order::Panic => panic!("as ordered"),
            Order::Stop => ctx.stop(),
            Order::Pause(time) => ctx.wait(wrap_future(self.clock.sleep(time))),
            Order::Detach => drop(ctx.spawn(wrap_future(async {}))),
            _ => {}
        }
    }
}

impl Handler<Signal> for Probe {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        self.log.0.lock().push(match signal {
            Signal::ActiveLeaves(update) => {
                Seen::Block { number: update.block.id.number, leaf: update.activated }
            }
            Signal::BlockFinalized(update) => Seen::Finalized(update.block.number),
            _ => Seen::Shutdown,
        });
    }
}

/// A bus whose subsystem passes each block's number on to the probe.
#[derive(Debug)]
pub(crate) struct Relayed;

impl actix::Message for Relayed {
    type Result = ();
}

impl Bus for Relayed {
    const SUBSYSTEM: &'static str = "relay";

    fn overflow(&self) -> Overflow {
        Overflow::Wait
    }
}

pub(crate) struct Relay(baton_orchestrator::Sender<Order>);

impl Relay {
    pub(crate) fn new(wiring: &Wiring) -> Self {
        Self(wiring.sender())
    }
}

impl Actor for Relay {
    type Context = Context<Self>;
}

impl Handler<Relayed> for Relay {
    type Result = ();

    fn handle(&mut self, _: Relayed, _: &mut Context<Self>) {}
}

impl Handler<Signal> for Relay {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        if let Signal::ActiveLeaves(update) = signal {
            self.0.send(Order::Waits(update.block.id.number));
        }
    }
}

fn voters() -> Arc<Voters> {
    let set = VoterSet::new(&[(Default::default(), 1)]).unwrap();
    Arc::new(Voters { id: Default::default(), set, base: BlockId::default() })
}

fn id(number: u32) -> BlockId {
    Harness::block(number, Slot(0), Default::default()).id
}

/// The next block of a chain without forks.
pub(crate) fn block(number: u32) -> Signal {
    let (block, deactivated) =
        (Harness::block(number, Slot(0), Default::default()), vec![id(number - 1).hash]);
    Signal::ActiveLeaves(Arc::new(ActiveLeaves { block, activated: true, deactivated, voters: voters() }))
}

pub(crate) fn finalized(number: u32) -> Signal {
    let block = id(number);
    Signal::BlockFinalized(Arc::new(Finalized {
        block,
        newly_final: vec![block],
        discarded: vec![],
        voters: voters(),
    }))
}

/// An overseer with one probe, in virtual time.
pub(crate) struct Rig {
    pub(crate) overseer: Overseer,
    pub(crate) edges: Edges,
    pub(crate) log: Log,
}

impl Rig {
    pub(crate) fn config() -> Config {
        Config::new(Placement::CurrentThread)
    }

    pub(crate) fn start(config: Config, on_failure: OnFailure, changes: &Changes) -> Self {
        let (edges, log) = (Edges::in_memory(), Log::default());
        let builder = Overseer::builder(config, edges.clone()).with::<Order, _>(on_failure, log.probe());
        Self { overseer: builder.start(changes).unwrap(), edges, log }
    }

    pub(crate) fn send(&self, order: Order) -> baton_orchestrator::Delivery {
        self.overseer.wiring().sender().send(order)
    }

    pub(crate) fn signal(&self, signal: Signal) {
        self.overseer.wiring().signals().broadcast(signal);
    }

    pub(crate) async fn advance(&self, time: Duration) {
        self.edges.clock.sleep(time).await;
    }

    pub(crate) fn metric(&self, name: &str) -> f64 {
        self.edges.metrics.value(name, &[("subsystem", "probe")])
    }
}
