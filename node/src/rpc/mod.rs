//! JSON-RPC over HTTP and WebSocket.

mod client;
mod summary;

pub(crate) use client::Client;
pub(crate) use summary::{NodeSummary, ParaProgress};

use crate::{NodeError, spec::LoadedChain};
use baton_chain::Ledger;
use baton_orchestrator::{Edges, Wiring};
use baton_primitives::{Hash, runtime::Runtime};
use baton_store::{Blocks, Overlay, StateStore};
use jsonrpsee::{
    RpcModule,
    server::Server,
    types::{ErrorObject, ErrorObjectOwned},
};
use std::{net::TcpListener, sync::Arc};

/// JSON-RPC leaves this code to servers.
const SERVER_ERROR: i32 = -32000;

type RpcResult<T> = Result<T, ErrorObjectOwned>;

fn failed(reason: impl ToString) -> ErrorObjectOwned {
    ErrorObject::owned(SERVER_ERROR, reason.to_string(), None::<()>)
}

/// Reads the stored chain.
pub(crate) struct ChainAccess {
    blocks: Blocks,
    states: StateStore,
    runtime: Arc<dyn Runtime>,
}

impl ChainAccess {
    pub(crate) fn new(chain: &LoadedChain, ledger: &Ledger, edges: &Edges) -> Self {
        Self {
            blocks: Blocks::new(&edges.disk),
            states: ledger.states().clone(),
            runtime: chain.runtime.clone(),
        }
    }

    fn state(&self, block: &Hash) -> RpcResult<Overlay> {
        let header = self
            .blocks
            .header(block)
            .map_err(failed)?
            .ok_or_else(|| failed(format!("block {block} is unknown")))?;
        Ok(self.states.at(header.state_root))
    }
}

struct Context {
    chain: ChainAccess,
    wiring: Wiring,
    /// What each para had included on the finalized chain when the node started.
    included_at_start: Vec<ParaProgress>,
}

/// Serves until the runtime that this is called in ends.
pub(crate) fn serve(listener: TcpListener, chain: ChainAccess, wiring: Wiring) -> Result<(), NodeError> {
    let mut context = Context { chain, wiring, included_at_start: Vec::new() };
    context.included_at_start = context.summary().map_err(|error| NodeError::new(error.message()))?.paras;
    let mut module = RpcModule::new(context);
    module
        .register_blocking_method("baton_summary", |_, context, _| context.summary())
        .map_err(NodeError::new)?;
    let server = Server::builder().build_from_tcp(listener).map_err(NodeError::new)?;
    tokio::spawn(server.start(module).stopped());
    Ok(())
}
