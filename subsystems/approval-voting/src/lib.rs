//! Approval checking: validators that nobody could predict execute each included candidate again, and only then may
//! its block be finalized.
//!
//! VRFs put every validator but the backers into a *tranche* for each candidate. Tranche 0 announces itself at once;
//! a later one only if those before it are too few. Whoever has announced must approve. One that stays silent is a
//! *no-show*, perhaps because an attacker has silenced it, and a whole further tranche takes its place. So an attack on
//! the checkers brings more checkers. A checker that finds the candidate invalid raises a dispute instead.
//!
//! Two things call for more checkers, even for a candidate that was approved: reports on chain, and a second block
//! with the same story. The `inclusion` module has both rules.
//!
//! A block that is neither approved nor disputed is left behind: see the `stagnation` module.
//!
//! The rules are in the `Ledger`, which is given the time and does no I/O. The actor verifies, signs and checks for it.
//!
//! Our own announcements and approvals are stored, and sent again after a restart. Those of others come back by
//! gossip. A node without keys counts and relays them all the same.

mod actor;
mod block;
mod candidate;
mod checking;
mod duties;
mod inclusion;
mod ledger;
mod metrics;
mod recording;
mod stagnation;
#[cfg(test)]
mod tests;
mod tranches;
mod verification;
mod votable;

pub use actor::{ApprovalVoting, Buses};
