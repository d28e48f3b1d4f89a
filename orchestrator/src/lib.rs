//! The overseer: it runs subsystems, carries their messages, and notices when one dies or hangs.
//!
//! A subsystem is an actix actor that handles one [`Bus`](baton_messages::Bus) and
//! [`Signal`](baton_messages::Signal). It holds no address of another, only a [`Sender`] for each bus that it
//! sends on, and reaches the outside only through its [`Edges`]. A handler never waits:
//!
//! - [`Sender::send`] returns at once, and [`Sender::ask`] returns a future with a deadline;
//! - [`Compute::run`] moves heavy work off the actor's thread;
//! - [`Detach::detach`] runs such a future beside the actor and hands it the output;
//! - an [`Alarm`] wakes the actor by the [`Clock`].
//!
//! ```
//! use actix::{Actor, Context, Handler};
//! use baton_messages::{ChainMessage, GrandpaMessage, Signal};
//! use baton_orchestrator::{Detach, Sender};
//! use std::time::Duration;
//!
//! struct Watcher {
//!     chain: Sender<ChainMessage>,
//!     best: u32,
//! }
//!
//! impl Actor for Watcher {
//!     type Context = Context<Self>;
//! }
//!
//! impl Handler<Signal> for Watcher {
//!     type Result = ();
//!
//!     fn handle(&mut self, _: Signal, ctx: &mut Context<Self>) {
//!         let position = self.chain.ask(Duration::from_secs(1), ChainMessage::Position);
//!         ctx.detach(position, |watcher, position, _| {
//!             watcher.best = position.map_or(watcher.best, |position| position.status.best.number);
//!         });
//!     }
//! }
//!
//! impl Handler<GrandpaMessage> for Watcher {
//!     type Result = ();
//!
//!     fn handle(&mut self, _: GrandpaMessage, _: &mut Context<Self>) {}
//! }
//! ```
//!
//! [`Changes`] replace or intercept subsystems, and a [`Harness`] runs one alone.

mod batch;
mod changes;
mod edges;
mod fair_batch;
mod harness;
mod harness_chain;
mod hedge;
mod leaves;
mod metrics;
mod overseer;
mod pump;
mod queue;
mod sender;
mod shell;
mod signals;
mod supervisor;
mod wiring;

pub use batch::{Batcher, Pace};
pub use changes::{Changes, Verdict};
pub use edges::{
    Clock, Compute, ComputeError, Edges, InlineCompute, Job, Scheduler, SystemTime, ThreadPool, TimeSource,
    VirtualTime, Work, Workers,
};
pub use fair_batch::FairBatcher;
pub use harness::Harness;
pub use leaves::RecentLeaves;
pub use metrics::Metrics;
pub use overseer::{Config, OnFailure, Overseer, OverseerBuilder, Placement, Subsystem};
pub use queue::Delivery;
pub use sender::{NoReply, Sender};
pub use shell::{Alarm, Detach};
pub use signals::SignalSender;
pub use supervisor::{Fatal, Health};
pub use wiring::Wiring;
