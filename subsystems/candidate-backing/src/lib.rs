//! Candidate backing: a small group of validators vouches for a para's block before it goes on the relay chain.
//!
//! On each leaf, a group serves one core. A member fetches a candidate from a collator that advertised one, or
//! from the member that seconded it. It executes the candidate and stores its data, and only then signs:
//! *Seconded* if it is the first to vouch, *Valid* otherwise. It checks each candidate once, whichever way it came.
//!
//! A validator may second one candidate for each relay parent, which bounds the work that a group can be made to
//! do; a second one is an offence. A seconded candidate that is invalid leads to a dispute.
//!
//! Any validator may author the next block, so every node verifies, relays and tables the statements of all groups.

mod actor;
mod allowances;
mod check;
mod collations;
mod collators;
mod duty;
mod metrics;
mod plan;
mod statements;
mod table;
#[cfg(test)]
mod tests;
mod unverified;

pub use actor::{Buses, CandidateBacking};
