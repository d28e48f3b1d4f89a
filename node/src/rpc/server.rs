//! Accepts connections, and hands the requests that may pass to jsonrpsee.

use super::{
    ChainAccess, Context, Feed, NodeFacts, RpcConfig, access,
    connection::{Share, Socket},
    methods, tally,
};
use crate::NodeError;
use baton_orchestrator::{Compute, ThreadPool, Wiring};
use hyper::{Method, Request, StatusCode, body::Incoming, header, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use jsonrpsee::server::{
    BatchRequestConfig, HttpBody, HttpResponse, Methods, PingConfig, RandomStringIdProvider, ServerBuilder,
    ServerConfig, StopHandle, TowerServiceBuilder, stop_channel,
};
use std::{convert::Infallible, net::IpAddr, sync::Arc, time::Duration};
use tokio::{io::AsyncWriteExt, net::TcpListener, sync::Semaphore};
use tower::{ServiceExt, layer::util::Identity};

const MAX_HEADER_BYTES: usize = 64 * 1024;
/// Also how long an HTTP connection may idle.
const HEADER_DEADLINE: Duration = Duration::from_secs(30);
const REQUEST_DEADLINE: Duration = Duration::from_secs(120);
const MAX_UNSENT_MESSAGES: u32 = 16;
const SUBSCRIPTION_ID_LENGTH: usize = 16;
const FULL: &[u8] = b"HTTP/1.1 429 Too Many Requests\r\nconnection: close\r\n\r\n\
    the node has too many RPC connections; see --rpc-max-connections\n";

/// Serves until it is dropped.
pub(crate) struct Server(Option<tokio::runtime::Runtime>);

impl Server {
    pub(crate) fn start(
        listener: std::net::TcpListener,
        config: RpcConfig,
        node: NodeFacts,
        chain: ChainAccess,
        feed: Feed,
        wiring: Wiring,
    ) -> Result<Self, NodeError> {
        // The pool then runs one job of each kind at a time.
        let compute = Compute::new(ThreadPool::start(1).map_err(NodeError::new)?);
        let mut context =
            Context { chain, wiring, node, config, feed, compute, included_at_start: Vec::new() };
        context.included_at_start = context.summary().map_err(|error| NodeError::new(error.message()))?.paras;
        let context = Arc::new(context);
        let methods = methods::all(&context).map_err(NodeError::new)?;
        let external = !listener.local_addr().map_err(NodeError::new)?.ip().is_loopback();

        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime =
            builder.worker_threads(1).thread_name("rpc").enable_all().build().map_err(NodeError::new)?;
        let listener = runtime.block_on(async { TcpListener::from_std(listener) }).map_err(NodeError::new)?;
        runtime.spawn(accept(listener, context.config.clone(), methods, external));
        if context.chain.wasm.is_some() {
            runtime.spawn(tally::follow(context));
        }
        Ok(Self(Some(runtime)))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    }
}

struct Gate {
    config: RpcConfig,
    external: bool,
    services: TowerServiceBuilder<Identity, Identity>,
    methods: Methods,
    stop: StopHandle,
}

fn limits(config: &RpcConfig) -> ServerConfig {
    let batches = match config.max_batch_calls {
        0 => BatchRequestConfig::Disabled,
        most => BatchRequestConfig::Limit(most),
    };
    ServerConfig::builder()
        .max_connections(config.max_connections)
        .max_subscriptions_per_connection(config.max_subscriptions_per_connection)
        .max_request_body_size(config.max_request_bytes)
        .max_response_body_size(config.max_response_bytes)
        .set_batch_request_config(batches)
        .set_message_buffer_capacity(MAX_UNSENT_MESSAGES)
        .set_id_provider(RandomStringIdProvider::new(SUBSCRIPTION_ID_LENGTH))
        .enable_ws_ping(PingConfig::new().max_failures(3))
        .build()
}

async fn accept(listener: TcpListener, config: RpcConfig, methods: Methods, external: bool) {
    let (stop, _running) = stop_channel();
    let seats = Arc::new(Semaphore::new(config.max_connections as usize));
    let services = ServerBuilder::with_config(limits(&config)).to_service_builder();
    let gate = Arc::new(Gate { config, external, services, methods, stop });
    loop {
        let Ok((mut stream, peer)) = listener.accept().await else {
            // Most likely the process is out of descriptors, which passes.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(seat) = seats.clone().try_acquire_owned() else {
            // A new socket has room for these few bytes, so this does not wait for the client.
            let _ = stream.write_all(FULL).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let (socket, share) = Socket::new(stream, seat, gate.config.max_request_bytes);
        let (gate, share) = (gate.clone(), Arc::new(share));
        let service = service_fn(move |request| {
            let (gate, share) = (gate.clone(), share.clone());
            async move { Ok::<_, Infallible>(gate.respond(request, peer.ip(), share).await) }
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEADER_DEADLINE).max_buf_size(MAX_HEADER_BYTES);
        tokio::spawn(http.serve_connection(TokioIo::new(socket), service).with_upgrades());
    }
}

fn plain(status: StatusCode, text: &str) -> HttpResponse {
    let mut response = HttpResponse::new(HttpBody::from(format!("{text}\n")));
    *response.status_mut() = status;
    response
}

impl Gate {
    async fn respond(&self, mut request: Request<Incoming>, peer: IpAddr, share: Arc<Share>) -> HttpResponse {
        let access = match access::judge(&self.config, self.external, peer, request.headers()) {
            Ok(access) => access,
            Err(reason) => return plain(StatusCode::FORBIDDEN, reason),
        };
        let origin = request.headers().get(header::ORIGIN).cloned();
        let mut response = if request.method() == Method::OPTIONS {
            plain(StatusCode::OK, "")
        } else {
            request.extensions_mut().insert(access);
            request.extensions_mut().insert(share);
            let service = self.services.clone().build(self.methods.clone(), self.stop.clone());
            match tokio::time::timeout(REQUEST_DEADLINE, service.oneshot(request)).await {
                Ok(Ok(response)) => response,
                Ok(Err(error)) => plain(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
                Err(_) => plain(StatusCode::REQUEST_TIMEOUT, "the request took too long"),
            }
        };
        if let Some(origin) = origin {
            let (headers, fixed) = (response.headers_mut(), header::HeaderValue::from_static);
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, fixed("POST"));
            headers.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, fixed("content-type"));
            headers.insert(header::VARY, fixed("origin"));
        }
        response
    }
}
