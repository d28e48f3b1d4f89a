//! A transport in memory, which loses a chosen share of notifications.

use baton_primitives::Bytes;
use baton_transport_quic::{Event, Link, PeerId, ProtocolId, RequestError, SendError, Transport};
use futures::{
    FutureExt, StreamExt,
    channel::{mpsc, oneshot},
    future::BoxFuture,
};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;
use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

struct State {
    nodes: BTreeMap<PeerId, (SocketAddr, mpsc::UnboundedSender<Event>)>,
    /// Both directions of each connection.
    links: BTreeSet<(PeerId, PeerId)>,
    loss: f64,
    rng: ChaCha20Rng,
}

impl State {
    fn tell(&self, node: PeerId, event: Event) {
        let _ = self.nodes[&node].1.unbounded_send(event);
    }

    fn unlink(&mut self, a: PeerId, b: PeerId) {
        for (node, peer) in [(a, b), (b, a)] {
            if self.links.remove(&(node, peer)) {
                self.tell(node, Event::Disconnected { peer });
            }
        }
    }
}

#[derive(Clone)]
pub(super) struct Wires(Arc<Mutex<State>>);

impl Wires {
    pub(super) fn new(loss: f64) -> Self {
        let state = State {
            nodes: BTreeMap::new(),
            links: BTreeSet::new(),
            loss,
            rng: ChaCha20Rng::seed_from_u64(0),
        };
        Self(Arc::new(Mutex::new(state)))
    }

    pub(super) fn plug(&self, local: PeerId, address: SocketAddr) -> Link {
        let (sender, events) = mpsc::unbounded();
        self.0.lock().nodes.insert(local, (address, sender));
        Link { transport: Arc::new(Plug { wires: self.clone(), local }), events: events.boxed() }
    }

    pub(super) fn unplug(&self, node: PeerId) {
        let mut state = self.0.lock();
        state.links.clone().into_iter().filter(|link| link.0 == node).for_each(|(a, b)| state.unlink(a, b));
        state.nodes.remove(&node);
    }
}

struct Plug {
    wires: Wires,
    local: PeerId,
}

impl Transport for Plug {
    fn local_peer(&self) -> PeerId {
        self.local
    }

    fn dial(&self, address: SocketAddr, expected: Option<PeerId>) {
        let mut state = self.wires.0.lock();
        let found = state.nodes.iter().find(|(_, node)| node.0 == address).map(|(peer, _)| *peer);
        let found =
            found.filter(|peer| *peer != self.local && expected.is_none_or(|expected| expected == *peer));
        let Some(remote) = found.filter(|_| state.nodes.contains_key(&self.local)) else { return };
        for (node, peer) in [(self.local, remote), (remote, self.local)] {
            if state.links.insert((node, peer)) {
                state.tell(node, Event::Connected { peer, address: state.nodes[&peer].0 });
            }
        }
    }

    fn disconnect(&self, peer: PeerId) {
        self.wires.0.lock().unlink(self.local, peer);
    }

    fn notify(&self, peer: PeerId, protocol: ProtocolId, payload: Bytes) -> Result<(), SendError> {
        let state = &mut *self.wires.0.lock();
        if !state.links.contains(&(self.local, peer)) {
            return Err(SendError::NotConnected);
        }
        if !state.rng.gen_bool(state.loss) {
            state.tell(peer, Event::Notification { peer: self.local, protocol, payload });
        }
        Ok(())
    }

    fn request(
        &self,
        peer: PeerId,
        protocol: ProtocolId,
        payload: Bytes,
        _: Duration,
    ) -> BoxFuture<'static, Result<Bytes, RequestError>> {
        let (responder, response) = oneshot::channel();
        self.wires.0.lock().tell(peer, Event::Request { peer: self.local, protocol, payload, responder });
        response.map(|response| response.map_err(|_| RequestError::Refused)).boxed()
    }
}
