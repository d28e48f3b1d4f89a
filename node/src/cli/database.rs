//! `baton db` and `baton purge-chain`.

use super::{Failure, Outcome, Report, place::Place, record};
use crate::database;
use baton_chain::OpenError;
use baton_store::DiskError;
use serde_json::json;
use std::io::{BufRead, Read, Write};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Read a stopped node's whole database and its signing record, and report any damage
    Check(Place),
}

impl Command {
    pub(super) fn execute(self) -> Outcome {
        let Self::Check(place) = self;
        let chain = place.lock()?;
        database::refuse_newer(&chain.dir).map_err(Failure::unusable)?;
        if !chain.dir.database().exists() {
            return Err(Failure::with(chain.dir.all_data().display(), "there is no database here"));
        }
        let loaded =
            chain.spec.load_cached(Some(&chain.dir.compiled_runtimes())).map_err(Failure::unusable)?;
        let contents = database::check(&chain.dir, &loaded.genesis).map_err(|error| match error {
            OpenError::Disk(damage @ (DiskError::Corrupt(_) | DiskError::Io(_))) => Failure::invalid(format_args!(
                "{}: {damage}. `baton purge-chain` removes the database, and keeps the keys and the signing record",
                chain.dir.all_data().display()
            )),
            other => Failure::with(chain.dir.all_data().display(), other),
        })?;
        let record = record::read(&chain.dir, loaded.genesis_hash())?;
        Ok(Report::fields(json!({
            "sound": true,
            "best": contents.best.number,
            "finalized": contents.finalized.number,
            "finalized_hash": contents.finalized.hash,
            "final_headers": contents.final_headers,
            "state_keys": contents.state_keys,
            "entries": contents.entries,
            "blobs": contents.blobs,
            "record_entries": record.map(|record| record.entries()),
        })))
    }
}

#[derive(clap::Args)]
pub(super) struct Purge {
    #[command(flatten)]
    place: Place,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
}

impl Purge {
    pub(super) fn execute(self) -> Outcome {
        let chain = self.place.lock()?;
        let (data, keys) = (chain.dir.all_data(), chain.dir.keystore());
        if !self.yes && !confirm(&format!("Remove the database in {}?", data.display())) {
            return Err(Failure::unusable("nothing was removed; answer y, or pass -y"));
        }
        let removed = database::purge(&chain.dir).map_err(Failure::invalid)?;
        let done = if removed { "Removed the database in" } else { "There was no database in" };
        let text = format!(
            "{done} {}. The keys and the signing record stay in {}.\n",
            data.display(),
            keys.display()
        );
        Ok(Report::with_text(json!({ "removed": removed, "kept": keys.to_string_lossy() }), text))
    }
}

fn confirm(question: &str) -> bool {
    let _ = write!(std::io::stderr(), "{question} [y/N] ");
    let mut answer = String::new();
    let _ = std::io::stdin().lock().take(64).read_line(&mut answer);
    ["y", "yes"].contains(&answer.trim().to_lowercase().as_str())
}
