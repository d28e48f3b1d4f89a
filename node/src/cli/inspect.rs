//! `baton inspect`.

use super::{
    Failure, Outcome, Report,
    input::{scale_argument, text_argument},
};
use crate::ChainSpec;
use baton_primitives::{
    Header,
    babe::Epoch,
    crypto::ed25519,
    grandpa::{Justification, SetId, VoterSet},
    text,
};
use baton_runtime::AccountId;
use clap::Subcommand;
use serde_json::json;
use std::path::PathBuf;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show the genesis hash of a chain spec, also of one that Baton cannot run
    Genesis { spec: PathBuf },
    /// Verify a header's BABE seal and slot claim
    Header {
        /// The SCALE header, as hex or @file
        #[arg(value_name = "HEX")]
        header: String,
        /// The SCALE epoch of its slot, as hex or @file
        #[arg(long, value_name = "HEX")]
        epoch: String,
    },
    /// Verify a GRANDPA justification
    Justification {
        /// The SCALE justification, as hex or @file
        #[arg(value_name = "HEX")]
        justification: String,
        #[arg(long)]
        set_id: u64,
        /// The voters' ed25519 keys, each with an optional :WEIGHT; or @file
        #[arg(long, value_name = "KEY,KEY,...")]
        authorities: String,
    },
}

impl Command {
    pub(super) fn execute(self) -> Outcome {
        match self {
            Self::Genesis { spec } => {
                let header = ChainSpec::read(&spec).map_err(Failure::unusable)?.genesis_header();
                let header = header.map_err(|error| Failure::with(spec.display(), error))?;
                Ok(Report::fields(json!({ "hash": header.hash(), "state_root": header.state_root })))
            }
            Self::Header { header, epoch } => {
                inspect_header(&scale_argument("header", &header)?, &scale_argument("--epoch", &epoch)?)
            }
            Self::Justification { justification, set_id, authorities } => {
                let justification: Justification = scale_argument("justification", &justification)?;
                justification
                    .verify(SetId(set_id), &parse_voters(&text_argument(&authorities)?)?)
                    .map_err(Failure::invalid)?;
                let Justification { round, target, precommits, .. } = justification;
                let fields = json!({ "valid": true, "hash": target.hash, "number": target.number, "round": round, "precommits": precommits.len() });
                Ok(Report::fields(fields))
            }
        }
    }
}

fn inspect_header(header: &Header, epoch: &Epoch) -> Outcome {
    let authorship = epoch.verify(header).map_err(Failure::invalid)?;
    Ok(Report::fields(json!({
        "hash": header.hash(),
        "number": header.number,
        "slot": authorship.slot,
        "primary": authorship.primary,
        "authority_index": authorship.authority_index,
        "relay_vrf_story": authorship.story.map(text::to_hex),
    })))
}

pub(super) fn parse_voters(list: &str) -> Result<VoterSet, Failure> {
    let entries = list
        .split(|character: char| character == ',' || character.is_whitespace())
        .filter(|entry| !entry.is_empty());
    let voter = |(position, entry): (usize, &str)| {
        let name = format!("--authorities, entry {}", position + 1);
        let (key, weight) = entry.split_once(':').unwrap_or((entry, "1"));
        let key = key.parse::<AccountId>().map_err(|error| Failure::with(&name, error))?;
        Ok((
            ed25519::Public(key.0),
            weight.parse().map_err(|_| Failure::with(&name, "the weight is not a whole number"))?,
        ))
    };
    let authorities: Vec<_> = entries.enumerate().map(voter).collect::<Result<_, Failure>>()?;
    VoterSet::new(&authorities)
        .ok_or_else(|| Failure::with("--authorities", "the weights must add up to between 1 and 2^64 - 1"))
}
