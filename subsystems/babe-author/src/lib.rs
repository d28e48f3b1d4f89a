//! Authors a block in each slot that one of our keys can claim.
//!
//! At the start of a slot the author takes the best block, tries a primary and then a secondary claim, asks its
//! neighbours for bitfields, backed candidates, dispute votes and transactions, and has the chain build the block.
//! A neighbour that is late is left out, and if the runtime refuses the contents the block is built empty, so a
//! block is never late for want of them. The signing record is synced before the block is sealed.

mod actor;
mod proposal;

pub use actor::{BabeAuthor, Buses};
