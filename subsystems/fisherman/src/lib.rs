//! A fisherman is no validator, but recovers and executes included candidates all the same. It reports a bad one in
//! a transaction that stakes its bond, and the chain then demands further checkers. Nobody can foresee a fisherman's
//! checks, so backers cannot be safe even if all the first checkers are theirs.
//!
//! A collator with a bonded account runs the same subsystem for its own para.
//!
//! A report is signed anew on each best chain that lacks it, so it follows a change of fork. Nothing is stored: after
//! a restart the unfinalized blocks are checked again.

mod actor;
mod metrics;
#[cfg(test)]
mod tests;
mod watchlist;

pub use actor::{Buses, Fisherman};

use baton_primitives::{ParaId, crypto::sr25519::Pair};
use std::sync::Arc;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The key of the bonded account.
    pub reporter: Arc<Pair>,
    /// The one para to watch; all without it.
    pub para: Option<ParaId>,
    /// Whether to report data that cannot be recovered. If our own links are to blame, that costs the bond.
    pub report_unavailable: bool,
}

impl Config {
    /// Watches all paras for invalid candidates.
    pub fn new(reporter: Pair) -> Self {
        Self { reporter: Arc::new(reporter), para: None, report_unavailable: false }
    }
}
