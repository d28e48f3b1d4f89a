//! The availability store: it keeps the data and chunks of candidates, and serves them to peers.
//!
//! A backer keeps a candidate's data in one file. Its chunks are derived from that and held in a cache, so a
//! thousand requests for them cost one read and one encoding. Other validators keep one file with their chunk.
//!
//! A backing vote or a bitfield vouches for what is here, so a file is synced before its write is acknowledged.
//! The index is not: a file's name says what it holds, and one that the index has lost is taken back at start
//! and expires like any other. A damaged or missing file is counted and forgotten, and is never served.
//!
//! | The candidate is | It is kept |
//! |---|---|
//! | not included, or only on discarded forks | 600 slots, or the retention if that is shorter |
//! | included in an unfinalized block | until that block is finalized or discarded |
//! | included in a finalized block | for the retention, by default 15,000 slots |

mod actor;
mod blob;
mod cache;
mod index;
mod metrics;
mod reads;
mod retention;
#[cfg(test)]
mod tests;
mod writes;

pub use actor::AvailabilityStore;
