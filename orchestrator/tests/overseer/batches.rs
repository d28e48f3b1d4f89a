//! How paced batches form, at slots of 6 s.

use actix::{Actor, Context, Handler, Message};
use baton_orchestrator::{Batcher, Clock, Edges, Harness, Pace};
use parking_lot::Mutex;
use std::{sync::Arc, time::Duration};

/// For each batch, how long each of its items waited.
type Waits = Arc<Mutex<Vec<Vec<Duration>>>>;

struct Worker {
    clock: Clock,
    arrivals: Batcher<Duration>,
    pace: Pace<Self>,
    waits: Waits,
}

impl Worker {
    fn work(&mut self, ctx: &mut Context<Self>) {
        let Some(batch) = self.arrivals.start_if(|_| self.pace.admit(ctx)) else { return };
        self.waits.lock().push(batch.into_iter().map(|arrival| self.clock.uptime() - arrival).collect());
        self.arrivals.finish();
    }
}

impl Actor for Worker {
    type Context = Context<Self>;
}

struct Item;

impl Message for Item {
    type Result = ();
}

impl Handler<Item> for Worker {
    type Result = ();

    fn handle(&mut self, _: Item, ctx: &mut Context<Self>) {
        self.arrivals.extend([self.clock.uptime()]);
        self.work(ctx);
    }
}

/// Sends `items_each` items `times` times, and returns the size of each batch and the longest wait.
fn batches(times: usize, items_each: usize, pause_ms: u64) -> (Vec<usize>, Duration) {
    Harness::run(async {
        let (clock, waits) = (Edges::in_memory().clock, Waits::default());
        let pace = Pace::new(&clock, Duration::from_secs(6), Worker::work);
        let worker =
            Worker { clock: clock.clone(), arrivals: Batcher::new(4096), pace, waits: waits.clone() };
        let worker = worker.start();
        for _ in 0..times {
            (0..items_each).for_each(|_| worker.do_send(Item));
            clock.sleep(Duration::from_millis(pause_ms)).await;
        }
        clock.sleep(Duration::from_secs(1)).await;
        let waits = waits.lock();
        (waits.iter().map(Vec::len).collect(), *waits.iter().flatten().max().unwrap())
    })
}

#[test]
fn a_few_items_in_each_slot_never_wait() {
    assert_eq!(batches(3, 6, 6000), (vec![1; 18], Duration::ZERO));
}

#[test]
fn a_steady_stream_gives_one_batch_in_a_sixtieth_of_a_slot() {
    let (sizes, longest_wait) = batches(1000, 1, 2);
    assert_eq!((sizes.len(), sizes.iter().sum()), (6 + 20, 1000));
    assert!(longest_wait <= Duration::from_millis(100), "{longest_wait:?}");
}
