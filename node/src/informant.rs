//! Tells the operator how the node is doing, and keeps it from signing until it has listened for its own keys.

use actix::{Actor, Context, Handler};
use baton_messages::{Bus, Overflow, RelayBlock, Reply, Signal, Voters};
use baton_orchestrator::{Alarm, Edges};
use baton_primitives::{BlockId, BlockNumber, Slot};
use std::{collections::VecDeque, sync::Arc, time::Duration};

/// Long enough to connect, and to hear a round of votes from another node that has our keys.
const LISTENING_SLOTS: u32 = 3;
/// An old block at a new height makes the node listen for this part of a slot longer. Other versions of a block
/// earn nothing, so listening ends.
const EXTENSION_SHARE: u32 = 4;
const REPORT_PERIOD: Duration = Duration::from_secs(30);
const TIMED_BLOCKS: usize = 15;

#[derive(Debug)]
pub(crate) enum InformantMessage {
    Newest(Reply<Option<Sighting>>),
}

/// The newest block that was signalled.
#[derive(Clone)]
pub(crate) struct Sighting {
    pub(crate) block: Arc<RelayBlock>,
    pub(crate) voters: Arc<Voters>,
    /// The median time from the start of a slot to the import of its block.
    pub(crate) lateness: Duration,
}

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
    /// That of the highest block so far.
    height: BlockNumber,
    report_alarm: Alarm<Self>,
    newest: Option<(Arc<RelayBlock>, Arc<Voters>)>,
    /// For recent blocks, the uptime of their import and how far into their slots that was.
    arrivals: VecDeque<(Duration, Duration)>,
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
            height: 0,
            report_alarm: Alarm::new(&edges.clock, Self::report),
            newest: None,
            arrivals: VecDeque::new(),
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

    /// While old blocks are still coming in, the node cannot hear what is being signed now.
    fn listen_longer(&mut self, block: &RelayBlock) {
        let gained = block.id.number.saturating_sub(self.height);
        self.height += gained;
        if let Some(until) = self.listening_until.as_mut().filter(|_| block.slot < self.first_slot) {
            let latest = self.edges.clock.uptime() + self.slot_duration * LISTENING_SLOTS;
            *until = latest.min(*until + self.slot_duration / EXTENSION_SHARE * gained);
        }
    }

    /// Of a burst of blocks only the last counts, since those before it waited for something else than the clock.
    fn time_arrival(&mut self, slot: Slot) {
        let uptime = self.edges.clock.uptime();
        if self.arrivals.back().is_some_and(|(last, _)| uptime < *last + self.slot_duration / 2) {
            self.arrivals.pop_back();
        } else if self.arrivals.len() == TIMED_BLOCKS {
            self.arrivals.pop_front();
        }
        self.arrivals.push_back((uptime, self.edges.clock.now().since(slot.start(self.slot_duration))));
    }

    fn sighting(&self) -> Option<Sighting> {
        let mut delays: Vec<_> = self.arrivals.iter().map(|(_, delay)| *delay).collect();
        delays.sort();
        // The first may be a stored block, so one alone says nothing.
        let lateness = delays.len().checked_sub(2).map(|last| delays[last / 2]).unwrap_or_default();
        self.newest.clone().map(|(block, voters)| Sighting { block, voters, lateness })
    }

    fn report(&mut self, ctx: &mut Context<Self>) {
        self.report_alarm.ring_within(REPORT_PERIOD, ctx);
        let peers = self.edges.metrics.gauge("substrate_sub_libp2p_peers_count", "Connected peers").get();
        let newest = self.newest.as_ref().map(|(block, _)| block.id).unwrap_or_default();
        tracing::info!(peers, %newest, finalized = %self.finalized, "Running");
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

    fn handle(&mut self, InformantMessage::Newest(reply): InformantMessage, _: &mut Context<Self>) {
        reply.send(self.sighting());
    }
}

impl Handler<Signal> for Informant {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        match signal {
            Signal::ActiveLeaves(update) => {
                self.newest = Some((update.block.clone(), update.voters.clone()));
                self.time_arrival(update.block.slot);
                self.listen_longer(&update.block);
            }
            Signal::BlockFinalized(update) => self.finalized = update.block,
            _ => {}
        }
    }
}
