//! What nodes send each other, in SCALE.
//!
//! There are three ways to send: [`Gossip`] spreads to all who joined its topic, a [`Notice`] goes once to
//! connected peers, and a [`Request`] gets a response. Each protocol has its own streams and limits.

mod bridge;
mod gossip;
mod notice;
mod request;

pub use bridge::*;
pub use gossip::*;
pub use notice::*;
pub use request::*;

/// Peers with another version are refused in the hello.
pub const PROTOCOL_VERSION: u32 = 1;
