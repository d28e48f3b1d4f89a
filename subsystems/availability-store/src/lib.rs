//! The availability store: it keeps the data and chunks of candidates, and serves them to peers.
//!
//! A backer keeps a candidate's data in one file. Its chunks are derived from that and held in a cache, so a
//! thousand requests for them cost one read and one encoding. Other validators keep only their chunk, in a file
//! with those of other candidates, which goes when the last of them has expired.
//!
//! A backing vote or a bitfield vouches for what is here, so a file is synced before its write is acknowledged.
//! The index is not: a file says what it holds, and one that the index has lost is taken back at start and
//! expires like any other. What is damaged or missing is counted and forgotten, and is never served.
//!
//! | The candidate is | It is kept |
//! |---|---|
//! | not included, or only on discarded forks | 600 slots, or the retention if that is shorter |
//! | included in an unfinalized block | until that block is finalized or discarded |
//! | included in a finalized block | for the retention, by default 15,000 slots |

mod actor;
mod blob;
mod bundle;
mod cache;
mod index;
mod metrics;
mod orphans;
mod reads;
mod retention;
#[cfg(test)]
mod tests;
mod writes;

pub use actor::AvailabilityStore;
