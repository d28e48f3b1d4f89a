//! What an operator can set about the RPC server.

use std::str::FromStr;

pub(super) const MIB: u32 = 1024 * 1024;

/// The web pages that may call the node, besides those that this machine serves.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origins {
    All,
    Only(Vec<String>),
}

impl FromStr for Origins {
    type Err = String;

    /// Reads `all`, or origins between commas.
    fn from_str(text: &str) -> Result<Self, String> {
        let origins: Vec<_> = text.split(',').map(|origin| origin.trim().trim_end_matches('/')).collect();
        if origins.iter().any(|origin| ["all", "*"].contains(origin)) {
            return Ok(Self::All);
        }
        match origins.iter().find(|origin| **origin != "null" && !origin.contains("://")) {
            Some(other) => Err(format!("{other:?} is no origin; write all, or such as https://example.org")),
            None => Ok(Self::Only(origins.into_iter().map(String::from).collect())),
        }
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RpcConfig {
    pub origins: Origins,
    /// Whether clients on this machine may call the methods that handle keys. No others ever may.
    pub key_methods: bool,
    pub max_connections: u32,
    pub max_subscriptions_per_connection: u32,
    pub max_request_bytes: u32,
    pub max_response_bytes: u32,
    /// Zero refuses batches.
    pub max_batch_calls: u32,
}

impl Default for RpcConfig {
    fn default() -> Self {
        Self {
            origins: Origins::Only(vec!["https://polkadot.js.org".into()]),
            key_methods: true,
            max_connections: 100,
            max_subscriptions_per_connection: 1024,
            max_request_bytes: 15 * MIB,
            max_response_bytes: 15 * MIB,
            max_batch_calls: 256,
        }
    }
}
