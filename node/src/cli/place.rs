//! Which chain under which base path a command works on.

use super::{Failure, config::ConfigFile};
use crate::{
    ChainSpec,
    base_path::{self, ChainDir},
};
use std::{fs::File, path::PathBuf};

#[derive(clap::Args)]
pub(super) struct Place {
    #[command(flatten)]
    config: ConfigFile,
    /// The chain spec
    #[arg(long, value_name = "SPEC")]
    chain: PathBuf,
    /// Where the keys and the database are kept
    #[arg(long, short = 'd', value_name = "DIR")]
    base_path: PathBuf,
}

/// A chain's folder, which no node can use while this exists.
pub(super) struct LockedChain {
    pub(super) spec: ChainSpec,
    pub(super) dir: ChainDir,
    _lock: File,
}

impl Place {
    pub(super) fn lock(&self) -> Result<LockedChain, Failure> {
        let spec = ChainSpec::read(&self.chain).map_err(Failure::unusable)?;
        if !self.base_path.is_dir() {
            return Err(Failure::with(self.base_path.display(), "there is no such folder"));
        }
        let lock = base_path::lock(&self.base_path).map_err(Failure::unusable)?;
        Ok(LockedChain { dir: ChainDir::new(&self.base_path, &spec.id), spec, _lock: lock })
    }
}
