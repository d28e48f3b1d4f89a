use crate::{
    gossip::{Seen, Spreader},
    intake::Intake,
    metrics::Metrics,
    pool::{Pool, Refusal, Status},
    reports::Reports,
    upkeep::Upkeep,
};
use actix::{Actor, Context, Handler};
use baton_messages::{NetworkMessage, PeerId, PoolMessage, Received, RuntimeApiMessage, Signal};
use baton_orchestrator::{Alarm, Edges, Sender};
use baton_primitives::{
    BlockId, Extrinsic, Hash,
    runtime::{MAX_BLOCK_BYTES, RuntimeError, TransactionSource, ValidTransaction},
};
use baton_store::{Blocks, DiskError};
use std::{num::NonZeroU64, time::Duration};

const RUNTIME_PATIENCE_SLOTS: u32 = 16;
const REPEAT_SLOTS: u64 = 4;
/// The part of a slot for which new transactions are collected into one notice.
const FLOOD_SHARE: u32 = 50;
/// An author is offered more than fits, since the runtime may leave some out.
const MAX_OFFERED: usize = 4096;
const MAX_OFFERED_BYTES: usize = 2 * MAX_BLOCK_BYTES;

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub runtime: Sender<RuntimeApiMessage>,
}

pub struct TransactionPool {
    pub(crate) slot_duration: Duration,
    pub(crate) epoch_slots: NonZeroU64,
    pub(crate) buses: Buses,
    pub(crate) edges: Edges,
    pub(crate) metrics: Metrics,
    pub(crate) blocks: Blocks,
    /// `None` until the first signal.
    pub(crate) best: Option<BlockId>,
    pub(crate) pool: Pool,
    pub(crate) intake: Intake,
    pub(crate) upkeep: Upkeep,
    pub(crate) reports: Reports,
    pub(crate) seen: Seen,
    spreader: Spreader,
    flood: Alarm<Self>,
    tick: Alarm<Self>,
    ticks: u64,
}

impl TransactionPool {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            epoch_slots: NonZeroU64::MIN,
            buses,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            blocks: Blocks::new(&edges.disk),
            best: None,
            pool: Pool::default(),
            intake: Intake::default(),
            upkeep: Upkeep::default(),
            reports: Reports::default(),
            seen: Seen::default(),
            spreader: Spreader::default(),
            flood: Alarm::new(&edges.clock, Self::spread),
            tick: Alarm::new(&edges.clock, Self::on_tick),
            ticks: 0,
        }
    }

    /// Shares an author's places among the offence reports by epoch, and not by slot.
    #[must_use]
    pub fn with_epoch_slots(self, epoch_slots: u64) -> Self {
        Self { epoch_slots: NonZeroU64::new(epoch_slots).unwrap_or(NonZeroU64::MIN), ..self }
    }

    pub(crate) fn patience(&self) -> Duration {
        self.slot_duration * RUNTIME_PATIENCE_SLOTS
    }

    pub(crate) fn or_fatal(&self, result: Result<(), DiskError>) {
        if let Err(error) = result {
            self.edges.fatal.raise(error);
        }
    }

    pub(crate) fn validate(
        &self,
        at: BlockId,
        source: TransactionSource,
        transaction: Extrinsic,
    ) -> impl Future<Output = Result<ValidTransaction, RuntimeError>> + use<> {
        let question =
            |reply| RuntimeApiMessage::ValidateTransaction { at: at.hash, source, transaction, reply };
        let answer = self.buses.runtime.ask(self.patience(), question);
        async { answer.await.map_err(|error| RuntimeError::Unavailable(error.to_string()))? }
    }

    /// Puts a transaction that is valid at `at` into the pool, and passes it on.
    pub(crate) fn admit(
        &mut self,
        hash: Hash,
        transaction: Extrinsic,
        validity: ValidTransaction,
        at: BlockId,
        from: Option<PeerId>,
        ctx: &mut Context<Self>,
    ) -> Result<(), Refusal> {
        let is_new = self.pool.get(&hash).is_none();
        self.pool.insert(hash, transaction, validity, at.number)?;
        if is_new {
            self.metrics.admitted.inc();
            self.spreader.add(hash, from);
            self.flood.ring_within(self.slot_duration / FLOOD_SHARE, ctx);
        }
        self.update_gauges();
        Ok(())
    }

    fn spread(&mut self, _: &mut Context<Self>) {
        for notice in self.spreader.take_notices(&self.pool) {
            self.buses.network.send(notice);
        }
    }

    fn on_tick(&mut self, ctx: &mut Context<Self>) {
        self.ticks += 1;
        if self.ticks.is_multiple_of(REPEAT_SLOTS) {
            self.seen.age();
            self.spreader.repeat(&self.pool);
            self.spread(ctx);
        }
        let flushed = self.flush_reports();
        self.or_fatal(flushed);
        self.pursue_reports(ctx);
        self.tick.ring_within(self.slot_duration, ctx);
    }

    fn follow_best(&mut self) -> Result<(), DiskError> {
        let best = self.blocks.best()?.unwrap_or(self.upkeep.finalized);
        self.best = Some(best);
        self.follow(best.hash)
    }

    fn ready(&mut self, parent: Hash) -> Vec<Extrinsic> {
        let followed = self.follow(parent);
        self.or_fatal(followed);
        let mut bytes = 0;
        let offered = self.pool.ready().take(MAX_OFFERED).take_while(|transaction| {
            bytes += transaction.0.len();
            bytes <= MAX_OFFERED_BYTES
        });
        offered.cloned().collect()
    }

    pub(crate) fn update_gauges(&self) {
        self.metrics.waiting.set(self.pool.waiting as i64);
        self.metrics.held.set(self.pool.len() as i64);
        self.metrics.bytes.set(self.pool.bytes as i64);
        self.metrics.reports.set(self.reports.len() as i64);
    }
}

impl Actor for TransactionPool {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let loaded = self.load_reports();
        self.or_fatal(loaded);
        self.on_tick(ctx);
    }
}

impl Handler<PoolMessage> for TransactionPool {
    type Result = ();

    fn handle(&mut self, message: PoolMessage, ctx: &mut Context<Self>) {
        match message {
            PoolMessage::Submit { transaction, reply } => self.on_submit(transaction, reply),
            PoolMessage::Transactions(Received { peer, message }) => self.on_transactions(peer, message),
            PoolMessage::ReportOffence { offence, at } => {
                let stored = self.on_offence(offence, at);
                self.or_fatal(stored);
                self.pursue_reports(ctx);
            }
            PoolMessage::Ready { parent, reply } => reply.send(self.ready(parent)),
            PoolMessage::Pending(reply) => {
                let waiting =
                    self.pool.after(Hash::default()).filter(|(_, entry)| entry.status == Status::Waiting);
                reply.send(waiting.map(|(_, entry)| entry.transaction.clone()).collect());
            }
            _ => {}
        }
        self.validate_next(ctx);
        self.update_gauges();
    }
}

impl Handler<Signal> for TransactionPool {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        let followed = match &signal {
            Signal::ActiveLeaves(update) if update.activated => self.follow_best(),
            Signal::BlockFinalized(update) => {
                self.finalize(update.block, self.best.is_none()).and_then(|()| self.follow_best())
            }
            _ => return,
        };
        self.or_fatal(followed);
        if matches!(signal, Signal::ActiveLeaves(_)) {
            self.revalidate(ctx);
        }
        self.validate_next(ctx);
        self.update_gauges();
    }
}
