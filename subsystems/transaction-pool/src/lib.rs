//! The transaction pool: what waits for a block, in the order in which an author should try it.
//!
//! Transactions are opaque here. The runtime says whether one is valid, its priority, and the *tags* that it requires
//! and provides. One stays in the pool until finality has settled it: while a block of the best chain holds it, or
//! while that chain refuses it, it is only set aside, so that it comes back if the chain is abandoned.
//!
//! A new transaction is sent to all peers once, and again now and then while it waits; that also refills the pool of a
//! node that has restarted. Offences that this node has seen are kept on disk until their reports are final.

mod actor;
mod gossip;
mod intake;
mod metrics;
mod places;
mod pool;
mod reports;
#[cfg(test)]
mod tests;
mod upkeep;

pub use actor::{Buses, TransactionPool};
