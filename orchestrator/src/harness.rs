//! Runs one subsystem alone, with the test playing its neighbours and the clock.

use crate::{Changes, Config, Edges, OnFailure, Overseer, Placement, Sender, Subsystem, Wiring};
use baton_messages::{Bus, Signal};
use std::{future::poll_fn, task::Poll, time::Duration};

/// How much virtual time [`Harness::expect`] lets pass before it gives up.
const PATIENCE: Duration = Duration::from_secs(600);

/// One real subsystem. Whatever it sends stays on the other buses for the test to take.
pub struct Harness(Overseer);

impl Harness {
    /// Runs `test` on one thread in virtual time, which jumps ahead whenever everything waits.
    pub fn run<T>(test: impl Future<Output = T>) -> T {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        tokio::task::LocalSet::new()
            .block_on(&runtime.expect("a runtime without I/O needs no resources"), test)
    }

    /// Starts the subsystem that handles `M`; call it inside [`Harness::run`]. Starting again with the same
    /// edges is a restart of the node.
    pub fn start<M: Bus, A: Subsystem<M>>(
        edges: &Edges,
        make: impl Fn(&Wiring) -> A + Send + Sync + 'static,
    ) -> Self {
        let mut builder = Overseer::builder(Config::new(Placement::CurrentThread), edges.clone());
        builder.serve_all_buses = true;
        Self(
            builder.with::<M, A>(OnFailure::Exit, make).start(&Changes::new()).expect("no thread is started"),
        )
    }

    pub fn edges(&self) -> &Edges {
        self.0.wiring().edges()
    }

    pub fn sender<M: Bus>(&self) -> Sender<M> {
        self.0.wiring().sender()
    }

    pub fn send<M: Bus>(&self, message: M) {
        self.sender().send(message);
    }

    pub fn signal(&self, signal: Signal) {
        self.0.wiring().signals().broadcast(signal);
    }

    /// Lets the subsystem run for `duration` of virtual time.
    ///
    /// # Panics
    /// If the subsystem has failed.
    pub async fn advance(&self, duration: Duration) {
        self.edges().clock.sleep(duration).await;
        assert_eq!(self.edges().fatal.reason(), None);
    }

    /// All that the subsystem has sent on the bus of `M` and the test has not taken yet.
    pub fn sent<M: Bus>(&self) -> Vec<M> {
        let queue = self.0.wiring().queue::<M>();
        std::iter::from_fn(|| queue.pop()).map(|(envelope, _)| envelope.message).collect()
    }

    /// Waits for the next message on the bus of `M` that `pick` accepts, dropping those before it.
    ///
    /// # Panics
    /// If none comes within ten virtual minutes.
    pub async fn expect<M: Bus, T>(&self, mut pick: impl FnMut(M) -> Option<T>) -> T {
        let queue = self.0.wiring().queue::<M>();
        let picked = poll_fn(|task| {
            queue.waker.register(task.waker());
            let mut sent = std::iter::from_fn(|| queue.pop());
            sent.find_map(|(envelope, _)| pick(envelope.message)).map_or(Poll::Pending, Poll::Ready)
        });
        let picked = self.edges().clock.timeout(PATIENCE, picked).await;
        picked.unwrap_or_else(|| {
            panic!(
                "the expected message to {} never came; failure: {:?}",
                M::SUBSYSTEM,
                self.edges().fatal.reason()
            )
        })
    }
}
