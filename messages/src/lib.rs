//! Every message between subsystems, and every message between nodes ([`wire`]).
//!
//! Each subsystem reads one [`Bus`], an enum defined here, and the overseer's [`Signal`]s. Subsystems meet
//! nowhere else.

mod availability;
mod bus;
mod chain;
mod consensus;
mod network;
mod parachains;
mod runtime;
mod safety;
mod signal;
pub mod wire;

pub use availability::*;
pub use baton_transport_quic::{PeerId, RequestError};
pub use bus::{Bus, Overflow, Reply};
pub use chain::*;
pub use consensus::*;
pub use network::*;
pub use parachains::*;
pub use runtime::*;
pub use safety::*;
pub use signal::*;
