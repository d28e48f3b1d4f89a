//! The network bridge: the one subsystem that touches the transport.
//!
//! It finds the authorities through signed address records and stays connected to all of them, decodes what peers
//! send and hands it to the subsystem that it is for, carries requests and notices out, spreads gossip, and bans
//! peers that do what no honest one does. Any single notification may be lost, so everything that matters is
//! compared with peers and fetched again. One timer, four times a slot, drives all of that.
//!
//! `docs/network.md` is the reference.

mod actor;
mod address_book;
mod authorities;
mod config;
mod dialler;
mod discovery;
mod gossip;
mod metrics;
mod reputation;
mod router;
#[cfg(test)]
mod tests;

pub use actor::NetworkBridge;
pub use config::{Bootnode, BootnodeError, Config};
