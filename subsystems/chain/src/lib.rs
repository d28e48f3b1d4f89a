//! Block import, fork choice and finalization.
//!
//! Every block is verified against its fork's BABE epoch and executed before it is stored. The best block is the
//! one with the most primary slots above the last finalized block, leaving out reverted forks.
//!
//! Epochs and changes of the GRANDPA set are tracked per fork: each block carries what its ancestors announced.
//! A scheduled change takes effect when its block is finalized, and a forced one when its block is imported.
//!
//! This subsystem alone writes blocks and state, and it is the source of the overseer's signals.

mod actor;
mod announcer;
mod equivocations;
mod genesis;
mod import;
mod ledger;
mod lineage;
mod metrics;
mod serve;
mod tree;

pub use actor::{Buses, Chain};
pub use genesis::{Genesis, GenesisState};
pub use ledger::{Ledger, OpenError};

use baton_primitives::BlockNumber;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How many finalized blocks keep their state; `None` keeps all.
    pub kept_states: Option<BlockNumber>,
}

impl Default for Config {
    fn default() -> Self {
        Self { kept_states: Some(256) }
    }
}
