//! Reports those who lost a dispute of a past session.
//!
//! A Polkadot SDK runtime has by then forgotten whose key cast the vote. It holds the slash back until someone proves
//! that from a state of the old session.

use actix::{Actor, Context, Handler};
use baton_messages::{Bus, Overflow, PoolMessage, Signal};
use baton_orchestrator::{Compute, Detach, Edges, Sender, Work};
use baton_primitives::{
    BlockId, Hash, SessionIndex,
    runtime::{Offence, Runtime},
};
use baton_store::{Blocks, Overlay, StateStore};
use std::{cmp::Ordering, collections::BTreeMap, sync::Arc};

/// The others get their turn once these are slashed.
const MAX_REPORTS_AT_ONCE: usize = 64;

/// Nothing is sent to the reporter; it reads signals alone.
#[derive(Debug)]
pub(crate) enum SlashReporterMessage {}

impl actix::Message for SlashReporterMessage {
    type Result = ();
}

impl Bus for SlashReporterMessage {
    const SUBSYSTEM: &'static str = "slash-reporter";

    fn overflow(&self) -> Overflow {
        Overflow::Drop
    }
}

#[derive(Clone)]
struct History {
    runtime: Arc<dyn Runtime>,
    blocks: Blocks,
    states: StateStore,
}

impl History {
    fn state(&self, block: &Hash) -> Option<Overlay> {
        Some(self.states.at(self.blocks.header(block).ok()??.state_root))
    }

    /// A finalized block of the session, if one still has its state.
    fn block_of(&self, session: SessionIndex, finalized: BlockId) -> Option<Hash> {
        let mut heights = 0..finalized.number;
        while !heights.is_empty() {
            let middle = heights.start.midpoint(heights.end);
            let block = self.blocks.final_hash(middle).ok()??;
            // Pruned states are the oldest, and `None` sorts first too.
            let found = self.runtime.session_index_for_child(&mut self.state(&block)?).ok();
            match found.cmp(&Some(session)) {
                Ordering::Less => heights.start = middle + 1,
                Ordering::Greater => heights.end = middle,
                Ordering::Equal => return Some(block),
            }
        }
        None
    }

    fn reports(&self, finalized: BlockId) -> Option<Vec<PoolMessage>> {
        let losses = self.runtime.unapplied_slashes(&mut self.state(&finalized.hash)?).ok()?;
        let mut blocks = BTreeMap::new();
        let reports = losses.into_iter().filter_map(|loss| {
            let at = (*blocks.entry(loss.session).or_insert_with(|| self.block_of(loss.session, finalized)))?;
            Some(PoolMessage::ReportOffence { offence: Offence::DisputeLost(Box::new(loss)), at })
        });
        Some(reports.take(MAX_REPORTS_AT_ONCE).collect())
    }
}

pub(crate) struct SlashReporter {
    history: History,
    pool: Sender<PoolMessage>,
    compute: Compute,
    busy: bool,
}

impl SlashReporter {
    pub(crate) fn new(
        runtime: Arc<dyn Runtime>,
        states: StateStore,
        pool: Sender<PoolMessage>,
        edges: &Edges,
    ) -> Self {
        let history = History { runtime, blocks: Blocks::new(&edges.disk), states };
        Self { history, pool, compute: edges.compute.clone(), busy: false }
    }
}

impl Actor for SlashReporter {
    type Context = Context<Self>;
}

impl Handler<SlashReporterMessage> for SlashReporter {
    type Result = ();

    fn handle(&mut self, _: SlashReporterMessage, _: &mut Context<Self>) {}
}

impl Handler<Signal> for SlashReporter {
    type Result = ();

    /// Whatever fails or is passed over is tried again at the next finalized block.
    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        let Signal::BlockFinalized(update) = signal else { return };
        if std::mem::replace(&mut self.busy, true) {
            return;
        }
        let history = self.history.clone();
        let reports = self.compute.run(Work::RuntimeCall, move || history.reports(update.block));
        ctx.detach(reports, |reporter, reports, _| {
            reporter.busy = false;
            for report in reports.ok().flatten().unwrap_or_default() {
                reporter.pool.send(report);
            }
        });
    }
}
