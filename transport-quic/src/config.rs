//! What a transport is started with, and its fixed limits.

use crate::{ProtocolId, ProtocolKind, ProtocolLimits};
use baton_primitives::Hash;
use std::{collections::BTreeSet, io, net::SocketAddr, time::Duration};
use zeroize::Zeroizing;

const MIB: usize = 1024 * 1024;

/// Messages up to this size draw only on their own peer's allowance, so no other peer can hold them up.
pub(crate) const SMALL_MESSAGE_BYTES: usize = 64 * 1024;
pub(crate) const EVENT_QUEUE: usize = 1024;
/// Per peer and protocol: notifications waiting to be sent.
pub(crate) const SEND_QUEUE_BYTES: usize = 2 * MIB;
/// Per peer and protocol: messages being read or waiting in the event queue.
pub(crate) const RECEIVE_QUEUE_BYTES: usize = 256 * 1024;
/// Per peer: responses that it has not yet acknowledged.
pub(crate) const UNSENT_RESPONSE_BYTES: usize = 64 * MIB;
/// Per peer: its part of the pool for responses being read.
pub(crate) const UNREAD_RESPONSE_BYTES: usize = 16 * MIB;
/// Per peer, protocol and direction.
pub(crate) const CONCURRENT_REQUESTS: usize = 16;
/// Per peer: large messages written at once. They can fill only this many stream windows, which leaves the rest of
/// the connection's window to notifications.
pub(crate) const CONCURRENT_TRANSFERS: usize = 3;
pub(crate) const MAX_HANDSHAKES: usize = 256;
/// With this many handshakes under way, a caller must first prove that it owns its address.
pub(crate) const HANDSHAKES_BEFORE_RETRY: usize = 32;
/// Inbound connections from one IP address other than loopback, handshakes included.
pub(crate) const CONNECTIONS_PER_ADDRESS: usize = 64;
pub(crate) const VIOLATIONS_PER_CONNECTION: u32 = 16;
/// How long a request may wait for its answer to be given and taken.
pub(crate) const RESPONSE_DEADLINE: Duration = Duration::from_secs(60);
pub(crate) const STREAM_WINDOW_BYTES: u32 = MIB as u32;
const CONNECTION_WINDOW_BYTES: u32 = 8 * STREAM_WINDOW_BYTES;

#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// Port 0 picks a free port.
    pub listen: SocketAddr,
    /// The seed of the ed25519 node key.
    pub node_key_seed: Zeroizing<[u8; 32]>,
    pub genesis: Hash,
    /// Only peers with the same version are accepted.
    pub version: u32,
    pub protocols: Vec<ProtocolLimits>,
    /// Authorities may connect beyond it.
    pub max_peers: usize,
    /// A peer that is silent for this long is dead. Keep-alives go out four times as often.
    pub idle_timeout: Duration,
    /// The time allowed for a handshake, and for a message from its first byte to its last.
    pub stall_timeout: Duration,
    /// The size of each of the three pools that all peers share: large messages coming in, responses coming in, and
    /// backlog going out. Half of each is kept for authorities.
    pub pool_bytes: usize,
}

impl Config {
    pub fn new(
        listen: SocketAddr,
        node_key_seed: [u8; 32],
        genesis: Hash,
        version: u32,
        protocols: Vec<ProtocolLimits>,
    ) -> Self {
        Self {
            listen,
            node_key_seed: Zeroizing::new(node_key_seed),
            genesis,
            version,
            protocols,
            max_peers: 1280,
            idle_timeout: Duration::from_secs(5),
            stall_timeout: Duration::from_secs(10),
            pool_bytes: 128 * MIB,
        }
    }

    pub(crate) fn check(&self) -> Result<(), StartError> {
        let mut seen = BTreeSet::new();
        for limits in &self.protocols {
            let refuse = |reason| Err(StartError::Protocol { id: limits.id, reason });
            let largest = match limits.kind {
                ProtocolKind::Notification => limits.max_message_bytes,
                ProtocolKind::Request { max_response_bytes } => {
                    limits.max_message_bytes.max(max_response_bytes)
                }
            };
            if !seen.insert(limits.id) {
                return refuse("it is listed twice");
            } else if limits.messages_per_second == 0 || limits.bytes_per_second == 0 {
                return refuse("its rate is zero");
            } else if largest > self.pool_bytes.min(u32::MAX as usize) {
                return refuse("its largest message exceeds the buffer pool");
            }
        }
        Ok(())
    }

    /// How many one-way and two-way streams a peer may have open. Twice what it needs, because credit for closed
    /// streams returns late.
    pub(crate) fn stream_counts(&self) -> (usize, usize) {
        let notifying =
            self.protocols.iter().filter(|limits| limits.kind == ProtocolKind::Notification).count();
        (2 * notifying + 1, 2 * CONCURRENT_REQUESTS * (self.protocols.len() - notifying) + 1)
    }

    pub(crate) fn quic(&self) -> Result<quinn::TransportConfig, StartError> {
        let idle = Some(self.idle_timeout)
            .filter(|idle| idle.as_millis() >= 4)
            .and_then(|idle| idle.try_into().ok());
        let (one_way, two_way) = self.stream_counts();
        let mut quic = quinn::TransportConfig::default();
        quic.max_idle_timeout(Some(idle.ok_or(StartError::IdleTimeout(self.idle_timeout))?))
            .keep_alive_interval(Some(self.idle_timeout / 4))
            .initial_rtt(Duration::from_millis(100))
            .max_concurrent_uni_streams((one_way as u32).into())
            .max_concurrent_bidi_streams((two_way as u32).into())
            .stream_receive_window(STREAM_WINDOW_BYTES.into())
            .receive_window(CONNECTION_WINDOW_BYTES.into())
            .send_window(CONNECTION_WINDOW_BYTES.into())
            .datagram_receive_buffer_size(None);
        Ok(quic)
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error("cannot listen on UDP {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("protocol {} is unusable: {reason}", id.0)]
    Protocol { id: ProtocolId, reason: &'static str },
    #[error("an idle timeout of {0:?} is out of range")]
    IdleTimeout(Duration),
    #[error("cannot set up TLS: {0}")]
    Tls(String),
    #[error("the transport must be started inside a tokio runtime")]
    NoRuntime,
}
