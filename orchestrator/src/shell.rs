//! The ways in which an actor does something later.

use crate::Clock;
use actix::{Actor, ActorFutureExt, AsyncContext, Context, SpawnHandle, fut::wrap_future};
use std::{cell::Cell, rc::Rc, time::Duration};

/// Runs futures beside an actor.
pub trait Detach<A: Actor> {
    /// Runs `future` while the actor goes on handling messages, then calls `then` with its output. The future
    /// ends with the actor, or with `ctx.cancel_future`.
    fn detach<F, Then>(&mut self, future: F, then: Then) -> SpawnHandle
    where
        F: Future + 'static,
        Then: FnOnce(&mut A, F::Output, &mut A::Context) + 'static;
}

impl<A: Actor<Context = Context<A>>> Detach<A> for Context<A> {
    fn detach<F, Then>(&mut self, future: F, then: Then) -> SpawnHandle
    where
        F: Future + 'static,
        Then: FnOnce(&mut A, F::Output, &mut Context<A>) + 'static,
    {
        self.spawn(wrap_future::<_, A>(future).map(|output, actor, ctx| then(actor, output, ctx)))
    }
}

/// One timer, which always calls the same method of its actor.
pub struct Alarm<A: Actor> {
    clock: Clock,
    ring: fn(&mut A, &mut A::Context),
    /// The uptime at which it rings, while it is set.
    pending: Rc<Cell<Option<(Duration, SpawnHandle)>>>,
}

impl<A: Actor<Context = Context<A>>> Alarm<A> {
    pub fn new(clock: &Clock, ring: fn(&mut A, &mut Context<A>)) -> Self {
        Self { clock: clock.clone(), ring, pending: Rc::default() }
    }

    pub(crate) fn ring_unless_set(&self, delay: Duration, ctx: &mut Context<A>) {
        if self.pending.get().is_none() {
            self.ring_within(delay, ctx);
        }
    }

    /// Rings once after `delay`, unless it is already set to ring sooner.
    pub fn ring_within(&self, delay: Duration, ctx: &mut Context<A>) {
        let due = self.clock.uptime().saturating_add(delay);
        match self.pending.get() {
            Some((sooner, _)) if sooner <= due => return,
            Some((_, later)) => drop(ctx.cancel_future(later)),
            None => {}
        }
        let (pending, ring) = (self.pending.clone(), self.ring);
        let handle = ctx.detach(self.clock.sleep(delay), move |actor, (), ctx| {
            pending.set(None);
            ring(actor, ctx);
        });
        self.pending.set(Some((due, handle)));
    }
}
