//! The HTTP server for `/metrics`, `/health`, `/ready` and `/status`.

use crate::{NodeError, status::Latest};
use baton_orchestrator::{Health, Metrics};
use bytes::Bytes;
use http_body_util::Full;
use hyper::{
    Request, Response, StatusCode, body::Incoming, header, server::conn::http1, service::service_fn,
};
use hyper_util::rt::TokioIo;
use std::{
    convert::Infallible,
    net::{SocketAddr, TcpListener},
    sync::Arc,
    time::Duration,
};
use tokio::sync::Semaphore;

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 * 1024;
/// Each connection serves one request, and gets this long for it.
const CONNECTION_DEADLINE: Duration = Duration::from_secs(10);

/// Binds before the node starts, so that a port in use is an error and not a silent gap.
pub(crate) fn bind(address: SocketAddr) -> Result<TcpListener, NodeError> {
    let bound =
        TcpListener::bind(address).and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
    bound.map_err(|error| NodeError::new(format_args!("cannot listen on TCP {address}: {error}")))
}

pub(crate) async fn serve(
    listener: TcpListener,
    metrics: Metrics,
    health: Health,
    latest: Latest,
) -> std::io::Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely the process is out of descriptors, which passes.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (metrics, health, latest) = (metrics.clone(), health.clone(), latest.clone());
        let service = service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(respond(&request, &metrics, &health, &latest)))
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let _ = tokio::time::timeout(CONNECTION_DEADLINE, connection).await;
            drop(permit);
        });
    }
    Ok(())
}

fn respond(
    request: &Request<Incoming>,
    metrics: &Metrics,
    health: &Health,
    latest: &Latest,
) -> Response<Full<Bytes>> {
    const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
    let verdict = |faults: Vec<String>| match faults.is_empty() {
        true => (StatusCode::OK, TEXT, "ok\n".into()),
        false => (StatusCode::SERVICE_UNAVAILABLE, TEXT, faults.join("\n") + "\n"),
    };
    let failing = health.failing();
    let unhealthy = Vec::from_iter((!failing.is_empty()).then(|| format!("failing: {}", failing.join(", "))));
    let latest = latest.lock().clone();
    let (status, content_type, body) = match (request.uri().path(), latest) {
        ("/metrics", _) => (StatusCode::OK, TEXT, metrics.render()),
        ("/health", _) => verdict(unhealthy),
        ("/ready" | "/status", None) => {
            verdict([unhealthy, vec!["it has not taken its status yet".into()]].concat())
        }
        ("/ready", Some(status)) => verdict([unhealthy, status.not_ready].concat()),
        ("/status", Some(mut status)) => {
            status.problems.splice(..0, unhealthy);
            (StatusCode::OK, "application/json", serde_json::json!(status).to_string())
        }
        _ => (StatusCode::NOT_FOUND, TEXT, "the routes are /metrics, /health, /ready and /status\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(content_type));
    response
}
