//! Keeps this node's chain level with its peers'.
//!
//! An author sends its block to its peers, and every node tells its peers its best and finalized blocks. A node
//! that hears of a block it lacks asks for the chain towards it, a batch at a time, from after the last block that
//! both have. A node whose finality lags asks for the last justification of the voter set that it has in office, so
//! changes of the set are applied in order. A block that is voted on is asked of every peer in turn.
//!
//! What a peer claims steers only what that peer is asked. Peers take turns, authorities and bootnodes have places of their
//! own, and a peer that is slow to answer holds up nobody. Whether the node is catching up, and so does not author,
//! follows from imported blocks alone.

mod actor;
mod backlog;
mod download;
mod gains;
mod pace;
mod peers;
mod planner;
mod pushes;
mod turns;
mod warp;
mod wishes;

pub use actor::{Buses, ChainSync};
