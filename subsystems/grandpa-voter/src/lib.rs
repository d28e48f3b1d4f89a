//! GRANDPA: the voters agree on chains, so one round can finalize many blocks.
//!
//! In each round a voter prevotes for the best chain that contains the last round's *estimate*, as far as its
//! candidates are approved and undisputed. The highest block with a supermajority of prevotes is the *GHOST*, and the
//! voter precommits it. A supermajority of precommits finalizes a block. The estimate is the highest ancestor of the
//! GHOST that could still be finalized in the round, and the round is *completable* once it can no longer rise.
//!
//! Rounds follow the chain rather than a timer: a voter prevotes when it has something new to vote for, or when
//! enough others have. A node without a voter's key follows the same rounds and casts nothing.
//!
//! Before a vote is signed, the votes that it rests on and its block are flushed, and then the signing record.
//!
//! The rules are in `round`, `voter`, `intake` and `newcomer`, which are given the time and the blocks and do no I/O.

mod actor;
mod casting;
mod catch_up;
mod graph;
mod intake;
mod metrics;
mod newcomer;
mod outlook;
mod round;
mod storage;
#[cfg(test)]
mod tests;
mod voter;

pub use actor::{Buses, GrandpaVoter};
pub use graph::Ancestry;
pub use round::{Imported, Round, RoundState};
