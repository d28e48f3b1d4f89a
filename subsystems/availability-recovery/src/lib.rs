//! Availability recovery: getting a candidate's data back, for an approval check or a dispute.
//!
//! The sources are tried from the cheapest: our own store, validators that hold the whole data, the systematic
//! chunks, any chunks. A slow source is never waited for: the next one starts beside it, so backers that hang
//! cost a third of a slot.
//!
//! Whatever is found is encoded again and compared with the erasure root. Every source therefore leads to the
//! same verdict, and a peer's lie can delay it and never change it.

mod actor;
mod chunks;
mod metrics;
mod recovery;
#[cfg(test)]
mod tests;

pub use actor::{AvailabilityRecovery, Buses};
