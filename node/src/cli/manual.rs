//! `baton completions` and `baton man`.

use super::{Failure, Outcome, Report};
use clap::Command;
use clap_complete::Shell;
use serde_json::json;
use std::path::Path;

pub(super) fn completions(shell: Shell, mut command: Command) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "baton", &mut script);
    let script = String::from_utf8(script).map_err(Failure::invalid)?;
    Ok(Report::with_text(json!({ "script": script }), script))
}

pub(super) fn pages(folder: &Path, command: Command) -> Outcome {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(command, folder))
        .map_err(|error| Failure::with(folder.display(), error))?;
    Ok(Report::fields(json!({ "folder": folder.to_string_lossy() })))
}
