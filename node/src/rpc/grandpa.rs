//! `grandpa_*`: proofs of finality.

use super::{
    Context, Hex, RpcResult,
    chain::Height,
    failed,
    methods::{READ, Registered, Registry},
};
use baton_primitives::Hash;
use jsonrpsee::types::Params;
use parity_scale_codec::Encode;
use serde_json::{Value, json};

pub(super) fn register(methods: &mut Registry) -> Registered {
    methods.job(&["grandpa_proveFinality"], READ, prove)?;
    methods.subscription(
        &["grandpa_subscribeJustifications"],
        "grandpa_justifications",
        &["grandpa_unsubscribeJustifications"],
        |stream, _| Box::pin(stream.follow(READ, None, new_justification)),
    )
}

/// The first stored justification at or above a block, and the headers that lead up to it. A set's last block keeps
/// its justification, so this one is by the set that finalized the block.
fn prove(context: &Context, params: Params<'_>) -> RpcResult<Option<Hex>> {
    let (asked, blocks) = (params.one::<Height>()?.number()?, &context.chain.blocks);
    if asked > context.chain.finalized()?.number {
        return Err(failed(format!("block {asked} is not final yet")));
    }
    let (mut headers, mut bytes) = (Vec::new(), 0);
    for number in asked..=u32::MAX {
        let Some(hash) = blocks.final_hash(number).map_err(failed)? else { break };
        if number > asked {
            let header =
                blocks.header(&hash).map_err(failed)?.ok_or_else(|| failed("a header is missing"))?;
            bytes += header.encoded_size();
            context.check_size(2 * bytes)?;
            headers.push(header);
        }
        if let Some(justification) = blocks.justification(&hash).map_err(failed)? {
            return Ok(Some(Hex((hash, justification.encode(), headers).encode())));
        }
    }
    Ok(None)
}

fn new_justification(context: &Context, told: &mut Option<Hash>) -> RpcResult<Vec<Value>> {
    let block = context.chain.finalized()?.hash;
    if told.replace(block) == Some(block) {
        return Ok(Vec::new());
    }
    let justification = context.chain.blocks.justification(&block).map_err(failed)?;
    Ok(Vec::from_iter(justification.map(|it| json!(Hex(it.encode())))))
}
