//! Block import, fork choice and finalization.
//!
//! Every block is verified by the chain's [`Rules`] and executed before it is stored. The best block is the
//! heaviest above the last finalized one, leaving out forks that are reverted, duplicated or stagnant.
//!
//! Epochs and changes of the GRANDPA set are tracked per fork: each block carries what its ancestors announced.
//! A scheduled change takes effect when its block is finalized, and a forced one while its block is on the best chain.
//!
//! Apart from warp sync on a new node, this subsystem alone writes blocks and state, and it is the source of the overseer's signals.

mod actor;
mod admission;
mod announcer;
mod bodies;
mod claims;
mod early;
mod genesis;
mod import;
mod justifications;
mod ledger;
mod lineage;
mod metrics;
mod office;
mod rules;
mod seats;
mod serve;
mod serving;
mod settling;
mod tree;
mod warp;

pub use actor::{Buses, Chain};
pub use genesis::{Genesis, GenesisState};
pub use ledger::{FORMAT_VERSION, Ledger, OpenError};
pub use rules::Rules;

use baton_messages::MAX_HEADER_BYTES;
use baton_primitives::{BlockNumber, Slot};

#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// How many finalized blocks keep their state; `None` keeps all.
    pub kept_states: Option<BlockNumber>,
    /// How many finalized blocks keep their body; `None` keeps all. Headers are always kept.
    pub kept_bodies: Option<BlockNumber>,
    pub rules: Rules,
    /// Voters are not offered this many blocks at the tip.
    pub finality_delay: BlockNumber,
    /// On a chain without GRANDPA, the depth at which a block counts as final, which bounds the forks kept.
    pub settle_depth: Option<BlockNumber>,
    /// The runtime takes a report with two headers of this size. A larger one is no evidence, and has no room in its slot.
    pub max_header_bytes: usize,
    /// No block may be of an earlier slot. Genesis has no time, so nothing else bounds the past that an author can fill.
    pub first_slot: Slot,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            kept_states: Some(256),
            kept_bodies: Some(100_800),
            rules: Rules::Babe,
            finality_delay: 0,
            settle_depth: None,
            max_header_bytes: MAX_HEADER_BYTES,
            first_slot: Slot(0),
        }
    }
}
