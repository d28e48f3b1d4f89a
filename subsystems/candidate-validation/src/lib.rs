//! Candidate validation: whether some data, run through a para's code, gives what a receipt says.
//!
//! Backing, approvals and disputes all ask here, so all three judge alike. A candidate is invalid only for
//! reasons that every node finds. Missing code, a full queue or a fault of this machine give "could not check".
//!
//! Jobs wait in one bounded queue: disputes first, then approvals, then backing. A backer gets a sixth of the
//! CPU time of the others.

mod actor;
mod check;
mod metrics;
mod queue;
#[cfg(test)]
mod tests;

pub use actor::{Buses, CandidateValidation};
