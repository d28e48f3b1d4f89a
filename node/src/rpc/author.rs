//! `author_*`: transactions.

use super::{
    Hex, Progress, RpcResult, Standing, bad_params, failed,
    methods::{Caller, EXECUTE, READ, Registered, Registry, Stream},
};
use baton_messages::PoolMessage;
use baton_primitives::{BlockNumber, Extrinsic, Hash, codec};
use jsonrpsee::types::{ErrorObject, Params};
use parity_scale_codec::Encode;
use serde_json::json;

/// Substrate's code, which wallets know.
const INVALID_TRANSACTION: i32 = 1010;
/// A watch ends when this many blocks have become final without its transaction.
const WATCHED_BLOCKS: BlockNumber = 512;

pub(super) fn register(methods: &mut Registry) -> Registered {
    methods.method(&["author_submitExtrinsic"], |caller, params| async move {
        let transaction = extrinsic(params.one()?)?;
        submit(&caller, transaction).await
    })?;
    methods.method(&["author_pendingExtrinsics"], |caller, _| async move {
        let pending = caller.context.ask(PoolMessage::Pending).await?;
        let encode = move |context: &super::Context| {
            context.check_size(pending.iter().map(|it| 2 * it.0.len()).sum())?;
            Ok(pending.iter().map(|it| Hex(it.encode())).collect::<Vec<_>>())
        };
        caller.run(READ, encode).await
    })?;
    methods.job(&["baton_transactionStatus"], EXECUTE, |it, params| {
        let (transaction, after) = params.parse()?;
        it.locate(&extrinsic(transaction)?, after)
    })?;
    methods.subscription(
        &["author_submitAndWatchExtrinsic"],
        "author_extrinsicUpdate",
        &["author_unwatchExtrinsic"],
        |stream, params| Box::pin(watch(stream, params)),
    )
}

fn extrinsic(Hex(bytes): Hex) -> RpcResult<Extrinsic> {
    codec::decode(&bytes)
        .map_err(|error| bad_params(format!("a transaction starts with its length: {error}")))
}

/// The pool has the runtime check it, beside the calls of other subsystems, so it takes one of the client's turns.
async fn submit(caller: &Caller, transaction: Extrinsic) -> RpcResult<Hash> {
    let _turn = caller.turn().await?;
    let verdict = caller.context.ask(|reply| PoolMessage::Submit { transaction, reply }).await?;
    verdict.map_err(|reason| ErrorObject::owned(INVALID_TRANSACTION, "Invalid Transaction", Some(reason)))
}

async fn watch(stream: &mut Stream, params: Params<'static>) -> RpcResult<()> {
    let transaction = extrinsic(params.one()?)?;
    let mut moved = stream.caller.context.feed.moved.subscribe();
    let start = stream.caller.run(READ, |it| it.chain.finalized()).await?.number;
    submit(&stream.caller, transaction.clone()).await?;
    let (mut after, mut told) = (start, None);
    loop {
        let sought = transaction.clone();
        let Progress { standing, searched } =
            stream.caller.run(EXECUTE, move |it| it.locate(&sought, after)).await?;
        let before = told.replace(standing.clone());
        for update in updates(before.as_ref(), &standing) {
            stream.send(update).await?;
        }
        match standing {
            Standing::Finalized(_) | Standing::Invalid(_) => return Ok(()),
            Standing::Ready | Standing::Future if searched.saturating_sub(start) > WATCHED_BLOCKS => {
                return stream.send(json!("dropped")).await;
            }
            _ => after = searched,
        }
        stream.wait(moved.changed()).await?.map_err(failed)?;
    }
}

/// Substrate's events for a change, with the steps that passed between two looks.
fn updates(before: Option<&Standing>, now: &Standing) -> Vec<serde_json::Value> {
    let block_of = |standing: &Standing| match standing {
        Standing::InBlock(block) | Standing::Finalized(block) => Some(*block),
        _ => None,
    };
    let (left, entered) = (before.and_then(block_of), block_of(now));
    let mut updates = Vec::new();
    if left != entered {
        updates.extend(before.is_none().then(|| json!("ready")));
        updates.extend(left.map(|block| json!({ "retracted": block })));
        updates.extend(entered.map(|block| json!({ "inBlock": block })));
    }
    match now {
        Standing::Invalid(_) => updates.push(json!("invalid")),
        Standing::InBlock(_) => {}
        _ => updates.extend((before != Some(now)).then(|| json!(now))),
    }
    updates
}

#[cfg(test)]
mod tests {
    use super::{Standing::*, *};

    #[test]
    fn a_client_hears_of_every_step_once() {
        let (a, b) = (Hash([1; 32]), Hash([2; 32]));
        assert_eq!(updates(None, &Future), [json!("future")]);
        assert_eq!(updates(None, &InBlock(a)), [json!("ready"), json!({ "inBlock": a })]);
        assert!(
            updates(Some(&Ready), &Ready).is_empty() && updates(Some(&InBlock(a)), &InBlock(a)).is_empty()
        );
        assert_eq!(updates(Some(&InBlock(a)), &Ready), [json!({ "retracted": a }), json!("ready")]);
        assert_eq!(
            updates(Some(&InBlock(a)), &Finalized(b)),
            [json!({ "retracted": a }), json!({ "inBlock": b }), json!({ "finalized": b })]
        );
    }
}
