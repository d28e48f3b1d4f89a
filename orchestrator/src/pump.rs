//! Feeds an actor its signals and messages, from inside its actix context.

use crate::{
    Clock, Detach, Edges, Scheduler, Subsystem,
    queue::{Envelope, Queue},
    signals::{Overrun, SignalReader},
    supervisor::Vitals,
};
use actix::{ActorContext, ActorFuture, AsyncContext, Context, Handler};
use baton_messages::{Bus, Signal};
use prometheus::{Histogram, IntCounter};
use std::{
    cell::Cell,
    hash::{DefaultHasher, Hash, Hasher},
    mem::discriminant,
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{self, Poll},
};

/// After this many messages the actor's timers and detached futures get a turn.
const MESSAGES_PER_TURN: u64 = 64;
/// The most messages that interceptors may hold back for one subsystem.
const MAX_DELAYED: usize = 4096;

/// Runs an actor, fed from its queue.
///
/// Actix polls the pump again, without yielding, whenever a pass has spawned or cancelled a future. So the turn is
/// counted out here, where tokio polls: otherwise a backlog would keep tokio from ever ringing a timer.
pub(crate) fn run<M: Bus, A: Subsystem<M>>(actor: A, pump: Pump<M>) -> impl Future<Output = ()> {
    let left_in_turn = pump.left_in_turn.clone();
    let mut ctx = Context::new();
    ctx.spawn(pump);
    let mut running = Box::pin(ctx.into_future(actor));
    std::future::poll_fn(move |task| {
        left_in_turn.set(MESSAGES_PER_TURN);
        running.as_mut().poll(task)
    })
}

pub(crate) struct Pump<M> {
    queue: Arc<Queue<M>>,
    left_in_turn: Rc<Cell<u64>>,
    signals: SignalReader,
    /// Taken from the queue, and waiting for the signals that came before it.
    held: Option<Box<(Envelope<M>, usize)>>,
    delayed: Rc<Cell<usize>>,
    vitals: Arc<Vitals>,
    clock: Clock,
    scheduler: Option<Arc<dyn Scheduler>>,
    handled: IntCounter,
    handling_time: Histogram,
}

enum Step {
    Handled,
    Idle,
    Stop,
}

impl<M: Bus> Pump<M> {
    pub(crate) fn new(
        queue: Arc<Queue<M>>,
        signals: SignalReader,
        vitals: Arc<Vitals>,
        edges: &Edges,
    ) -> Self {
        let handled = edges.metrics.counters(
            "baton_subsystem_messages_total",
            "Messages and signals that a subsystem handled",
            &["subsystem"],
        );
        let handling_time = edges.metrics.timers(
            "baton_subsystem_handling_seconds",
            "Time that a subsystem spent on one turn of up to 64 messages",
            &["subsystem"],
        );
        Self {
            queue,
            left_in_turn: Rc::default(),
            signals,
            held: None,
            delayed: Rc::default(),
            vitals,
            clock: edges.clock.clone(),
            scheduler: edges.scheduler.clone(),
            handled: handled.with_label_values(&[M::SUBSYSTEM]),
            handling_time: handling_time.with_label_values(&[M::SUBSYSTEM]),
        }
    }

    fn step<A: Subsystem<M>>(&mut self, actor: &mut A, ctx: &mut Context<A>) -> Step {
        let next = self.held.take().map(|held| *held).or_else(|| self.queue.pop());
        match (self.signals.next(), next) {
            (Err(Overrun), _) => {
                tracing::error!(subsystem = M::SUBSYSTEM, "The subsystem fell too far behind the chain");
                Step::Stop
            }
            (Ok(Some(signal)), next) => {
                self.held = next.map(Box::new);
                self.trace(&signal, 0);
                let last = matches!(signal, Signal::Shutdown);
                <A as Handler<Signal>>::handle(actor, signal, ctx);
                if last { Step::Stop } else { Step::Handled }
            }
            (Ok(None), Some((envelope, behind))) => {
                self.trace(&envelope.message, behind + 1);
                self.deliver(envelope, actor, ctx);
                Step::Handled
            }
            (Ok(None), None) => Step::Idle,
        }
    }

    fn deliver<A: Subsystem<M>>(
        &self,
        Envelope { message, delay, .. }: Envelope<M>,
        actor: &mut A,
        ctx: &mut Context<A>,
    ) {
        if delay.is_zero() {
            return <A as Handler<M>>::handle(actor, message, ctx);
        }
        if self.delayed.get() >= MAX_DELAYED {
            return self.queue.count_drop();
        }
        let delayed = self.delayed.clone();
        delayed.update(|count| count + 1);
        ctx.detach(self.clock.sleep(delay), move |actor, (), ctx| {
            delayed.update(|count| count - 1);
            <A as Handler<M>>::handle(actor, message, ctx);
        });
    }

    fn trace<T>(&self, message: &T, queue_depth: usize) {
        if let Some(scheduler) = &self.scheduler {
            let mut hasher = DefaultHasher::new();
            discriminant(message).hash(&mut hasher);
            scheduler.handling(M::SUBSYSTEM, hasher.finish(), queue_depth);
        }
    }
}

impl<M: Bus, A: Subsystem<M>> ActorFuture<A> for Pump<M> {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        actor: &mut A,
        ctx: &mut Context<A>,
        task: &mut task::Context<'_>,
    ) -> Poll<()> {
        let pump = self.get_mut();
        pump.queue.waker.register(task.waker());
        let started = pump.clock.uptime();
        let mut handled = 0;
        let outcome = loop {
            pump.vitals.beat();
            // `ctx.wait` means that the actor wants no message for now.
            let pause = handled == pump.left_in_turn.get()
                || ctx.waiting()
                || (handled > 0 && pump.scheduler.as_ref().is_some_and(|scheduler| scheduler.should_yield()));
            if pause {
                task.waker().wake_by_ref();
                break Poll::Pending;
            }
            match pump.step(actor, ctx) {
                Step::Handled => handled += 1,
                Step::Idle => break Poll::Pending,
                Step::Stop => {
                    ctx.terminate();
                    break Poll::Ready(());
                }
            }
        };
        if handled > 0 {
            pump.left_in_turn.update(|left| left - handled);
            pump.handled.inc_by(handled);
            pump.handling_time.observe(pump.clock.uptime().saturating_sub(started).as_secs_f64());
        }
        outcome
    }
}
