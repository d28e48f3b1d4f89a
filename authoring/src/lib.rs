//! What BABE, Aura and proof of work share: gathering a block's contents, having it built, and publishing it.
//!
//! An author asks its neighbours for bitfields, backed candidates, dispute votes and transactions. A neighbour that
//! is late is left out, and if the runtime refuses the contents the block is built empty, so a block is never late
//! for want of them.

mod proposal;
mod slots;

pub use proposal::{Buses, Proposer};
pub use slots::{SlotAuthor, SlotRule};
