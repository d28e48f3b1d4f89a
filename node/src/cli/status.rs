//! `baton status`.

use super::{Failure, Outcome, Report, config::ConfigFile};
use crate::{node::DEFAULT_PROMETHEUS_PORT, status::Status};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{Request, client::conn::http1, header};
use hyper_util::rt::TokioIo;
use std::{error::Error, time::Duration};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: usize = 4 * 1024 * 1024;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// The metrics port of a node on this machine
    #[arg(long, default_value_t = DEFAULT_PROMETHEUS_PORT)]
    prometheus_port: u16,
    /// The metrics server of any node, as HOST:PORT
    #[arg(long)]
    url: Option<String>,
}

impl Args {
    pub(super) fn execute(self) -> Outcome {
        let url = self.url.unwrap_or_else(|| format!("127.0.0.1:{}", self.prometheus_port));
        let address = url.trim().trim_start_matches("http://").trim_end_matches('/');
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::invalid)?;
        let status = runtime
            .block_on(async { tokio::time::timeout(TIMEOUT, fetch(address)).await? })
            .map_err(|error| {
                Failure::invalid(format_args!(
                    "no status from {address}: {error}. Is a node running, with this metrics port?"
                ))
            })?;
        let json = serde_json::to_value(&status).map_err(Failure::invalid)?;
        Ok(Report { json, text: Some(status.to_string()), holds: status.problems.is_empty() })
    }
}

async fn fetch(address: &str) -> Result<Status, Box<dyn Error + Send + Sync>> {
    let stream = tokio::net::TcpStream::connect(address).await?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = Request::get("/status").header(header::HOST, address).body(Empty::<Bytes>::new())?;
    let response = sender.send_request(request).await?;
    if !response.status().is_success() {
        return Err(format!("HTTP {}", response.status()).into());
    }
    let body = Limited::new(response.into_body(), MAX_RESPONSE_BYTES).collect().await?.to_bytes();
    Ok(serde_json::from_slice(&body)?)
}
