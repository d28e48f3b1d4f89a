//! Authenticated QUIC streams between peers. This crate knows no protocol: it carries opaque notifications and
//! requests, within the limits that it is given.
//!
//! Both ends prove their node key in the TLS handshake, then exchange a hello on the first stream. After that each
//! notification protocol has one long-lived stream per direction, and each request a stream of its own. A stream
//! begins with its protocol's id, and a message with its length. A peer that sends too fast is not dropped: we read
//! more slowly, and flow control holds it back.

mod budget;
mod config;
mod edge;
mod endpoint;
mod frame;
mod hello;
mod inbound;
mod outbound;
mod pool;
mod rate;
mod session;
#[cfg(test)]
mod tests;
mod tls;

pub use config::{Config, StartError};
pub use edge::{
    Event, Link, PeerId, ProtocolId, ProtocolKind, ProtocolLimits, RequestError, Responder, SendError,
    Transport, Violation,
};
pub use endpoint::start;
