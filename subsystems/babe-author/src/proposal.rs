//! Gathers a block's contents and has it built.

use crate::Buses;
use baton_messages::{
    AvailabilityDistributionMessage, BackingMessage, ChainMessage, DisputeMessage, PoolMessage,
};
use baton_primitives::{
    Block, Header,
    babe::PreDigest,
    parachain::ParachainsInherent,
    runtime::{BlockRequest, RuntimeError},
};
use futures::future::join4;
use std::time::Duration;

/// The part of a slot that neighbours get for their answers.
const GATHERING_SHARE: u32 = 4;

pub(crate) async fn propose(
    buses: Buses,
    parent: Header,
    claim: &PreDigest,
    slot_duration: Duration,
) -> Result<Block, RuntimeError> {
    let (hash, patience) = (parent.hash(), slot_duration / GATHERING_SHARE);
    let (bitfields, backed_candidates, disputes, transactions) = join4(
        buses
            .availability
            .ask(patience, |reply| AvailabilityDistributionMessage::Bitfields { relay_parent: hash, reply }),
        buses.backing.ask(patience, |reply| BackingMessage::Backed { relay_parent: hash, reply }),
        buses.disputes.ask(patience, |reply| DisputeMessage::VotesForBlock { parent: hash, reply }),
        buses.pool.ask(patience, |reply| PoolMessage::Ready { parent: hash, reply }),
    )
    .await;
    let empty = BlockRequest {
        parent,
        pre_digests: vec![claim.to_item()],
        timestamp: claim.slot().start(slot_duration),
        parachains: ParachainsInherent::default(),
        transactions: Vec::new(),
    };
    let parachains = ParachainsInherent {
        bitfields: bitfields.unwrap_or_default(),
        backed_candidates: backed_candidates.unwrap_or_default(),
        disputes: disputes.unwrap_or_default(),
    };
    let full = BlockRequest { parachains, transactions: transactions.unwrap_or_default(), ..empty.clone() };
    let build = async |request| {
        let built =
            buses.chain.ask(slot_duration, |reply| ChainMessage::Build { request: Box::new(request), reply });
        built.await.unwrap_or_else(|error| Err(RuntimeError::Unavailable(error.to_string())))
    };
    match build(full).await {
        Err(RuntimeError::Rejected(reason)) => {
            tracing::warn!("The runtime refused a block's contents, so it is built empty: {reason}");
            build(empty).await
        }
        built => built,
    }
}
