//! Accountable safety: if two conflicting blocks are finalized, more than f voters can be proved to have voted twice.
//!
//! The subsystem keeps the votes that this node has seen, for a window of rounds, and gives them to an auditor. It also
//! watches for a peer that has finalized another fork. Two justifications that conflict stop all signing, for good, and
//! go to every peer so that they stop too.
//!
//! [`audit`] is the auditor's side, and [`Evidence`] what it finds.

mod actor;
mod archive;
mod audit;
mod conflict;

pub use actor::{Accountability, Buses};
pub use audit::{AuditError, Evidence, audit};
