//! Authenticated QUIC streams between peers. This crate knows no protocol: it carries opaque notifications and
//! requests, within the limits that it is given.

mod edge;

pub use edge::{
    Event, Link, PeerId, ProtocolId, ProtocolKind, ProtocolLimits, RequestError, Responder, SendError, Transport,
    Violation,
};
