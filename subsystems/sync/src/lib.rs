//! Keeps this node's chain level with its peers'.
//!
//! An author sends its block to its peers, and every node tells its peers its best and finalized blocks. A node
//! that hears of a block it lacks asks for the chain towards it, a batch at a time, from after the last block that
//! both have. A node whose finality lags asks for the last justification of the voter set that it has in office, so
//! changes of the set are applied in order. What a peer claims is never trusted: it only says whom to ask.

mod actor;
mod download;
mod peers;
mod warp;

pub use actor::{Buses, ChainSync};
