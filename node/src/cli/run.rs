//! `baton run`.

use super::{Failure, Outcome, Program, Report, config::ConfigFile, parse_size, stopping::StopRequest};
use crate::{
    ChainSpec, Misbehaviour, Node, NodeConfig, Parachain,
    node::{DEFAULT_PORT, DEFAULT_PROMETHEUS_PORT},
    systemd,
};
use baton_network_bridge::Bootnode;
use baton_primitives::{
    ParaId,
    crypto::{KeyType, development_uri},
};
use futures::{FutureExt, channel::oneshot, future::pending};
use serde_json::json;
use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
};
use tokio::signal::unix::{SignalKind, signal};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum SyncMode {
    /// Verify and execute every block
    Full,
    /// Verify the changes of voter set, and fetch a recent state
    Warp,
}

/// How many finalized blocks to keep; `None` for all.
#[derive(Clone, Copy)]
struct Pruning(Option<u32>);

impl std::str::FromStr for Pruning {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            "archive" | "archive-canonical" => Ok(Self(None)),
            // Subsystems still read blocks that have only just become final.
            number => number
                .parse()
                .ok()
                .filter(|kept| *kept >= 32)
                .map(|kept| Self(Some(kept)))
                .ok_or("write a number of blocks from 32 up, or archive"),
        }
    }
}

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// The chain spec
    #[arg(long, value_name = "SPEC")]
    chain: PathBuf,
    /// Where the keys and the database are kept
    #[arg(long, short = 'd', value_name = "DIR")]
    base_path: PathBuf,
    /// Author and vote with the keys under the base path
    #[arg(long)]
    validator: bool,
    /// Validate with the keys of this development validator: 0 is //Alice
    #[arg(long, value_name = "INDEX")]
    dev_validator: Option<usize>,
    /// Collate for this parachain
    #[arg(long, value_name = "PARA_ID")]
    collate: Option<u32>,
    /// The size of the sample parachain's PoVs
    #[arg(long, default_value = "1KiB", value_parser = parse_size, requires = "collate")]
    pov_size: usize,
    #[command(flatten)]
    fisherman: super::fisherman::Args,
    /// Mine, on a chain with proof of work
    #[arg(long)]
    mine: bool,
    /// The most nonces to try in one block time; without it, mining keeps one core busy
    #[arg(long, value_name = "N", requires = "mine", value_parser = clap::value_parser!(u64).range(1..))]
    hashes_per_block: Option<u64>,
    /// How a new node catches up
    #[arg(long, value_enum, ignore_case = true, default_value = "full")]
    sync: SyncMode,
    /// How many finalized blocks keep their state, or `archive` for all
    #[arg(long, value_name = "N", default_value = "256")]
    state_pruning: Pruning,
    /// How many finalized blocks keep their body, or `archive` for all
    #[arg(long, value_name = "N", default_value = "100800")]
    blocks_pruning: Pruning,
    /// For logs and metrics
    #[arg(long, default_value = "baton")]
    name: String,
    /// The UDP port for QUIC
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    /// The IP address for QUIC
    #[arg(long, default_value = "0.0.0.0")]
    listen_ip: IpAddr,
    /// Where peers reach this node, as IP:PORT
    #[arg(long, num_args = 1.., value_delimiter = ',')]
    public_addr: Vec<SocketAddr>,
    /// IP:PORT or NODE_KEY@IP:PORT, besides those in the spec
    #[arg(long, num_args = 1.., value_delimiter = ',')]
    bootnodes: Vec<Bootnode>,
    /// The TCP port for /metrics, /health, /ready and /status
    #[arg(long, default_value_t = DEFAULT_PROMETHEUS_PORT)]
    prometheus_port: u16,
    /// Serve metrics on all interfaces, not only on loopback
    #[arg(long)]
    prometheus_external: bool,
    /// Serve none of those routes
    #[arg(long)]
    no_prometheus: bool,
    /// Keep a compiled Wasm runtime here, not under the base path; only you may be able to write to it
    #[arg(long, value_name = "DIR", env = "BATON_RUNTIME_CACHE")]
    runtime_cache: Option<PathBuf>,
    /// Break the protocol on purpose; only on a development chain
    #[arg(long, value_delimiter = ',')]
    misbehave: Vec<Misbehaviour>,
    /// Stop when standard input ends, so that a node cannot outlive what started it
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
    #[command(flatten)]
    rpc: super::rpc::Args,
}

impl Args {
    pub(super) fn execute(self, program: &Program) -> Outcome {
        let stop_request = StopRequest::listen()?;
        let config =
            NodeConfig::new(ChainSpec::read(&self.chain).map_err(Failure::unusable)?, self.base_path);
        if let Some(index) = self.dev_validator {
            if !config.spec.is_development() {
                return Err(Failure::with(
                    "--dev-validator",
                    "development keys are refused unless the chainType is Development",
                ));
            }
            let uri = development_uri(index).parse().map_err(Failure::unusable)?;
            KeyType::SESSION
                .into_iter()
                .try_for_each(|role| config.keystore.insert(role, &uri).map(drop))
                .map_err(Failure::unusable)?;
        }
        let own = |id| program.parachains.iter().find(|para| para.id == id).cloned();
        let metrics_ip = if self.prometheus_external { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
        let config = NodeConfig {
            name: self.name,
            validator: self.validator,
            collating: self
                .collate
                .map(ParaId)
                .map(|id| own(id).unwrap_or_else(|| Parachain::sample(id, self.pov_size))),
            fisherman: self.fisherman.config(self.collate.map(ParaId))?,
            listen: (self.listen_ip, self.port).into(),
            prometheus: (!self.no_prometheus).then_some((metrics_ip, self.prometheus_port).into()),
            rpc: Some(self.rpc.address()),
            rpc_config: self.rpc.config(),
            runtime_cache: self.runtime_cache,
            public_addresses: self.public_addr,
            bootnodes: self.bootnodes,
            misbehaviours: self.misbehave,
            warp_sync: self.sync == SyncMode::Warp,
            kept_states: self.state_pruning.0,
            kept_bodies: self.blocks_pruning.0,
            mine: self.mine,
            hashes_per_block: self.hashes_per_block,
            pow_algorithm: program.pow_algorithm.clone().unwrap_or(config.pow_algorithm),
            changes: program.changes.clone(),
            ..config
        };
        let orphaned = self.stop_with_stdin.then(end_of_stdin).transpose()?;
        let node = Node::start(config).map_err(Failure::unusable)?;
        let (asked, health) = (stop_request.once_started(), node.health());
        systemd::notify("READY=1");
        let stop = async {
            tokio::select! {
                _ = futures::future::select_all([asked].into_iter().chain(orphaned)) => {}
                never = systemd::feed_watchdog(|| health.failing().is_empty()).then(|()| pending()) => never,
            }
            systemd::notify("STOPPING=1");
        };
        node.run_until(stop).map_err(Failure::invalid)?;
        tracing::info!("Stopped");
        Ok(Report::with_text(json!({ "stopped": true }), String::new()))
    }
}

/// Completes on SIGINT or SIGTERM.
pub(crate) async fn stop_signal() {
    match (signal(SignalKind::interrupt()), signal(SignalKind::terminate())) {
        (Ok(mut interrupt), Ok(mut terminate)) => {
            drop(futures::future::select(Box::pin(interrupt.recv()), Box::pin(terminate.recv())).await)
        }
        // The signals then keep their default action, which also ends the process.
        _ => pending().await,
    }
}

fn end_of_stdin() -> Result<oneshot::Receiver<()>, Failure> {
    let (ended, receiver) = oneshot::channel();
    let watch = move || {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        drop(ended);
    };
    std::thread::Builder::new().name("stdin".into()).spawn(watch).map_err(Failure::invalid)?;
    Ok(receiver)
}
