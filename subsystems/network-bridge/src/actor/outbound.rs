//! Notices and requests on their way out.

use super::NetworkBridge;
use crate::metrics::Metrics;
use baton_messages::{
    Audience, PeerId, Recipient, Reply, RequestError,
    wire::{Discovery, Notice, Request, protocol},
};
use baton_primitives::Bytes;
use baton_transport_quic::{ProtocolId, SendError, Transport};
use parity_scale_codec::Encode;
use std::time::Duration;

const MAX_OPEN_REQUESTS: usize = 8192;

pub(super) fn notify(
    transport: &dyn Transport,
    metrics: &Metrics,
    peer: PeerId,
    protocol: ProtocolId,
    payload: Bytes,
) {
    let bytes = payload.len() as u64;
    match transport.notify(peer, protocol, payload) {
        Ok(()) => metrics.bytes_out.inc_by(bytes),
        Err(SendError::QueueFull) => metrics.dropped("send_queue_full", 1),
        Err(SendError::Oversized) => metrics.dropped("too_large_to_send", 1),
        Err(_) => metrics.dropped("not_connected", 1),
    }
}

impl NetworkBridge {
    pub(super) fn send_discovery(&self, peer: PeerId, message: &Discovery) {
        notify(&*self.transport, &self.metrics, peer, protocol::DISCOVERY, message.encode().into());
    }

    pub(super) fn send_notice(&self, audience: Audience, notice: &Notice) {
        let payload = Bytes::from(notice.encode());
        let send = |peer| notify(&*self.transport, &self.metrics, peer, notice.protocol(), payload.clone());
        match audience {
            Audience::Everyone => self.directory.peers().for_each(send),
            Audience::EveryoneExcept(except) => {
                self.directory.peers().filter(|peer| *peer != except).for_each(send)
            }
            Audience::Only(recipients) => {
                for recipient in recipients {
                    self.directory
                        .resolve(recipient)
                        .map_or_else(|| self.metrics.dropped("not_connected", 1), send);
                }
            }
        }
    }

    pub(super) fn send_request(
        &mut self,
        to: Recipient,
        request: &Request,
        timeout: Duration,
        reply: Reply<Result<(PeerId, Bytes), RequestError>>,
    ) {
        let Some(peer) = self.directory.resolve(to) else {
            self.metrics.dropped("not_connected", 1);
            return reply.send(Err(RequestError::NotConnected));
        };
        if self.requests.len() >= MAX_OPEN_REQUESTS {
            self.metrics.dropped("too_many_requests", 1);
            return reply.send(Err(RequestError::Refused));
        }
        let payload = Bytes::from(request.encode());
        self.metrics.bytes_out.inc_by(payload.len() as u64);
        let response = self.transport.request(peer, request.protocol(), payload, timeout);
        let bytes_in = self.metrics.bytes_in.clone();
        self.requests.push(Box::pin(async move {
            let response = response.await.inspect(|response| bytes_in.inc_by(response.len() as u64));
            reply.send(response.map(|response| (peer, response)));
        }));
    }
}
