//! `baton bench validator`: one real validator under the load of a large network.
//!
//! The node has its real subsystems, threads, sled database and validation workers. The other validators are emulated
//! at the transport edge, and all that they send is signed beforehand.

mod chain;
mod checkers;
mod floor;
mod meter;
mod peers;
mod report;
mod script;
mod subject;

use crate::cli::{Failure, Outcome, parse_size};
use clap::{Subcommand, value_parser};
use std::path::PathBuf;

/// The first block that includes candidates is the third.
const WARM_UP_BLOCKS: u32 = 3;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Measure whether this machine keeps up as one validator of a large network
    Validator(Load),
}

#[derive(Clone, clap::Args)]
pub(crate) struct Load {
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(20..=1024))]
    validators: u16,
    /// Availability cores, each with a candidate in every block; at most one for every five validators
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u16).range(1..=204))]
    cores: u16,
    #[arg(long, default_value = "5MiB", value_parser = parse_size)]
    pov_size: usize,
    /// How many blocks to measure
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=50))]
    blocks: u32,
    #[arg(long, value_name = "MS", default_value_t = 6000, value_parser = value_parser!(u64).range(500..=60_000))]
    slot_ms: u64,
    /// A folder on the disk to measure; without it, the system's temporary folder
    #[arg(long, short = 'd', value_name = "DIR")]
    base_path: Option<PathBuf>,
}

impl Command {
    pub(crate) fn execute(self) -> Outcome {
        let Self::Validator(load) = self;
        if usize::from(load.cores) * chain::GROUP_SIZE > load.validators.into() {
            let most = usize::from(load.validators) / chain::GROUP_SIZE;
            return Err(Failure::with(
                "--cores",
                format_args!("{} validators can serve at most {most}", load.validators),
            ));
        }
        let parent = load.base_path.clone().unwrap_or_else(std::env::temp_dir);
        let dir = tempfile::TempDir::with_prefix_in("baton-bench-", &parent)
            .map_err(|error| Failure::with(parent.display(), error))?;
        eprintln!(
            "Signing the traffic of {} validators for {} blocks",
            load.validators,
            WARM_UP_BLOCKS + load.blocks
        );
        let script = script::Script::prepare(&load).map_err(Failure::invalid)?;
        eprintln!("Running the validator");
        let run = subject::run(&load, &script, dir.path()).map_err(Failure::invalid)?;
        Ok(report::report(&load, &run, &floor::measure(&script, &run)))
    }
}

/// Any failure here is a fault of this machine or a bug, and only its text matters.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
