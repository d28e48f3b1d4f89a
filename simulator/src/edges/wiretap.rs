//! What reaches the adversary's mind, and how a faulty validator's link leads through it.

use baton_messages::{
    RelayBlock,
    wire::{Gossip, Notice},
};
use baton_primitives::{Bytes, runtime::BlockRequest};
use baton_transport_quic::{Event, Link, PeerId, ProtocolId, RequestError, Responder, SendError, Transport};
use futures::{
    StreamExt,
    channel::{mpsc, oneshot},
    future::BoxFuture,
};
use parking_lot::Mutex;
use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

pub(crate) enum Sighting {
    /// Some node has imported a block that none had before.
    Block(Arc<RelayBlock>),
    /// An honest node passes on gossip, its own or verified.
    Gossip(usize, Gossip),
    /// An honest node sends a notice.
    Notice(Notice),
    /// A faulty validator builds a block.
    Building(Box<BlockRequest>),
    /// A faulty validator's node would send this.
    Said(Utterance),
    Asked(Question),
}

#[derive(Clone)]
pub(crate) struct Utterance {
    pub(crate) from: usize,
    pub(crate) to: PeerId,
    pub(crate) protocol: ProtocolId,
    pub(crate) payload: Bytes,
}

/// A request to one of the adversary's peers.
pub(crate) struct Question {
    pub(crate) node: usize,
    pub(crate) asker: PeerId,
    pub(crate) protocol: ProtocolId,
    pub(crate) payload: Bytes,
    pub(crate) responder: Responder,
    /// What the node answers by itself.
    pub(crate) truth: oneshot::Receiver<Bytes>,
}

#[derive(Clone)]
pub(crate) struct Wiretap {
    sightings: mpsc::UnboundedSender<Sighting>,
    /// The real transport of each tapped node.
    transports: Arc<Mutex<BTreeMap<usize, Arc<dyn Transport>>>>,
}

impl Wiretap {
    pub(crate) fn new() -> (Self, mpsc::UnboundedReceiver<Sighting>) {
        let (sightings, receiver) = mpsc::unbounded();
        (Self { sightings, transports: Arc::default() }, receiver)
    }

    pub(crate) fn tell(&self, sighting: Sighting) {
        let _ = self.sightings.unbounded_send(sighting);
    }

    pub(crate) fn transport(&self, node: usize) -> Option<Arc<dyn Transport>> {
        self.transports.lock().get(&node).cloned()
    }

    /// The same link, with its notifications and responses left to the mind.
    pub(crate) fn divert(&self, node: usize, Link { transport, events }: Link) -> Link {
        self.transports.lock().insert(node, transport.clone());
        let tap = self.clone();
        let events = events.map(move |event| match event {
            Event::Request { peer, protocol, payload, responder } => {
                let (own_responder, truth) = oneshot::channel();
                let question =
                    Question { node, asker: peer, protocol, payload: payload.clone(), responder, truth };
                tap.tell(Sighting::Asked(question));
                Event::Request { peer, protocol, payload, responder: own_responder }
            }
            other => other,
        });
        Link {
            transport: Arc::new(Diverted { node, real: transport, tap: self.clone() }),
            events: events.boxed(),
        }
    }
}

struct Diverted {
    node: usize,
    real: Arc<dyn Transport>,
    tap: Wiretap,
}

impl Transport for Diverted {
    fn local_peer(&self) -> PeerId {
        self.real.local_peer()
    }

    fn dial(&self, address: SocketAddr, peer: Option<PeerId>) {
        self.real.dial(address, peer);
    }

    fn disconnect(&self, peer: PeerId) {
        self.real.disconnect(peer);
    }

    fn notify(&self, to: PeerId, protocol: ProtocolId, payload: Bytes) -> Result<(), SendError> {
        self.tap.tell(Sighting::Said(Utterance { from: self.node, to, protocol, payload }));
        Ok(())
    }

    fn request(
        &self,
        peer: PeerId,
        protocol: ProtocolId,
        payload: Bytes,
        timeout: Duration,
    ) -> BoxFuture<'static, Result<Bytes, RequestError>> {
        self.real.request(peer, protocol, payload, timeout)
    }
}
