//! `system_*`: the node, its peers, and account nonces.

use super::{
    Context, RpcResult, failed,
    methods::{EXECUTE, READ, Registered, Registry},
    state,
};
use crate::spec::ChainType;
use baton_messages::{NetworkMessage, PoolMessage};
use baton_network_bridge::Bootnode;
use baton_primitives::{BlockNumber, Extrinsic, Slot, babe::PreDigest, codec, runtime::TransactionSource};
use baton_runtime::{AccountId, Nonce};
use parity_scale_codec::Encode;
use serde_json::{Map, Value, json};
use std::{collections::BTreeSet, path::PathBuf};

/// A node with peers whose best block is older than this is taken to be catching up.
const SYNCING_SLOTS: u64 = 16;
const MAX_COUNTED_PENDING: usize = 1024;

/// What does not change while a node runs.
pub(crate) struct NodeFacts {
    pub(crate) chain_name: String,
    pub(crate) chain_type: ChainType,
    pub(crate) properties: Map<String, Value>,
    pub(crate) validator: bool,
    pub(crate) has_bootnodes: bool,
    pub(crate) address: Bootnode,
    pub(crate) key_dir: PathBuf,
    pub(crate) starting_block: BlockNumber,
}

pub(super) fn register(methods: &mut Registry) -> Registered {
    methods.job(&["system_name"], READ, |_, _| Ok("Baton"))?;
    methods.job(&["system_version"], READ, |_, _| Ok(env!("CARGO_PKG_VERSION")))?;
    methods.job(&["system_chain"], READ, |it, _| Ok(it.node.chain_name.clone()))?;
    methods.job(&["system_chainType"], READ, |it, _| Ok(it.node.chain_type))?;
    methods.job(&["system_properties"], READ, |it, _| Ok(it.node.properties.clone()))?;
    methods.job(&["system_nodeRoles"], READ, |it, _| {
        Ok([if it.node.validator { "Authority" } else { "Full" }])
    })?;
    methods.job(&["system_localPeerId"], READ, |it, _| {
        Ok(it.node.address.peer.map(|peer| hex::encode(peer.0)))
    })?;
    methods.job(&["system_localListenAddresses"], READ, |it, _| Ok([it.node.address.to_string()]))?;
    methods.job(&["system_syncState"], READ, |it, _| {
        let best = it.chain.best()?.number;
        let highest = (!it.is_behind()?).then_some(best);
        Ok(json!({ "startingBlock": it.node.starting_block, "currentBlock": best, "highestBlock": highest }))
    })?;
    methods.method(&["system_health"], |caller, _| async move {
        let peers = caller.context.ask(NetworkMessage::Peers).await?.len();
        let syncing = peers > 0 && caller.run(READ, Context::is_behind).await?;
        Ok(json!({ "peers": peers, "isSyncing": syncing, "shouldHavePeers": caller.context.node.has_bootnodes }))
    })?;
    // The addresses of validators help an attacker.
    methods.method(&["system_peers"], |caller, _| async move {
        caller.require_operator()?;
        let peers = caller.context.ask(NetworkMessage::Peers).await?.into_iter().map(|it| {
            let roles = if it.authority.is_some() { "AUTHORITY" } else { "FULL" };
            json!({ "peerId": hex::encode(it.peer.0), "roles": roles, "address": it.address })
        });
        Ok(peers.collect::<Value>())
    })?;
    methods.method(&["system_accountNextIndex", "account_nextIndex"], |caller, params| async move {
        let account = params.one()?;
        // Asked before the state is read, so that a transaction which enters a block meanwhile is in one of them.
        let pending = caller.context.ask(PoolMessage::Pending).await?;
        caller.run(EXECUTE, move |it| it.next_nonce(account, &pending)).await
    })
}

impl Context {
    fn is_behind(&self) -> RpcResult<bool> {
        let header = self.chain.blocks.header(&self.chain.best()?.hash).map_err(failed)?;
        let slot = header.and_then(|header| PreDigest::of(&header).ok()).map_or(0, |it| it.slot().0);
        let now = Slot::at(self.wiring.edges().clock.now(), self.chain.slot_duration);
        Ok(now.0.saturating_sub(slot) > SYNCING_SLOTS)
    }

    /// Both kinds of runtime tag a signed transaction with its account and nonce.
    fn next_nonce(&self, account: AccountId, pending: &[Extrinsic]) -> RpcResult<Nonce> {
        let best = self.chain.best()?.hash;
        let answer = state::call(self, "AccountNonceApi_account_nonce", &account.0, Some(best))?;
        let (mut nonce, state) =
            (codec::decode::<Nonce>(&answer).map_err(failed)?, &mut self.chain.state(&best)?);
        // The signer stands near the start of a transaction.
        let is_own = |it: &&Extrinsic| it.0.windows(32).take(8).any(|bytes| bytes == account.0);
        let own = pending.iter().filter(is_own).take(MAX_COUNTED_PENDING);
        let validate =
            |it| self.chain.runtime.validate_transaction(state, best, TransactionSource::External, it).ok();
        let taken: BTreeSet<_> = own.filter_map(validate).flat_map(|valid| valid.provides).collect();
        while nonce < Nonce::MAX && taken.contains(&(account, nonce).encode()) {
            nonce += 1;
        }
        Ok(nonce)
    }
}
