//! JSON-RPC over HTTP and WebSocket, with Substrate's method names and JSON forms.
//!
//! Clients must not be able to slow consensus down. So the server has a thread of its own, and whatever reads the
//! chain or runs the runtime goes to a pool that no subsystem uses. A connection gets only a few turns in that pool
//! at a time, and none while it is not reading its answers.

mod access;
mod audit;
mod author;
mod chain;
mod client;
mod config;
mod connection;
mod feed;
mod grandpa;
mod keystore;
mod methods;
mod server;
mod state;
mod status;
mod summary;
mod system;
mod tally;

pub(crate) use client::{CallError, Client};
pub use config::{Origins, RpcConfig};
pub(crate) use feed::Feed;
pub(crate) use server::Server;
pub(crate) use status::{Progress, Standing};
pub(crate) use summary::{NodeSummary, ParaProgress};
pub(crate) use system::NodeFacts;

use crate::spec::LoadedChain;
use baton_chain::Ledger;
use baton_executor::relay::WasmRuntime;
use baton_messages::{Bus, Reply};
use baton_orchestrator::{Compute, Edges, Wiring};
use baton_primitives::{BlockId, Hash, runtime::Runtime, text::hex_bytes};
use baton_store::{Blocks, Overlay, StateStore};
use jsonrpsee::types::{ErrorObject, ErrorObjectOwned, error::INVALID_PARAMS_CODE};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Duration};

/// JSON-RPC leaves this code to servers.
const SERVER_ERROR: i32 = -32000;
/// How long a subsystem may take to answer, in real time.
const PATIENCE: Duration = Duration::from_secs(30);

type RpcResult<T> = Result<T, ErrorObjectOwned>;

fn failed(reason: impl ToString) -> ErrorObjectOwned {
    ErrorObject::owned(SERVER_ERROR, reason.to_string(), None::<()>)
}

fn bad_params(reason: impl ToString) -> ErrorObjectOwned {
    ErrorObject::owned(INVALID_PARAMS_CODE, reason.to_string(), None::<()>)
}

/// Bytes that are hex in JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hex(#[serde(with = "hex_bytes")] pub(crate) Vec<u8>);

/// Reads the stored chain.
pub(crate) struct ChainAccess {
    blocks: Blocks,
    states: StateStore,
    runtime: Arc<dyn Runtime>,
    /// `None` on the built-in runtime.
    wasm: Option<Arc<WasmRuntime>>,
    slot_duration: Duration,
}

impl ChainAccess {
    pub(crate) fn new(chain: &LoadedChain, ledger: &Ledger, edges: &Edges) -> Self {
        Self {
            blocks: Blocks::new(&edges.disk),
            states: ledger.states().clone(),
            runtime: chain.runtime.clone(),
            wasm: chain.wasm.clone(),
            slot_duration: chain.slot_duration(),
        }
    }

    fn best(&self) -> RpcResult<BlockId> {
        Ok(self.blocks.best().map_err(failed)?.unwrap_or_default())
    }

    fn finalized(&self) -> RpcResult<BlockId> {
        Ok(self.blocks.finalized().map_err(failed)?.unwrap_or_default())
    }

    fn or_best(&self, block: Option<Hash>) -> RpcResult<Hash> {
        block.map_or_else(|| Ok(self.best()?.hash), Ok)
    }

    fn state(&self, block: &Hash) -> RpcResult<Overlay> {
        let header = self
            .blocks
            .header(block)
            .map_err(failed)?
            .ok_or_else(|| failed(format!("block {block} is unknown")))?;
        Ok(self.states.at(header.state_root))
    }

    fn state_or_best(&self, block: Option<Hash>) -> RpcResult<Overlay> {
        self.state(&self.or_best(block)?)
    }
}

struct Context {
    chain: ChainAccess,
    wiring: Wiring,
    node: NodeFacts,
    config: RpcConfig,
    feed: Feed,
    /// Not the subsystems' pool.
    compute: Compute,
    /// What each para had included on the finalized chain when the node started.
    included_at_start: Vec<ParaProgress>,
}

impl Context {
    async fn ask<M: Bus, T: Send + 'static>(&self, question: impl FnOnce(Reply<T>) -> M) -> RpcResult<T> {
        let answer = self.wiring.sender().ask(self.wiring.edges().clock.real(PATIENCE), question);
        answer.await.map_err(failed)
    }
}
