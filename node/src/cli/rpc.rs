//! The RPC flags of `baton run`, spelled as Polkadot's are.

use crate::{Origins, RpcConfig, node::DEFAULT_RPC_PORT};
use clap::{ValueEnum, value_parser};
use std::net::{Ipv4Addr, SocketAddr};

const MIB: u32 = 1024 * 1024;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Methods {
    /// Keys are handled for clients on this machine
    #[value(alias = "unsafe")]
    Auto,
    /// Keys are handled for nobody
    Safe,
}

#[derive(clap::Args)]
#[group(id = "rpc")]
#[command(next_help_heading = "JSON-RPC")]
pub(super) struct Args {
    #[arg(long, default_value_t = DEFAULT_RPC_PORT)]
    rpc_port: u16,
    /// Serve on all interfaces, not only on loopback
    #[arg(long, alias = "unsafe-rpc-external")]
    rpc_external: bool,
    /// The web pages that may call, besides local ones, or `all` [default: https://polkadot.js.org]
    #[arg(long, value_name = "ORIGINS")]
    rpc_cors: Option<Origins>,
    #[arg(long, value_enum, ignore_case = true, default_value = "auto")]
    rpc_methods: Methods,
    #[arg(long, value_name = "COUNT", default_value_t = RpcConfig::default().max_connections,
        value_parser = value_parser!(u32).range(1..=100_000))]
    rpc_max_connections: u32,
    #[arg(long, value_name = "COUNT", default_value_t = RpcConfig::default().max_subscriptions_per_connection)]
    rpc_max_subscriptions_per_connection: u32,
    #[arg(long, value_name = "MIB", default_value_t = RpcConfig::default().max_request_bytes / MIB,
        value_parser = value_parser!(u32).range(1..=1024))]
    rpc_max_request_size: u32,
    #[arg(long, value_name = "MIB", default_value_t = RpcConfig::default().max_response_bytes / MIB,
        value_parser = value_parser!(u32).range(1..=1024))]
    rpc_max_response_size: u32,
    #[arg(long, value_name = "COUNT", default_value_t = RpcConfig::default().max_batch_calls)]
    rpc_max_batch_request_len: u32,
    #[arg(long, conflicts_with = "rpc_max_batch_request_len")]
    rpc_disable_batch_requests: bool,
}

impl Args {
    pub(super) fn address(&self) -> SocketAddr {
        (if self.rpc_external { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST }, self.rpc_port).into()
    }

    pub(super) fn config(&self) -> RpcConfig {
        RpcConfig {
            origins: self.rpc_cors.clone().unwrap_or(RpcConfig::default().origins),
            key_methods: self.rpc_methods == Methods::Auto,
            max_connections: self.rpc_max_connections,
            max_subscriptions_per_connection: self.rpc_max_subscriptions_per_connection,
            max_request_bytes: self.rpc_max_request_size * MIB,
            max_response_bytes: self.rpc_max_response_size * MIB,
            max_batch_calls: if self.rpc_disable_batch_requests { 0 } else { self.rpc_max_batch_request_len },
        }
    }
}
