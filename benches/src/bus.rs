use crate::table::row;
use actix::{Actor, Context, Handler};
use baton_messages::{Bus, Overflow, Signal};
use baton_orchestrator::{Changes, Clock, Config, Edges, OnFailure, Overseer, Placement, SystemTime};
use futures::channel::oneshot;
use tokio::task::LocalSet;

const BURSTS: u64 = 1000;
/// It fits a queue, with the question that follows it.
const BURST_MESSAGES: u64 = 1000;

#[derive(Debug)]
enum Tally {
    Add(u64),
    Take(oneshot::Sender<u64>),
}

impl actix::Message for Tally {
    type Result = ();
}

impl Bus for Tally {
    const SUBSYSTEM: &'static str = "adder";

    fn overflow(&self) -> Overflow {
        Overflow::Wait
    }
}

struct Adder(u64);

impl Actor for Adder {
    type Context = Context<Self>;
}

impl Handler<Tally> for Adder {
    type Result = ();

    fn handle(&mut self, message: Tally, _: &mut Context<Self>) {
        match message {
            Tally::Add(number) => self.0 += number,
            Tally::Take(reply) => reply.send(std::mem::take(&mut self.0)).unwrap(),
        }
    }
}

impl Handler<Signal> for Adder {
    type Result = ();

    fn handle(&mut self, _: Signal, _: &mut Context<Self>) {}
}

async fn sum_through(send: impl Fn(Tally)) -> u64 {
    let mut sum = 0;
    for _ in 0..BURSTS {
        (0..BURST_MESSAGES).for_each(|number| send(Tally::Add(number)));
        let (reply, answer) = oneshot::channel();
        send(Tally::Take(reply));
        sum += answer.await.unwrap();
    }
    sum
}

pub(crate) fn compare() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let tasks = LocalSet::new();
    let (overseer, address) = tasks.block_on(&runtime, async {
        let mut edges = Edges::in_memory();
        edges.clock = Clock::new(SystemTime::real());
        let builder = Overseer::builder(Config::new(Placement::CurrentThread), edges);
        let builder = builder.with::<Tally, _>(OnFailure::Exit, |_| Adder(0));
        (builder.start(&Changes::new()).unwrap(), Adder(0).start())
    });
    let bus = overseer.wiring().sender::<Tally>();
    row(
        "A million messages through a bus, with ordering and metrics",
        "A bare actix `do_send`",
        || tasks.block_on(&runtime, sum_through(|message| _ = bus.send(message))),
        || tasks.block_on(&runtime, sum_through(|message| address.do_send(message))),
    );
}
