//! The bus of the network bridge, and the wrappers in which it hands network input to subsystems.

use crate::{
    PeerId, Reply, RequestError,
    bus::bus,
    wire::{Gossip, Notice, Request, Topic, WireRequest},
};
use baton_primitives::{Bytes, crypto::sr25519::Public};
use baton_transport_quic::Responder;
use parity_scale_codec::Encode;
use std::{net::SocketAddr, time::Duration};

/// The other end of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Recipient {
    Peer(PeerId),
    /// A validator, by its discovery key.
    Authority(Public),
}

/// Who gets a notice. Those that are not connected miss it.
#[derive(Clone, Debug)]
pub enum Audience {
    Everyone,
    EveryoneExcept(PeerId),
    Only(Vec<Recipient>),
}

/// How bad a peer's fault is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// An honest peer could have caused it. It is counted and never leads to a ban.
    Benign,
    /// No honest peer does this: a forged signature, an invalid block, bytes that do not decode.
    Malicious,
}

/// What a peer did wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerFault {
    pub severity: Severity,
    /// A short snake_case name, fit for a metric label.
    pub reason: &'static str,
}

impl PeerFault {
    pub const fn benign(reason: &'static str) -> Self {
        Self { severity: Severity::Benign, reason }
    }

    pub const fn malicious(reason: &'static str) -> Self {
        Self { severity: Severity::Malicious, reason }
    }
}

/// A connected peer.
#[derive(Clone, Debug)]
pub struct PeerInfo {
    pub peer: PeerId,
    pub address: SocketAddr,
    /// Its discovery key, if it has proved that it is an authority.
    pub authority: Option<Public>,
}

#[derive(Debug)]
#[non_exhaustive]
pub enum NetworkMessage {
    /// Starts to receive a topic's gossip, including what peers already hold. Nothing of a topic arrives before
    /// this. Joining again, as a restarted subsystem does, delivers once more what the bridge holds.
    Join(Topic),
    /// Forgets a topic and its messages.
    Leave(Topic),
    /// Keeps messages, ours or received and verified, and spreads them while their topic is joined. A received
    /// message that is not published is not passed on, and may be delivered again later.
    Publish(Vec<Gossip>),
    /// Sends a notice once, to connected peers only.
    Notify(Audience, Notice),
    /// The reply holds the peer that answered and its encoded response.
    Request {
        to: Recipient,
        request: Request,
        timeout: Duration,
        reply: Reply<Result<(PeerId, Bytes), RequestError>>,
    },
    Report(PeerId, PeerFault),
    Peers(Reply<Vec<PeerInfo>>),
}

// Peers decide how many reports there are, and those must leave room for joins and votes, which nobody sends again.
bus!(NetworkMessage, "network-bridge", Drop: Report);

/// Something from a peer: decoded, and not verified.
#[derive(Clone, Debug)]
pub struct Received<T> {
    pub peer: PeerId,
    pub message: T,
}

/// A peer's request. Dropping it refuses it.
#[derive(Debug)]
pub struct Incoming<R> {
    pub peer: PeerId,
    /// The peer's discovery key, if it has proved that it is an authority.
    pub authority: Option<Public>,
    pub request: R,
    pub responder: Responder,
}

impl<R: WireRequest> Incoming<R> {
    /// A peer that has given up is no error.
    pub fn respond(self, response: &R::Response) {
        let _ = self.responder.send(response.encode().into());
    }
}
