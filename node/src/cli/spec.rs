//! `baton spec`.

use super::{
    ConsensusArgs, Failure, Outcome, Program, Report, RuntimeArgs, input::write_file, live::LiveArgs,
};
use crate::{ChainSpec, Parachain, spec::checked_id};
use baton_erasure::Code;
use baton_network_bridge::Bootnode;
use baton_orchestrator::{SystemTime, TimeSource};
use baton_primitives::Timestamp;
use baton_runtime::Rules;
use clap::{Subcommand, value_parser};
use serde_json::json;
use std::{path::PathBuf, time::Duration};

const DEFAULT_SLOT: Duration = Duration::from_secs(6);
/// September 2001. A smaller number is a time in seconds, and would leave decades open before the launch.
const EARLIEST_LAUNCH_MS: u64 = 1_000_000_000_000;

fn launch_time(text: &str) -> Result<Timestamp, &'static str> {
    if text.trim().eq_ignore_ascii_case("now") {
        return Ok(SystemTime::real().now());
    }
    let time = text.trim().parse().ok().filter(|time| *time >= EARLIEST_LAUNCH_MS);
    time.map(Timestamp).ok_or("write now, or Unix time in milliseconds, which has 13 digits")
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Write the spec of a new chain
    New {
        /// How many validators, with the development keys //Alice, //Bob and so on
        #[arg(long, default_value_t = 4, value_parser = value_parser!(u16).range(1..=1024))]
        validators: u16,
        /// How many sample parachains [default: 2 on a development chain that can have any]
        #[arg(long, value_parser = value_parser!(u16).range(0..=256))]
        paras: Option<u16>,
        #[command(flatten)]
        consensus: ConsensusArgs,
        /// With --runtime, this sets the speed of all nodes' clock [default: 6000, or the runtime's]
        #[arg(long, value_parser = value_parser!(u64).range(100..=60_000))]
        slot_ms: Option<u64>,
        #[command(flatten)]
        runtime: RuntimeArgs,
        #[arg(long)]
        name: Option<String>,
        /// Names the chain's folder under a base path
        #[arg(long)]
        id: Option<String>,
        /// IP:PORT or NODE_KEY@IP:PORT
        #[arg(long, num_args = 1.., value_delimiter = ',')]
        bootnodes: Vec<Bootnode>,
        /// polkadot or matrix; by default the faster one for the number of validators
        #[arg(long)]
        erasure_code: Option<Code>,
        /// The version of the built-in runtime's rules [default: the newest]
        #[arg(long, value_name = "VERSION", value_parser = super::tx::rules, conflicts_with = "runtime")]
        rules: Option<Rules>,
        /// No block may be older: `now`, or Unix time in milliseconds. Give it for every live chain
        #[arg(long, value_name = "TIME", value_parser = launch_time)]
        launch_time: Option<Timestamp>,
        /// Write the spec here instead of printing it
        #[arg(long, short, value_name = "FILE")]
        out: Option<PathBuf>,
        #[command(flatten)]
        live: LiveArgs,
    },
}

impl Command {
    pub(super) fn execute(self, program: &Program) -> Outcome {
        let Self::New {
            validators,
            paras,
            consensus,
            slot_ms,
            runtime,
            name,
            id,
            bootnodes,
            erasure_code,
            rules,
            launch_time,
            out,
            live,
        } = self;
        let paras = paras.unwrap_or(if live.is_asked_for() { 0 } else { consensus.default_paras() });
        let parachains = [Parachain::samples(paras.into(), 0), program.parachains.clone()].concat();
        let (code, slot) = (runtime.read(None)?, slot_ms.map(Duration::from_millis));
        let mut spec = match &code {
            Some(code) => {
                code.development(validators.into(), &parachains, slot).map_err(Failure::unusable)?
            }
            None => {
                let slot = slot.unwrap_or(DEFAULT_SLOT);
                live.spec(&parachains, slot)?
                    .unwrap_or_else(|| ChainSpec::development(validators.into(), &parachains, slot))
            }
        };
        consensus.apply(&mut spec, program)?;
        spec.consensus.launch_time_ms = launch_time.map(|time| time.0);
        if live.is_asked_for() && launch_time.is_none() {
            tracing::warn!("Without --launch-time, one faulty validator can keep this chain from starting");
        }
        if let Some((genesis, rules)) = spec.built_in_genesis().zip(rules) {
            genesis.rules = rules;
        }
        spec.name = name.or(id.clone().filter(|_| live.is_asked_for())).unwrap_or(spec.name);
        spec.id = checked_id(&id.unwrap_or(spec.id)).map_err(Failure::unusable)?;
        (spec.bootnodes, spec.erasure_code) = (bootnodes, erasure_code);
        let chain = code.map_or_else(|| spec.load(), |code| code.load(&spec));
        let genesis = chain.map_err(Failure::unusable)?.genesis_hash();
        let text = spec.to_json();
        let Some(path) = out else {
            return Ok(Report::with_text(text.parse().map_err(Failure::invalid)?, text));
        };
        write_file(&path, text)?;
        Ok(Report::fields(json!({ "file": path.to_string_lossy(), "genesis": genesis })))
    }
}
