//! A JSON-RPC client over plain HTTP, for the commands that talk to a node.

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, client::conn::http1, header};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use std::{error::Error, time::Duration};
use tokio::net::TcpStream;

const MAX_RESPONSE_BYTES: usize = 64 * 1024 * 1024;
/// Of an answer that is not JSON-RPC.
const MAX_QUOTED_CHARACTERS: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CallError {
    #[error("no answer from the node at {address}: {cause}")]
    Unreachable { address: String, cause: String },
    /// The node's own words.
    #[error("{0}")]
    Refused(String),
}

#[derive(Deserialize)]
struct Response {
    #[serde(default)]
    result: Value,
    error: Option<ErrorObject>,
}

#[derive(Deserialize)]
struct ErrorObject {
    message: String,
    #[serde(default)]
    data: Value,
}

#[derive(Clone, Debug)]
pub(crate) struct Client {
    /// `host:port`.
    address: String,
    timeout: Duration,
}

impl Client {
    pub(crate) fn new(address: impl ToString, timeout: Duration) -> Self {
        Self { address: address.to_string(), timeout }
    }

    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<T, CallError> {
        let unreachable = |cause: &dyn ToString| CallError::Unreachable {
            address: self.address.clone(),
            cause: cause.to_string(),
        };
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }).to_string();
        let response = tokio::time::timeout(self.timeout, self.post(body))
            .await
            .map_err(|_| unreachable(&"timed out"))?;
        match response.map_err(|error| unreachable(&error))? {
            Response { error: Some(ErrorObject { message, data }), .. } => {
                Err(CallError::Refused(data.as_str().map_or(message, String::from)))
            }
            Response { result, .. } => serde_json::from_value(result).map_err(|error| unreachable(&error)),
        }
    }

    async fn post(&self, body: String) -> Result<Response, Box<dyn Error + Send + Sync>> {
        let (mut sender, connection) =
            http1::handshake(TokioIo::new(TcpStream::connect(&self.address).await?)).await?;
        tokio::spawn(connection);
        let request = Request::post("/")
            .header(header::HOST, &self.address)
            .header(header::CONTENT_TYPE, "application/json");
        let response = sender.send_request(request.body(Full::new(Bytes::from(body)))?).await?;
        let status = response.status();
        let body = Limited::new(response.into_body(), MAX_RESPONSE_BYTES).collect().await?.to_bytes();
        serde_json::from_slice(&body).map_err(|_| {
            let words: String =
                String::from_utf8_lossy(&body).trim().chars().take(MAX_QUOTED_CHARACTERS).collect();
            format!("HTTP {status}: {words:?}").into()
        })
    }
}
