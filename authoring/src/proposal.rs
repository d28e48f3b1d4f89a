//! Gathers a block's contents, has it built, and publishes it once it is sealed.

use baton_messages::{
    AuthoringBase, AvailabilityDistributionMessage, BackingMessage, BlockOrigin, ChainMessage,
    DisputeMessage, PoolMessage, SyncMessage,
};
use baton_orchestrator::{Clock, Edges, Sender};
use baton_primitives::{
    Block, DigestItem, Header, Slot, Timestamp,
    parachain::ParachainsInherent,
    runtime::{BlockRequest, RuntimeError},
};
use futures::future::join4;
use prometheus::{Histogram, IntCounter};
use std::{sync::Arc, time::Duration};

/// The part of a slot that neighbours get for their answers.
const GATHERING_SHARE: u32 = 4;

/// The buses that an author sends on.
#[derive(Clone)]
pub struct Buses {
    pub chain: Sender<ChainMessage>,
    pub sync: Sender<SyncMessage>,
    pub backing: Sender<BackingMessage>,
    pub availability: Sender<AvailabilityDistributionMessage>,
    pub disputes: Sender<DisputeMessage>,
    pub pool: Sender<PoolMessage>,
}

#[derive(Clone)]
pub struct Proposer {
    buses: Buses,
    slot_duration: Duration,
    clock: Clock,
    authored: IntCounter,
    build_time: Histogram,
}

impl Proposer {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            buses,
            slot_duration,
            clock: edges.clock.clone(),
            authored: edges.metrics.counter("baton_blocks_authored_total", "Blocks that we authored"),
            build_time: edges
                .metrics
                .timer("substrate_proposer_block_constructed", "Seconds to gather and build a block"),
        }
    }

    /// The best block from before `slot`.
    pub async fn base(self, slot: Slot) -> Option<AuthoringBase> {
        self.buses
            .chain
            .ask(self.slot_duration / 2, |reply| ChainMessage::AuthoringBase { slot, reply })
            .await
            .ok()
    }

    /// Builds an unsealed block.
    pub async fn propose(
        self,
        parent: Header,
        pre_digest: DigestItem,
        timestamp: Timestamp,
    ) -> Result<Block, RuntimeError> {
        let Self { buses, slot_duration, clock, .. } = &self;
        let (hash, patience, started) = (parent.hash(), *slot_duration / GATHERING_SHARE, clock.uptime());
        let (bitfields, backed_candidates, disputes, transactions) = join4(
            buses.availability.ask(patience, |reply| AvailabilityDistributionMessage::Bitfields {
                relay_parent: hash,
                reply,
            }),
            buses.backing.ask(patience, |reply| BackingMessage::Backed { relay_parent: hash, reply }),
            buses.disputes.ask(patience, |reply| DisputeMessage::VotesForBlock { parent: hash, reply }),
            buses.pool.ask(patience, |reply| PoolMessage::Ready { parent: hash, reply }),
        )
        .await;
        let empty = BlockRequest {
            parent,
            pre_digests: vec![pre_digest],
            timestamp,
            parachains: ParachainsInherent::default(),
            transactions: Vec::new(),
        };
        let parachains = ParachainsInherent {
            bitfields: bitfields.unwrap_or_default(),
            backed_candidates: backed_candidates.unwrap_or_default(),
            disputes: disputes.unwrap_or_default(),
        };
        let full =
            BlockRequest { parachains, transactions: transactions.unwrap_or_default(), ..empty.clone() };
        let build = async |request| {
            let built = buses
                .chain
                .ask(*slot_duration, |reply| ChainMessage::Build { request: Box::new(request), reply });
            built.await.unwrap_or_else(|error| Err(RuntimeError::Unavailable(error.to_string())))
        };
        let block = match build(full).await {
            Err(RuntimeError::Rejected(reason)) => {
                let block = build(empty).await?;
                tracing::warn!("The runtime refused a block's contents, so it is built empty: {reason}");
                block
            }
            built => built?,
        };
        self.build_time.observe(clock.uptime().saturating_sub(started).as_secs_f64());
        Ok(block)
    }

    /// Sends a sealed block to our peers, and imports it.
    pub async fn publish(self, block: Block) {
        let (id, block) = (block.header.id(), Arc::new(block));
        tracing::info!(block = %id, "Authored");
        self.authored.inc();
        self.buses.sync.send(SyncMessage::Authored(block.clone()));
        let import = |reply| ChainMessage::Import { block, origin: BlockOrigin::Authored, reply };
        if let Ok(Err(error)) = self.buses.chain.ask(self.slot_duration, import).await {
            tracing::warn!(block = %id, "Cannot import our own block: {error}");
        }
    }
}
