//! `--runtime`, which several commands take.

use super::{Failure, shell_word};
use crate::RelayCode;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub(crate) struct RuntimeArgs {
    /// Use this Polkadot SDK relay runtime, not the built-in one: a Wasm blob, or a chain spec that holds one
    #[arg(long, value_name = "FILE")]
    runtime: Option<PathBuf>,
    /// Keep the compiled runtime here; only you may be able to write to it
    #[arg(long, value_name = "DIR", env = "BATON_RUNTIME_CACHE")]
    pub(crate) runtime_cache: Option<PathBuf>,
}

impl RuntimeArgs {
    /// What to append to a command line, for it to use the same runtime.
    pub(super) fn flag(&self) -> String {
        let flag = |path: &PathBuf| format!(" --runtime {}", shell_word(&path.to_string_lossy()));
        self.runtime.as_ref().map(flag).unwrap_or_default()
    }

    pub(crate) fn read(&self, default_cache: Option<&Path>) -> Result<Option<RelayCode>, Failure> {
        let cache = self.runtime_cache.as_deref().or(default_cache);
        self.runtime.as_ref().map(|path| RelayCode::read(path, cache)).transpose().map_err(Failure::unusable)
    }
}
