//! `baton key`.

use super::{Failure, Outcome, Report};
use baton_primitives::{
    crypto::{SecretUri, ed25519, sr25519, ss58},
    text,
};
use clap::{Subcommand, ValueEnum};
use serde_json::json;

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Scheme {
    Sr25519,
    Ed25519,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show the public key and address of a secret URI
    Inspect {
        /// A mnemonic or 0x seed, then //hard and /soft junctions and ///password; //Alice is a development key
        uri: String,
        #[arg(long, value_enum, ignore_case = true, default_value = "sr25519")]
        scheme: Scheme,
        /// The network of the address: 0 for Polkadot, 2 for Kusama
        #[arg(long, default_value_t = ss58::GENERIC_PREFIX)]
        ss58_prefix: u8,
    },
}

impl Command {
    pub(super) fn execute(self) -> Outcome {
        let Self::Inspect { uri, scheme, ss58_prefix } = self;
        let uri: SecretUri = uri.parse().map_err(Failure::unusable)?;
        let public = match scheme {
            Scheme::Sr25519 => sr25519::Pair::from_uri(&uri).public().0,
            Scheme::Ed25519 => ed25519::Pair::from_uri(&uri).map_err(Failure::unusable)?.public().0,
        };
        Ok(Report::fields(
            json!({ "public": text::to_hex(public), "ss58": ss58::encode(&public, ss58_prefix) }),
        ))
    }
}
