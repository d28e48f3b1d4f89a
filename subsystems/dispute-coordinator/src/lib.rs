//! Disputes: when validators disagree on a candidate, all of them check it, and the losers pay.
//!
//! A backing statement or an approval is a vote for a candidate, and a checker that finds it invalid votes against.
//! Each validator sends its vote, with an opposing one, to every other until it is acknowledged, and authors put the
//! votes on whichever fork they build. An open dispute holds finality below the candidate. With f + 1 votes against,
//! its blocks are reverted; a supermajority concludes the dispute.
//!
//! Disputes cost everyone work, so two kinds cause none. One about a candidate that no block has shown, with at most f
//! voters, is kept in one of its voter's few *spam slots*. One that only *disabled* validators have raised is kept
//! too, and does not hold finality. Every dispute that does hold finality is one that we take part in.

mod actor;
mod backers;
mod book;
mod dispute;
mod metrics;
mod outbox;
mod queue;
mod receiving;
mod sessions;
mod spam_slots;
mod tables;
#[cfg(test)]
mod tests;
mod voting;

pub use actor::{Buses, DisputeCoordinator};
