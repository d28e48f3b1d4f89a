//! Votes on new validation code, for runtimes that let no para use code before a supermajority has compiled it.
//!
//! At each new leaf the pre-checker asks which code waits for votes, has it checked, and hands its signed vote to
//! the pool. A runtime forgets votes when the session changes, and a pool may lose one, so the vote is repeated
//! for as long as the code waits. Code that cannot be checked here gets no vote: a local fault says nothing about it.

mod actor;
mod ballots;
#[cfg(test)]
mod tests;

pub use actor::{Buses, CodePrechecker};
