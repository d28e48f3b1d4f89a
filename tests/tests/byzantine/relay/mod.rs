//! Attacks on sync, block import and fork choice.

mod accountability;
mod catch_ups;
mod crowds;
mod duplicates;
mod floods;
mod forced_changes;
mod invalid_blocks;
mod joining;
mod justifications;
mod launch;
mod mining;
mod padding;
mod repair;
mod reports;
mod restarts;
mod sync;
mod twins;
mod warp;
mod warrants;

use crate::support::SLOT;
use baton::{
    Changes, Verdict,
    messages::{
        BlockOrigin, ChainMessage, GrandpaMessage, ImportError, NetworkMessage,
        wire::{Notice, protocol},
    },
    primitives::{
        Block, BlockId, DigestItem, Extrinsic, Header, Slot, Timestamp,
        babe::{self, PreDigest},
        crypto::{development_uri, sr25519::Pair},
        runtime::BlockRequest,
    },
    sim::{self, Network, Scenario, Simulation},
};
use parity_scale_codec::Encode;
use std::sync::Arc;

fn simulation(validators: usize, adjust: impl FnOnce(&mut Scenario)) -> Simulation {
    let mut scenario = Scenario::new(validators, 0);
    scenario.epoch_slots = Some(1000);
    adjust(&mut scenario);
    sim::simulation(scenario).unwrap()
}

fn key(validator: usize) -> Pair {
    Pair::from_uri(&development_uri(validator).parse().unwrap())
}

pub(super) fn current_slot(network: &Network) -> Slot {
    Slot::at(network.wiring(0).unwrap().edges().clock.now(), SLOT)
}

/// From `head` down to genesis.
fn ancestry(network: &Network, node: usize, head: BlockId) -> Vec<Header> {
    std::iter::successors(network.header(node, head.hash), |child| network.header(node, child.parent_hash))
        .collect()
}

fn builds_on(network: &Network, node: usize, block: BlockId) -> bool {
    ancestry(network, node, network.best(node)).iter().any(|header| header.id() == block)
}

fn author_of(header: &Header) -> usize {
    PreDigest::of(header).unwrap().authority_index() as usize
}

/// The unfinalized blocks of `author` on node 0's best chain, newest first.
fn blocks_of(network: &Network, author: usize) -> Vec<Header> {
    let mut chain = ancestry(network, 0, network.best(0));
    chain.retain(|header| header.number > network.finalized(0).number + 1 && author_of(header) == author);
    chain
}

fn mute_voter() -> Changes {
    Changes::new().intercept_from::<GrandpaMessage, NetworkMessage, _>(|_| {
        |message| match message {
            NetworkMessage::Publish(_) | NetworkMessage::Notify(..) => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    })
}

async fn build(
    network: &Network,
    node: usize,
    parent: Header,
    (pre_digest, timestamp): (DigestItem, Timestamp),
    transactions: Vec<Extrinsic>,
) -> Block {
    let request = Box::new(BlockRequest {
        parent,
        pre_digests: vec![pre_digest],
        timestamp,
        parachains: Default::default(),
        transactions,
    });
    let chain = network.wiring(node).unwrap().sender();
    chain.ask(SLOT, |reply| ChainMessage::Build { request, reply }).await.unwrap().unwrap()
}

/// A valid block for a claim, built on `node` and sealed by `author`. Each `variant` gives another.
pub(super) async fn forge(
    network: &Network,
    (node, author): (usize, usize),
    parent: Header,
    (claim, variant): (&PreDigest, u64),
    transactions: Vec<Extrinsic>,
) -> Arc<Block> {
    let timestamp = Timestamp(claim.slot().start(SLOT).0 + variant);
    let mut block = build(network, node, parent, (claim.to_item(), timestamp), transactions).await;
    babe::seal(&mut block.header, &key(author));
    Arc::new(block)
}

async fn twin_of(network: &Network, node: usize, header: &Header, variant: u64) -> Arc<Block> {
    let (parent, claim) = (network.header(node, header.parent_hash).unwrap(), PreDigest::of(header).unwrap());
    forge(network, (node, author_of(header)), parent, (&claim, variant), Vec::new()).await
}

async fn import(
    network: &Network,
    node: usize,
    block: &Arc<Block>,
    origin: BlockOrigin,
) -> Result<(), ImportError> {
    let (chain, block) = (network.wiring(node).unwrap().sender(), block.clone());
    chain.ask(SLOT, |reply| ChainMessage::Import { block, origin, reply }).await.unwrap()
}

/// Makes a faulty node hold a block, so that it serves it.
pub(super) async fn plant(network: &Network, node: usize, block: &Arc<Block>) {
    import(network, node, block, BlockOrigin::Needed).await.unwrap();
}

/// Returns whether the two are connected.
pub(super) fn push(network: &Network, from: usize, to: usize, block: Arc<Block>) -> bool {
    network.inject(from, to, protocol::SYNC, Notice::Block(block).encode())
}
