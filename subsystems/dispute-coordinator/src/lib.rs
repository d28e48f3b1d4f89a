//! Disputes: when validators disagree on a candidate, all of them check it, and the losers pay.
//!
//! A backing statement or an approval is a vote for a candidate, and a checker that finds it invalid votes against.
//! Each validator sends its vote, with an opposing one, to every other until it is acknowledged, and authors put the
//! votes on whichever fork they build. An open dispute holds finality below the candidate. With f + 1 votes against,
//! its blocks are reverted; a supermajority concludes the dispute.
//!
//! Disputes cost everyone work, so it is rationed. One about a candidate that no block has shown, with at most f voters,
//! is kept in one of its accuser's few *spam slots*. If it has a backer's vote it is an *accusation*, and those are
//! checked one at a time, the accusers taking turns. A dispute that only *disabled* validators have raised does not hold
//! finality, and causes no work with at most f voters. Every dispute that does hold finality is one that we take part in.

mod accusations;
mod actor;
mod backers;
mod book;
mod dispute;
mod docket;
mod metrics;
mod outbox;
mod provenance;
mod queue;
mod receiving;
mod sending;
mod sessions;
mod spam_slots;
mod tables;
#[cfg(test)]
mod tests;
mod voting;

pub use actor::{Buses, DisputeCoordinator};
