use crate::{Buses, Config};
use actix::{Actor, AsyncContext, Context, Handler, SpawnHandle};
use baton_authoring::Proposer;
use baton_messages::{AuthorMessage, Signal};
use baton_orchestrator::{Detach, Edges, Work};
use baton_primitives::{Block, Slot, Timestamp, pow};
use prometheus::{IntCounter, IntGauge};
use rand::Rng;
use rand_chacha::ChaCha20Rng;

const BATCHES_PER_BLOCK_TIME: u32 = 16;
const UNLIMITED_BATCH: u64 = 1 << 15;

/// All that one attempt needs.
#[derive(Clone)]
struct Rig {
    config: Config,
    proposer: Proposer,
    edges: Edges,
    hashes: IntCounter,
    difficulty: IntGauge,
}

impl Rig {
    /// Works on one block for up to half a block time.
    async fn attempt(&self, mut next_nonce: u64) -> Option<Block> {
        let (clock, Config { block_time, hashes_per_block_time, .. }) = (&self.edges.clock, &self.config);
        let base = self.proposer.clone().base(Slot(u64::MAX)).await?;
        let pow::Target { after, difficulty } = base.work?;
        self.difficulty.set(difficulty.0.try_into().unwrap_or(i64::MAX));
        let time = clock.now().max(Timestamp(after.0.saturating_add(1)));
        let built = self.proposer.clone().propose(base.parent, pow::pre_digest(time), time).await;
        let mut block =
            built.inspect_err(|error| tracing::warn!("Cannot build a block to mine: {error}")).ok()?;
        let (hash, deadline) = (block.header.hash(), clock.uptime() + *block_time / 2);
        let batch = hashes_per_block_time
            .map_or(UNLIMITED_BATCH, |limit| limit.div_ceil(BATCHES_PER_BLOCK_TIME.into()));
        while clock.uptime() < deadline {
            if hashes_per_block_time.is_some() {
                clock.sleep(*block_time / BATCHES_PER_BLOCK_TIME).await;
            }
            let (algorithm, mut nonces) =
                (self.config.algorithm.clone(), (0..batch).map(move |step| next_nonce.wrapping_add(step)));
            let search = move || nonces.find(|nonce| difficulty.is_met(&*algorithm, &hash, *nonce));
            let found = self.edges.compute.run(Work::Coding, search).await.ok()?;
            self.hashes.inc_by(batch);
            if let Some(nonce) = found {
                pow::seal(&mut block.header, nonce);
                return Some(block);
            }
            next_nonce = next_nonce.wrapping_add(batch);
        }
        None
    }
}

pub struct PowMiner {
    rig: Rig,
    rng: ChaCha20Rng,
    attempt: Option<SpawnHandle>,
    catching_up: bool,
}

impl PowMiner {
    pub fn new(config: Config, buses: Buses, edges: &Edges) -> Self {
        let rig = Rig {
            proposer: Proposer::new(config.block_time, buses, edges),
            config,
            edges: edges.clone(),
            hashes: edges.metrics.counter("baton_pow_hashes_total", "Nonces tried"),
            difficulty: edges
                .metrics
                .gauge("baton_pow_difficulty", "The nonces that the next block takes on average"),
        };
        Self { rig, rng: edges.rng(), attempt: None, catching_up: false }
    }

    fn start_over(&mut self, ctx: &mut Context<Self>) {
        if let Some(attempt) = self.attempt.take() {
            ctx.cancel_future(attempt);
        }
        if self.catching_up {
            return;
        }
        let (rig, first_nonce) = (self.rig.clone(), self.rng.r#gen());
        let attempt = async move {
            // An attempt that fails at once must not be repeated at once.
            let pause = rig.edges.clock.uptime() + rig.config.block_time / BATCHES_PER_BLOCK_TIME;
            match rig.attempt(first_nonce).await {
                Some(block) => rig.proposer.publish(block).await,
                None => rig.edges.clock.sleep(pause.saturating_sub(rig.edges.clock.uptime())).await,
            }
        };
        self.attempt = Some(ctx.detach(attempt, |miner, (), ctx| {
            miner.attempt = None;
            miner.start_over(ctx);
        }));
    }
}

impl Actor for PowMiner {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.start_over(ctx);
    }
}

impl Handler<AuthorMessage> for PowMiner {
    type Result = ();

    fn handle(&mut self, message: AuthorMessage, ctx: &mut Context<Self>) {
        if let AuthorMessage::CatchingUp(catching_up) = message {
            self.catching_up = catching_up;
            self.start_over(ctx);
        }
    }
}

impl Handler<Signal> for PowMiner {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        if matches!(signal, Signal::ActiveLeaves(update) if update.activated) {
            self.start_over(ctx);
        }
    }
}
