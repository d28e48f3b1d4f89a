//! `chain_*`: headers and blocks.

use super::{
    Context, Hex, RpcResult, bad_params, failed,
    methods::{READ, Registered, Registry, Stream},
};
use baton_primitives::{BlockNumber, Hash, Header, grandpa};
use jsonrpsee::types::Params;
use parity_scale_codec::Encode;
use serde::Deserialize;
use serde_json::{Value, json};

const MAX_HASHES: usize = 1024;
/// When more blocks than this become final at once, a subscriber is told of the newest.
const MAX_FINALIZED_AT_ONCE: BlockNumber = 256;

pub(super) fn register(methods: &mut Registry) -> Registered {
    methods.job(&["chain_getHeader"], READ, |it, params| {
        header(it, &it.chain.or_best(params.sequence().optional_next()?)?)
    })?;
    methods.job(&["chain_getBlock"], READ, block)?;
    methods.job(&["chain_getBlockHash", "chain_getHead"], READ, block_hash)?;
    methods.job(&["chain_getFinalizedHead", "chain_getFinalisedHead"], READ, |it, _| {
        Ok(it.chain.finalized()?.hash)
    })?;
    methods.subscription(
        &["chain_subscribeNewHeads", "chain_subscribeNewHead", "subscribe_newHead"],
        "chain_newHead",
        &["chain_unsubscribeNewHeads", "chain_unsubscribeNewHead", "unsubscribe_newHead"],
        |stream, _| Box::pin(stream.follow(READ, None, new_best)),
    )?;
    methods.subscription(
        &["chain_subscribeFinalizedHeads", "chain_subscribeFinalisedHeads"],
        "chain_finalizedHead",
        &["chain_unsubscribeFinalizedHeads", "chain_unsubscribeFinalisedHeads"],
        |stream, _| Box::pin(stream.follow(READ, None, newly_final)),
    )?;
    methods.subscription(
        &["chain_subscribeAllHeads"],
        "chain_allHead",
        &["chain_unsubscribeAllHeads"],
        |stream, _| Box::pin(all_heads(stream)),
    )
}

fn header_json(header: &Header) -> Value {
    json!({
        "parentHash": header.parent_hash,
        "number": format!("{:#x}", header.number),
        "stateRoot": header.state_root,
        "extrinsicsRoot": header.extrinsics_root,
        "digest": { "logs": header.digest.iter().map(|item| Hex(item.encode())).collect::<Vec<_>>() },
    })
}

fn header(context: &Context, block: &Hash) -> RpcResult<Option<Value>> {
    Ok(context.chain.blocks.header(block).map_err(failed)?.as_ref().map(header_json))
}

fn block(context: &Context, params: Params<'_>) -> RpcResult<Option<Value>> {
    let (hash, blocks) = (context.chain.or_best(params.sequence().optional_next()?)?, &context.chain.blocks);
    let justifications =
        blocks.justification(&hash).map_err(failed)?.map(|it| [(grandpa::ENGINE, it.encode())]);
    Ok(blocks.block(&hash).map_err(failed)?.map(|block| {
        let extrinsics: Vec<_> = block.extrinsics.iter().map(|it| Hex(it.encode())).collect();
        let block = json!({ "header": header_json(&block.header), "extrinsics": extrinsics });
        json!({ "block": block, "justifications": justifications })
    }))
}

/// A block number as clients write it.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a block number is a 32-bit number, or its hex in a string")]
pub(super) enum Height {
    Number(BlockNumber),
    Hex(String),
}

impl Height {
    pub(super) fn number(&self) -> RpcResult<BlockNumber> {
        match self {
            Self::Number(number) => Ok(*number),
            Self::Hex(text) => text
                .strip_prefix("0x")
                .and_then(|digits| BlockNumber::from_str_radix(digits, 16).ok())
                .ok_or_else(|| bad_params("a block number in a string is 0x and the hex of a 32-bit number")),
        }
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "give a 32-bit block number, its hex in a string, or a list of those")]
enum Heights {
    One(Height),
    Several(Vec<Height>),
}

fn block_hash(context: &Context, params: Params<'_>) -> RpcResult<Value> {
    let at = |height: &Height| context.chain.blocks.best_chain_hash(height.number()?).map_err(failed);
    match params.sequence().optional_next()? {
        None => Ok(json!(context.chain.best()?.hash)),
        Some(Heights::One(height)) => Ok(json!(at(&height)?)),
        Some(Heights::Several(heights)) if heights.len() > MAX_HASHES => {
            Err(bad_params(format!("ask for at most {MAX_HASHES} hashes")))
        }
        Some(Heights::Several(heights)) => heights.iter().map(|height| Ok(json!(at(height)?))).collect(),
    }
}

fn new_best(context: &Context, told: &mut Option<Hash>) -> RpcResult<Vec<Value>> {
    let best = context.chain.best()?.hash;
    Ok(if told.replace(best) == Some(best) { Vec::new() } else { Vec::from_iter(header(context, &best)?) })
}

fn newly_final(context: &Context, told: &mut Option<BlockNumber>) -> RpcResult<Vec<Value>> {
    let last = context.chain.finalized()?.number;
    let first = told.replace(last).map_or(last, |told| told.saturating_add(1));
    let mut headers = Vec::new();
    for number in first.max(last.saturating_sub(MAX_FINALIZED_AT_ONCE - 1))..=last {
        if let Some(hash) = context.chain.blocks.final_hash(number).map_err(failed)? {
            headers.extend(header(context, &hash)?);
        }
    }
    Ok(headers)
}

async fn all_heads(stream: &mut Stream) -> RpcResult<()> {
    let mut imported = stream.caller.context.feed.imported.subscribe();
    let mut next = None;
    loop {
        if let Some(header) = stream.caller.run(READ, move |it| header(it, &it.chain.or_best(next)?)).await? {
            stream.send(header).await?;
        }
        // One that has fallen behind gets the best block, and goes on from the oldest that is still known.
        next = stream.wait(imported.recv()).await?.ok();
    }
}
