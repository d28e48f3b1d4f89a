//! Keeps an author's two blocks for one slot from splitting the network.
//!
//! The two headers are a proof, which is gossiped until the slot is behind finality. Every version of the block, and
//! all that builds on it, leaves fork choice, so authors build from the last safe ancestor. A version comes back once
//! it is *confirmed*: voters with the threshold of GRANDPA weight have prevoted or precommitted it or a descendant,
//! or a round's estimate contains it. It also comes back once a few blocks are built on it, so an exclusion undoes little
//! even while nobody votes. Every proof is reported for a slash, however deep its block lies.
//!
//! Votes are remembered from before any duplicate is known, so one that is revealed
//! late cannot undo a confirmed chain. The confirming votes travel with the proof, for nodes that missed them, and a
//! node that lacks the confirmed version asks one peer after another for it by its hash.

mod actor;
mod cases;

pub use actor::{Buses, DuplicateBlocks};
