//! What the transport reports, and what peers get for their faults.

use super::NetworkBridge;
use crate::reputation::BAN;
use baton_messages::{
    PeerFault, PeerId, Severity, SyncMessage,
    wire::{Discovery, GossipItem, Notice, Request, protocol},
};
use baton_orchestrator::Delivery;
use baton_primitives::{Bytes, codec};
use baton_transport_quic::{Event, ProtocolId, Responder, Violation};
use parity_scale_codec::Decode;
use std::net::SocketAddr;

/// It would get round the limits of its own protocol.
const WRONG_PROTOCOL: PeerFault = PeerFault::malicious("wrong_protocol");

// An item takes three bytes or more on the wire, so a batch of them keeps to what `decode_sharing` asks.
const _: () = assert!(size_of::<GossipItem>() <= 3 * size_of::<Bytes>());

fn fault_of(violation: Violation) -> PeerFault {
    match violation {
        Violation::Oversized => PeerFault::malicious("oversized_frame"),
        Violation::UnknownProtocol => PeerFault::malicious("unknown_protocol"),
        Violation::Malformed => PeerFault::malicious("malformed_frame"),
        Violation::RateExceeded => PeerFault::benign("rate_exceeded"),
        Violation::Stalled => PeerFault::benign("stalled_stream"),
        Violation::WrongGenesis => PeerFault::benign("wrong_genesis"),
        Violation::WrongVersion => PeerFault::benign("wrong_version"),
        Violation::WrongIdentity => PeerFault::benign("wrong_identity"),
        _ => PeerFault::benign("transport_violation"),
    }
}

fn decode<T: Decode>(payload: &[u8], reason: &'static str) -> Result<T, PeerFault> {
    codec::decode(payload).map_err(|_| PeerFault::malicious(reason))
}

impl NetworkBridge {
    pub(super) fn handle_event(&mut self, event: Event) {
        let (peer, outcome) = match event {
            Event::Connected { peer, address } => return self.connected(peer, address),
            Event::Disconnected { peer } => return self.forget(peer),
            Event::Notification { peer, .. } | Event::Request { peer, .. }
                if !self.gossip.is_connected(peer) =>
            {
                return self.metrics.dropped("from_disconnected_peer", 1);
            }
            Event::Notification { peer, protocol, payload } => {
                (peer, self.notification(peer, protocol, &payload))
            }
            Event::Request { peer, protocol, payload, responder } => {
                (peer, self.request(peer, protocol, &payload, responder))
            }
            Event::Violation { peer, violation } => (peer, Err(fault_of(violation))),
            _ => return self.metrics.dropped("unsupported", 1),
        };
        if let Err(fault) = outcome {
            self.metrics.dropped(fault.reason, 1);
            self.report(peer, fault);
        }
    }

    fn connected(&mut self, peer: PeerId, address: SocketAddr) {
        let now = self.edges.clock.uptime();
        if self.reputation.is_banned(peer, now) {
            self.metrics.dropped("banned", 1);
            return self.transport.disconnect(peer);
        }
        tracing::debug!(%peer, %address, "Connected");
        self.directory.connected(peer, address, now);
        self.gossip.connected(peer);
        self.metrics.peers.set(self.directory.peers().len() as i64);
        let own = self.directory.book.own_records();
        if !own.is_empty() {
            self.send_discovery(peer, &Discovery::Records(own));
        }
        let digest = Discovery::Digest(self.directory.book.digest());
        self.send_discovery(peer, &digest);
        self.router.sync.send(SyncMessage::PeerConnected(peer));
    }

    pub(super) fn disconnect(&mut self, peer: PeerId) {
        self.transport.disconnect(peer);
        self.forget(peer);
    }

    fn forget(&mut self, peer: PeerId) {
        if self.directory.disconnected(peer, self.edges.clock.uptime()) {
            tracing::debug!(%peer, "Disconnected");
            self.gossip.disconnected(peer);
            self.metrics.peers.set(self.directory.peers().len() as i64);
            self.router.sync.send(SyncMessage::PeerDisconnected(peer));
        }
    }

    fn notification(&mut self, peer: PeerId, protocol: ProtocolId, payload: &Bytes) -> Result<(), PeerFault> {
        self.metrics.bytes_in.inc_by(payload.len() as u64);
        match protocol {
            protocol::VOTES | protocol::STATEMENTS | protocol::GOSSIP => {
                let batch = codec::decode_sharing(payload.clone());
                self.gossip.handle_batch(peer, batch.map_err(|_| PeerFault::malicious("malformed_gossip"))?)
            }
            protocol::DISCOVERY => {
                let (message, now) = (decode(payload, "malformed_discovery")?, self.edges.clock.uptime());
                if let Discovery::Records(records) = &message {
                    for target in self.directory.take_sightings(peer, records) {
                        self.transport.dial(target.address, target.peer);
                    }
                }
                let (replies, useless) =
                    self.directory.book.handle(message, &self.directory.authorities, now)?;
                replies.iter().for_each(|reply| self.send_discovery(peer, reply));
                self.metrics.dropped("stale_or_foreign_address_record", useless as u64);
                Ok(())
            }
            _ => {
                let notice: Notice = decode(payload, "malformed_notice")?;
                if notice.protocol() != protocol {
                    return Err(WRONG_PROTOCOL);
                }
                self.count(self.router.notice(peer, notice));
                Ok(())
            }
        }
    }

    fn request(
        &mut self,
        peer: PeerId,
        protocol: ProtocolId,
        payload: &Bytes,
        responder: Responder,
    ) -> Result<(), PeerFault> {
        self.metrics.bytes_in.inc_by(payload.len() as u64);
        let request: Request = decode(payload, "malformed_request")?;
        if request.protocol() != protocol {
            return Err(WRONG_PROTOCOL);
        }
        // The peer's record may have come earlier in this turn.
        self.follow_book();
        self.count(self.router.request(peer, self.directory.authority_of(peer), request, responder));
        Ok(())
    }

    fn count(&self, delivery: Delivery) {
        if delivery == Delivery::Dropped {
            self.metrics.dropped("subsystem_busy_or_absent", 1);
        }
    }

    pub(super) fn report(&mut self, peer: PeerId, fault: PeerFault) {
        let PeerFault { severity, reason } = fault;
        let is_malicious = severity == Severity::Malicious;
        self.metrics
            .faults
            .with_label_values(&[reason, if is_malicious { "malicious" } else { "benign" }])
            .inc();
        let judgement = self.reputation.report(peer, fault, self.edges.clock.uptime());
        // A peer that is set up for another network or key is the operator's business, though nobody's malice.
        let is_misconfigured = matches!(reason, "wrong_genesis" | "wrong_version" | "wrong_identity");
        if judgement.log && (is_malicious || is_misconfigured) {
            tracing::warn!(%peer, reason, "A peer broke the protocol");
        } else if judgement.log {
            tracing::debug!(%peer, reason, "A peer sent something that we cannot use");
        }
        if judgement.ban {
            let authority = self.directory.authority_of(peer).map_or("none".into(), |key| key.to_string());
            tracing::warn!(%peer, authority, seconds = BAN.as_secs(), "Banned a peer");
            self.metrics.bans.with_label_values(&[&authority]).inc();
            self.disconnect(peer);
        }
    }
}
