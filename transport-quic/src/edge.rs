//! The transport edge: what QUIC provides in production, and the simulator in its place.

use bytes::Bytes;
use futures::{channel::oneshot, future::BoxFuture, stream::BoxStream};
use std::{net::SocketAddr, sync::Arc, time::Duration};

/// A node's identity: the public half of its ed25519 node key.
pub type PeerId = baton_primitives::crypto::ed25519::Public;

/// Names one protocol. Traffic of one protocol never waits behind that of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProtocolId(pub u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolKind {
    /// One-way messages, in order.
    Notification,
    /// Each request and its response travel on a stream of their own.
    Request { max_response_bytes: usize },
}

/// What one peer may send on one protocol.
#[derive(Clone, Copy, Debug)]
pub struct ProtocolLimits {
    pub id: ProtocolId,
    pub kind: ProtocolKind,
    /// The largest notification or request.
    pub max_message_bytes: usize,
    /// The sustained rate; two seconds' worth may come at once.
    pub messages_per_second: u32,
    /// The sustained rate; two seconds' worth, or one largest message, may come at once.
    pub bytes_per_second: usize,
}

/// A way in which a peer broke the transport's rules. What it sent is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Violation {
    Oversized,
    RateExceeded,
    UnknownProtocol,
    Malformed,
    /// It opened a stream and did not complete a message in time.
    Stalled,
    WrongGenesis,
    WrongVersion,
    /// The node at a dialled address is not the one expected.
    WrongIdentity,
}

/// Sends the response to a request. Dropping it refuses the request.
pub type Responder = oneshot::Sender<Bytes>;

#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A session with `peer` begins. If it replaces another, no `Disconnected` comes between them, and
    /// notifications sent on the old one may be lost.
    Connected {
        peer: PeerId,
        address: SocketAddr,
    },
    Disconnected {
        peer: PeerId,
    },
    Notification {
        peer: PeerId,
        protocol: ProtocolId,
        payload: Bytes,
    },
    Request {
        peer: PeerId,
        protocol: ProtocolId,
        payload: Bytes,
        responder: Responder,
    },
    Violation {
        peer: PeerId,
        violation: Violation,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    #[error("the peer is not connected")]
    NotConnected,
    #[error("the peer's send queue is full")]
    QueueFull,
    #[error("the message exceeds the protocol's size limit")]
    Oversized,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    #[error("the peer is not connected")]
    NotConnected,
    #[error("the peer refused the request")]
    Refused,
    #[error("no response came in time")]
    TimedOut,
    #[error("the response is oversized or malformed")]
    BadResponse,
}

/// No method blocks, and each may be called from any thread.
pub trait Transport: Send + Sync {
    fn local_peer(&self) -> PeerId;

    /// Makes one attempt to connect, unless `peer` is connected or being dialled at this address. Success shows
    /// as [`Event::Connected`]. Without `peer`, whoever answers is accepted.
    fn dial(&self, address: SocketAddr, peer: Option<PeerId>);

    fn disconnect(&self, peer: PeerId);

    /// Names the peers for which room is kept, connected or not, until the next such list.
    fn set_authorities(&self, _authorities: &[PeerId]) {}

    fn notify(&self, peer: PeerId, protocol: ProtocolId, payload: Bytes) -> Result<(), SendError>;

    fn request(
        &self,
        peer: PeerId,
        protocol: ProtocolId,
        payload: Bytes,
        timeout: Duration,
    ) -> BoxFuture<'static, Result<Bytes, RequestError>>;
}

/// A running transport: the handle that sends, and the bounded stream of what arrives.
pub struct Link {
    pub transport: Arc<dyn Transport>,
    pub events: BoxStream<'static, Event>,
}
