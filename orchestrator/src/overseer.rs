//! Puts a node together from its subsystems, and starts and stops them.

use crate::{
    Changes, Edges, Health, SignalSender, Wiring,
    pump::{self, Pump},
    supervisor::{self, Vitals},
    wiring::{ActiveInterception, Switchboard},
};
use actix::{Actor, Context, Handler};
use baton_messages::{Bus, Signal};
use futures::{
    FutureExt,
    channel::oneshot,
    future::{AbortHandle, Abortable, LocalBoxFuture, join_all},
    task::AtomicWaker,
};
use std::{
    any::TypeId,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};
use tracing::Instrument;

/// An actor that can serve the bus of `M`.
pub trait Subsystem<M: Bus>:
    Actor<Context = Context<Self>> + Handler<M, Result = ()> + Handler<Signal, Result = ()>
{
}

impl<M: Bus, A> Subsystem<M> for A where
    A: Actor<Context = Context<A>> + Handler<M, Result = ()> + Handler<Signal, Result = ()>
{
}

/// Where actors run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Placement {
    /// Each on a thread of its own, so that one that blocks delays no other.
    Threads,
    /// All on the caller's tokio `LocalSet`, as in the simulator.
    CurrentThread,
}

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Config {
    pub placement: Placement,
    /// The size of each subsystem's queue.
    pub queue_capacity: usize,
    /// How many messages may wait in line behind a full queue. Further ones are dropped and counted.
    pub max_waiting: usize,
    /// A subsystem that handles nothing for this long, although asked to, hangs.
    pub hang_timeout: Duration,
}

impl Config {
    pub fn new(placement: Placement) -> Self {
        Self { placement, queue_capacity: 1024, max_waiting: 16_384, hang_timeout: Duration::from_secs(60) }
    }
}

/// What happens when a subsystem panics, stops or hangs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    /// It can rebuild itself from the store and the replayed signals.
    Restart,
    Exit,
}

type Run = dyn Fn(&Wiring, Arc<Vitals>) -> LocalBoxFuture<'static, ()> + Send + Sync;

/// How to start one subsystem, with its types erased.
#[derive(Clone)]
pub(crate) struct Launcher {
    bus: TypeId,
    pub(crate) name: &'static str,
    pub(crate) on_failure: OnFailure,
    waker: fn(&Wiring) -> Arc<AtomicWaker>,
    pub(crate) run: Arc<Run>,
}

impl Launcher {
    pub(crate) fn new<M: Bus, A: Subsystem<M>>(make: impl Fn(&Wiring) -> A + Send + Sync + 'static) -> Self {
        let run = move |wiring: &Wiring, vitals| {
            let queue = wiring.queue::<M>();
            let signals = wiring.board.signals.subscribe(queue.waker.clone());
            let pump = Pump::new(queue, signals, vitals, wiring.edges());
            pump::run(make(wiring), pump).boxed_local()
        };
        Self {
            bus: TypeId::of::<M>(),
            name: M::SUBSYSTEM,
            on_failure: OnFailure::Restart,
            waker: |wiring| wiring.queue::<M>().waker.clone(),
            run: Arc::new(run),
        }
    }
}

pub struct OverseerBuilder {
    config: Config,
    edges: Edges,
    launchers: Vec<Launcher>,
    pub(crate) serve_all_buses: bool,
}

impl OverseerBuilder {
    /// Adds the subsystem that handles `M`. `make` runs on its thread, at the start and at each restart.
    #[must_use]
    pub fn with<M: Bus, A: Subsystem<M>>(
        mut self,
        on_failure: OnFailure,
        make: impl Fn(&Wiring) -> A + Send + Sync + 'static,
    ) -> Self {
        self.launchers.push(Launcher { on_failure, ..Launcher::new::<M, A>(make) });
        self
    }

    /// Applies `changes` and starts all subsystems. It fails only if a thread cannot be started.
    pub fn start(mut self, changes: &Changes) -> io::Result<Overseer> {
        for replacement in changes.replacements.iter().cloned() {
            match self.launchers.iter_mut().find(|launcher| launcher.bus == replacement.bus) {
                Some(original) => *original = Launcher { on_failure: original.on_failure, ..replacement },
                None => self.launchers.push(replacement),
            }
        }
        let board = Arc::new(Switchboard {
            config: self.config,
            edges: self.edges,
            signals: SignalSender::default(),
            served: (!self.serve_all_buses)
                .then(|| self.launchers.iter().map(|launcher| launcher.bus).collect()),
            queues: Default::default(),
        });
        let plain = Wiring { board, interceptions: Arc::new([]), owner: None };
        let interceptions = changes.interceptions.iter().map(|interception| ActiveInterception {
            from: interception.from,
            to: interception.to,
            interceptor: (interception.make)(&plain),
        });
        let wiring = Wiring { interceptions: interceptions.collect(), ..plain.clone() };
        let vitals = self.launchers.iter().map(|it| Arc::new(Vitals::new(it.name, (it.waker)(&wiring))));
        let health = Health(vitals.collect());
        let mut overseer = Overseer {
            wiring,
            health: health.clone(),
            stopping: Arc::default(),
            aborts: vec![],
            ended: vec![],
        };
        for (launcher, vitals) in self.launchers.into_iter().zip(health.0.iter().cloned()) {
            let wiring = Wiring { owner: Some(launcher.bus), ..overseer.wiring.clone() };
            let stopping = overseer.stopping.clone();
            let ended = overseer
                .spawn(launcher.name, || supervisor::supervise(launcher, wiring, vitals, stopping))?;
            overseer.ended.push(ended);
        }
        drop(overseer.spawn("watchdog", || supervisor::watch(health, plain))?);
        Ok(overseer)
    }
}

/// A running node. Dropping it ends every subsystem where it stands, as a crash would.
pub struct Overseer {
    wiring: Wiring,
    health: Health,
    stopping: Arc<AtomicBool>,
    aborts: Vec<AbortHandle>,
    ended: Vec<oneshot::Receiver<()>>,
}

impl Overseer {
    pub fn builder(config: Config, edges: Edges) -> OverseerBuilder {
        OverseerBuilder { config, edges, launchers: Vec::new(), serve_all_buses: false }
    }

    /// For parts of the node that are no subsystem, such as RPC.
    pub fn wiring(&self) -> &Wiring {
        &self.wiring
    }

    pub fn health(&self) -> Health {
        self.health.clone()
    }

    /// Signals shutdown, and waits until every subsystem has handled it. The caller sets the deadline.
    pub async fn shut_down(mut self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.wiring.signals().broadcast(Signal::Shutdown);
        join_all(std::mem::take(&mut self.ended)).await;
    }

    /// Starts a task; the receiver is cancelled when it ends.
    fn spawn<F>(
        &mut self,
        name: &str,
        task: impl FnOnce() -> F + Send + 'static,
    ) -> io::Result<oneshot::Receiver<()>>
    where
        F: Future<Output = ()> + 'static,
    {
        let (abort, registration) = AbortHandle::new_pair();
        self.aborts.push(abort);
        let (alive, ended) = oneshot::channel::<()>();
        let span = tracing::Span::current();
        let run = move || Abortable::new(task(), registration).map(|_| drop(alive)).instrument(span);
        match self.wiring.board.config.placement {
            Placement::CurrentThread => drop(tokio::task::spawn_local(run())),
            Placement::Threads => {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
                let host = move || tokio::task::LocalSet::new().block_on(&runtime, run());
                std::thread::Builder::new().name(name.into()).spawn(host)?;
            }
        }
        Ok(ended)
    }
}

impl Drop for Overseer {
    fn drop(&mut self) {
        self.aborts.iter().for_each(AbortHandle::abort);
    }
}
