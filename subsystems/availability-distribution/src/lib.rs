//! Availability distribution: each validator fetches its chunk of every backed candidate, and says so.
//!
//! When a block has occupied cores, a validator asks their backing groups for its chunks. On a leaf it signs one
//! *bitfield* of the chunks that it holds: as soon as it has all, or after half a slot. Every node verifies,
//! relays and collects the bitfields, and an author puts them in the next block. A candidate is included once
//! more than two thirds of the validators have set its bit. The bit stays unset for what approval voting shuns.

mod actor;
mod bitfields;
mod fetch;
mod metrics;
#[cfg(test)]
mod tests;

pub use actor::{AvailabilityDistribution, Buses};
