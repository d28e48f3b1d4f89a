//! The collator: it builds a block of one para on every relay leaf, and offers it to the backing group.
//!
//! The block builds on the para's pending candidate, as if that were included, so the para can have a block in
//! every relay block. An advertisement can be lost, so it is repeated at growing intervals while the leaf lasts.

mod actor;
mod candidate;
mod metrics;
#[cfg(test)]
mod tests;

pub use actor::{Buses, CollatorActor};
