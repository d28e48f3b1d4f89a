//! `state_*`: storage, and calls into the runtime.

use super::{
    Context, Hex, RpcResult, bad_params, failed,
    methods::{EXECUTE, READ, Registered, Registry},
};
use baton_primitives::{
    Bytes, Hash, codec,
    state::{State, Trie},
    text::to_hex,
};
use jsonrpsee::types::Params;
use serde_json::{Value, json};

/// In one page, query or subscription.
const MAX_KEYS: usize = 1000;
/// For the methods that have no pages.
const MAX_UNPAGED_KEYS: usize = 10_000;
/// Blocks times keys, in one `state_queryStorage`.
const MAX_HISTORY_READS: usize = 10_000;

pub(super) fn register(methods: &mut Registry) -> Registered {
    methods.job(&["state_getStorage", "state_getStorageAt"], READ, |it, params| {
        Ok(value(it, params)?.map(to_hex))
    })?;
    methods.job(&["state_getStorageHash", "state_getStorageHashAt"], READ, |it, params| {
        Ok(value(it, params)?.map(|value| Hash::of(&value)))
    })?;
    methods.job(&["state_getStorageSize", "state_getStorageSizeAt"], READ, size)?;
    methods.job(&["state_getKeys"], READ, |it, params| {
        let (Hex(prefix), state) = key_and_state(it, params)?;
        all_keys(it, &state, &prefix)
    })?;
    methods.job(&["state_getKeysPaged", "state_getKeysPagedAt"], READ, page)?;
    methods.job(&["state_getPairs"], READ, |it, params| {
        let (Hex(prefix), state) = key_and_state(it, params)?;
        Watched::new(all_keys(it, &state, &prefix)?).changes(it, &state)
    })?;
    methods.job(&["state_queryStorageAt"], READ, |it, params| {
        let mut params = params.sequence();
        let mut watched = Watched::limited(params.next()?)?;
        watched.change_set(it, it.chain.or_best(params.optional_next()?)?)
    })?;
    methods.job(&["state_queryStorage"], READ, history)?;
    methods.job(&["state_call", "state_callAt"], EXECUTE, |it, params| {
        let mut params = params.sequence();
        let (method, Hex(arguments)): (String, _) = (params.next()?, params.next()?);
        call(it, &method, &arguments, params.optional_next()?).map(Hex)
    })?;
    methods.job(&["state_getMetadata"], EXECUTE, |it, params| {
        let answer = call(it, "Metadata_metadata", &[], params.sequence().optional_next()?)?;
        codec::decode(&answer).map(Hex).map_err(failed)
    })?;
    methods.job(&["state_getRuntimeVersion", "chain_getRuntimeVersion"], EXECUTE, |it, params| {
        version(it, params.sequence().optional_next()?)
    })?;
    methods.subscription(
        &["state_subscribeRuntimeVersion", "chain_subscribeRuntimeVersion"],
        "state_runtimeVersion",
        &["state_unsubscribeRuntimeVersion", "chain_unsubscribeRuntimeVersion"],
        |stream, _| Box::pin(stream.follow(EXECUTE, Value::Null, new_version)),
    )?;
    methods.subscription(
        &["state_subscribeStorage"],
        "state_storage",
        &["state_unsubscribeStorage"],
        |stream, params| {
            Box::pin(async move {
                let keys = params.sequence().optional_next()?;
                let watched = Watched::limited(keys.ok_or_else(|| bad_params("list the keys to watch"))?)?;
                stream
                    .follow(READ, watched, |it, watched| watched.change_set(it, it.chain.best()?.hash))
                    .await
            })
        },
    )
}

fn key_and_state(context: &Context, params: Params<'_>) -> RpcResult<(Hex, baton_store::Overlay)> {
    let mut params = params.sequence();
    Ok((params.next()?, context.chain.state_or_best(params.optional_next()?)?))
}

fn value(context: &Context, params: Params<'_>) -> RpcResult<Option<Bytes>> {
    let (Hex(key), state) = key_and_state(context, params)?;
    state.get(Trie::Main, &key).map_err(failed)
}

/// The size of a value, or else of all the values under that prefix.
fn size(context: &Context, params: Params<'_>) -> RpcResult<Option<usize>> {
    let (Hex(key), state) = key_and_state(context, params)?;
    let size =
        |key: &[u8]| RpcResult::Ok(state.get(Trie::Main, key).map_err(failed)?.map(|value| value.len()));
    if let Some(size) = size(&key)? {
        return Ok(Some(size));
    }
    let sizes = all_keys(context, &state, &key)?.into_iter().map(|key| Ok(size(&key.0)?.unwrap_or(0)));
    Ok(Some(sizes.sum::<RpcResult<usize>>()?).filter(|total| *total > 0))
}

fn keys(
    context: &Context,
    state: &dyn State,
    prefix: &[u8],
    after: Option<&[u8]>,
    most: usize,
) -> RpcResult<Vec<Hex>> {
    let mut next = match after.filter(|after| *after >= prefix) {
        Some(after) => state.next_key(Trie::Main, after),
        None => state.stored_key_from(Trie::Main, prefix),
    };
    let (mut keys, mut bytes) = (Vec::new(), 0);
    while let Some(key) = next.map_err(failed)?.filter(|key| key.starts_with(prefix) && keys.len() < most) {
        bytes += key.len();
        context.check_size(2 * bytes)?;
        next = state.next_key(Trie::Main, &key);
        keys.push(Hex(key));
    }
    Ok(keys)
}

fn all_keys(context: &Context, state: &dyn State, prefix: &[u8]) -> RpcResult<Vec<Hex>> {
    let keys = keys(context, state, prefix, None, MAX_UNPAGED_KEYS + 1)?;
    if keys.len() > MAX_UNPAGED_KEYS {
        return Err(failed(format!("over {MAX_UNPAGED_KEYS} keys have this prefix; use state_getKeysPaged")));
    }
    Ok(keys)
}

fn page(context: &Context, params: Params<'_>) -> RpcResult<Vec<Hex>> {
    let mut params = params.sequence();
    let (prefix, count): (Option<Hex>, usize) = (params.next()?, params.next()?);
    if count > MAX_KEYS {
        return Err(bad_params(format!("a page has at most {MAX_KEYS} keys")));
    }
    let after: Option<Hex> = params.optional_next()?;
    let state = context.chain.state_or_best(params.optional_next()?)?;
    keys(context, &state, &prefix.unwrap_or_default().0, after.as_ref().map(|key| &*key.0), count)
}

/// Keys, each with the hash of the value that it was last reported with; `None` before the first report.
struct Watched(Vec<(Hex, Option<Hash>)>);

impl Watched {
    fn new(keys: Vec<Hex>) -> Self {
        Self(keys.into_iter().map(|key| (key, None)).collect())
    }

    fn limited(keys: Vec<Hex>) -> RpcResult<Self> {
        if keys.len() > MAX_KEYS {
            return Err(bad_params(format!("list at most {MAX_KEYS} keys")));
        }
        Ok(Self::new(keys))
    }

    /// What is read counts against the response limit, changed or not, which bounds the work too.
    fn changes(&mut self, context: &Context, state: &dyn State) -> RpcResult<Vec<Value>> {
        let (mut changes, mut bytes) = (Vec::new(), 0);
        for (key, reported) in &mut self.0 {
            let value = state.get(Trie::Main, &key.0).map_err(failed)?;
            bytes += key.0.len() + value.as_ref().map_or(0, Bytes::len);
            context.check_size(2 * bytes)?;
            let hash = Hash::of_encoded(&value);
            if reported.replace(hash) != Some(hash) {
                changes.push(json!([key, value.map(to_hex)]));
            }
        }
        Ok(changes)
    }

    /// One change set, or none if nothing has changed.
    fn change_set(&mut self, context: &Context, block: Hash) -> RpcResult<Vec<Value>> {
        let changes = self.changes(context, &context.chain.state(&block)?)?;
        Ok(Vec::from_iter((!changes.is_empty()).then(|| json!({ "block": block, "changes": changes }))))
    }
}

fn history(context: &Context, params: Params<'_>) -> RpcResult<Vec<Value>> {
    let mut params = params.sequence();
    let (mut watched, from): (_, Hash) = (Watched::limited(params.next()?)?, params.next()?);
    let (mut block, mut blocks) = (context.chain.or_best(params.optional_next()?)?, Vec::new());
    while block != from {
        let header = context.chain.blocks.header(&block).map_err(failed)?;
        let header = header.ok_or_else(|| bad_params("the first block is no ancestor of the last"))?;
        blocks.push(std::mem::replace(&mut block, header.parent_hash));
        if (blocks.len() + 1) * watched.0.len().max(1) > MAX_HISTORY_READS {
            return Err(bad_params(format!("blocks times keys may be at most {MAX_HISTORY_READS}")));
        }
    }
    let (mut sets, mut bytes) = (Vec::new(), 0);
    for block in [from].into_iter().chain(blocks.into_iter().rev()) {
        for set in watched.change_set(context, block)? {
            bytes += set.to_string().len();
            context.check_size(bytes)?;
            sets.push(set);
        }
    }
    Ok(sets)
}

pub(super) fn call(
    context: &Context,
    method: &str,
    arguments: &[u8],
    at: Option<Hash>,
) -> RpcResult<Vec<u8>> {
    context.chain.runtime.call(&mut context.chain.state_or_best(at)?, method, arguments).map_err(failed)
}

fn version(context: &Context, at: Option<Hash>) -> RpcResult<Value> {
    let version = context.chain.runtime.version(&mut context.chain.state_or_best(at)?).map_err(failed)?;
    Ok(json!({
        "specName": version.spec_name,
        "implName": version.impl_name,
        "authoringVersion": version.authoring_version,
        "specVersion": version.spec_version,
        "implVersion": version.impl_version,
        "apis": version.apis.iter().map(|(id, version)| (to_hex(id), version)).collect::<Vec<_>>(),
        "transactionVersion": version.transaction_version,
        "stateVersion": version.layout as u8,
    }))
}

fn new_version(context: &Context, told: &mut Value) -> RpcResult<Vec<Value>> {
    let version = version(context, None)?;
    Ok(if std::mem::replace(told, version.clone()) == version { Vec::new() } else { vec![version] })
}
