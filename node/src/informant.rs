//! Tells the operator how the node is doing, and keeps it from signing until it has listened for its own keys.

use actix::{Actor, Context, Handler};
use baton_messages::{Bus, Overflow, Signal};
use baton_orchestrator::{Alarm, Edges};
use baton_primitives::{BlockId, Slot};
use std::time::Duration;

/// Long enough to connect, and to hear a round of votes from another node that has our keys.
const LISTENING_SLOTS: u32 = 3;
const REPORT_PERIOD: Duration = Duration::from_secs(30);

/// Nothing is sent to the informant; it reads signals alone.
#[derive(Debug)]
pub(crate) enum InformantMessage {}

impl actix::Message for InformantMessage {
    type Result = ();
}

impl Bus for InformantMessage {
    const SUBSYSTEM: &'static str = "informant";

    fn overflow(&self) -> Overflow {
        Overflow::Drop
    }
}

pub(crate) struct Informant {
    slot_duration: Duration,
    edges: Edges,
    first_slot: Slot,
    /// The uptime at which signing may begin; `None` once it has.
    listening_until: Option<Duration>,
    listening_alarm: Alarm<Self>,
    report_alarm: Alarm<Self>,
    newest: BlockId,
    finalized: BlockId,
}

impl Informant {
    pub(crate) fn new(slot_duration: Duration, edges: &Edges) -> Self {
        Self {
            slot_duration,
            edges: edges.clone(),
            first_slot: Slot::at(edges.clock.now(), slot_duration),
            listening_until: Some(edges.clock.uptime() + slot_duration * LISTENING_SLOTS),
            listening_alarm: Alarm::new(&edges.clock, Self::end_listening),
            report_alarm: Alarm::new(&edges.clock, Self::report),
            newest: BlockId::default(),
            finalized: BlockId::default(),
        }
    }

    fn end_listening(&mut self, ctx: &mut Context<Self>) {
        let now = self.edges.clock.uptime();
        // Warp sync imports no blocks while it works, so it would not show otherwise.
        let syncing = self.edges.metrics.value("substrate_sub_libp2p_is_major_syncing", &[]) > 0.0;
        self.listening_until =
            self.listening_until.map(|until| if syncing { now + self.slot_duration } else { until });
        self.listening_until.take_if(|until| *until <= now);
        match self.listening_until {
            Some(until) => self.listening_alarm.ring_within(until - now, ctx),
            None => self.edges.record.set_listening(false),
        }
    }

    fn report(&mut self, ctx: &mut Context<Self>) {
        self.report_alarm.ring_within(REPORT_PERIOD, ctx);
        let peers = self.edges.metrics.gauge("substrate_sub_libp2p_peers_count", "Connected peers").get();
        tracing::info!(peers, newest = %self.newest, finalized = %self.finalized, "Running");
    }
}

impl Actor for Informant {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.end_listening(ctx);
        self.report_alarm.ring_within(REPORT_PERIOD, ctx);
    }
}

impl Handler<InformantMessage> for Informant {
    type Result = ();

    fn handle(&mut self, _: InformantMessage, _: &mut Context<Self>) {}
}

impl Handler<Signal> for Informant {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        match signal {
            Signal::ActiveLeaves(update) => {
                self.newest = update.block.id;
                // While old blocks are still coming in, the node cannot hear what is being signed now.
                if let Some(until) =
                    self.listening_until.as_mut().filter(|_| update.block.slot < self.first_slot)
                {
                    *until = self.edges.clock.uptime() + self.slot_duration * LISTENING_SLOTS;
                }
            }
            Signal::BlockFinalized(update) => self.finalized = update.block,
            _ => {}
        }
    }
}
