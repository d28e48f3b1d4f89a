//! `baton record`. Both commands need a stopped node: the export of a running one would be out of date at once.

use super::{Failure, Outcome, Report, input::read_file, place::Place};
use crate::{base_path::ChainDir, keys};
use baton_primitives::Hash;
use baton_store::{Directory, RecordCopy, RecordError, SigningRecord};
use serde_json::json;
use std::{path::PathBuf, sync::Arc};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write a stopped node's signing record to a new file
    Export {
        file: PathBuf,
        #[command(flatten)]
        place: Place,
    },
    /// Merge an export into a stopped node's record, which then refuses all that either refused
    Import {
        file: PathBuf,
        #[command(flatten)]
        place: Place,
    },
}

pub(super) fn read(dir: &ChainDir, genesis: Hash) -> Result<Option<RecordCopy>, Failure> {
    let folder = dir.keystore();
    if !folder.exists() {
        return Ok(None);
    }
    let record = Directory::open(&folder)
        .map_err(RecordError::from)
        .and_then(|files| RecordCopy::read(&files, genesis));
    record.map_err(|error| match error {
        RecordError::Damaged(_) => Failure::invalid(format_args!("{}: {error}", folder.display())),
        other => Failure::with(folder.display(), other),
    })
}

impl Command {
    pub(super) fn execute(self) -> Outcome {
        let (Self::Export { file, place } | Self::Import { file, place }) = &self;
        let chain = place.lock()?;
        let (genesis, folder) =
            (chain.spec.genesis_header().map_err(Failure::unusable)?.hash(), chain.dir.keystore());
        if matches!(self, Self::Import { .. }) {
            let copy = RecordCopy::from_export(&read_file(file)?, genesis);
            let copy = copy.map_err(|error| Failure::with(file.display(), error))?;
            let merge = || -> Result<(), Box<dyn std::error::Error>> {
                keys::create_private_dir(&folder)?;
                Ok(SigningRecord::open(Arc::new(Directory::open(&folder)?), genesis)?.import(&copy)?)
            };
            merge().map_err(|error| Failure::with(folder.display(), error))?;
        }
        let record = read(&chain.dir, genesis)?;
        let record =
            record.ok_or_else(|| Failure::with(folder.display(), "there is no signing record here"))?;
        if matches!(self, Self::Export { .. }) {
            keys::write_new(file, &record.to_export()).map_err(Failure::unusable)?;
        }
        Ok(Report::fields(
            json!({ "file": file.to_string_lossy(), "genesis": genesis, "entries": record.entries() }),
        ))
    }
}
