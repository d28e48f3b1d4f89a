//! The network between simulated machines, behind the transport edge.
//!
//! It is harsher than QUIC, which would repair loss and keep order: here a lost message stays lost.

use super::{SimDisk, Step, Trace};
use crate::Links;
use baton_messages::wire;
use baton_primitives::Bytes;
use baton_transport_quic::{
    Event, Link, PeerId, ProtocolId, ProtocolKind, RequestError, SendError, Transport,
};
use futures::{
    StreamExt,
    channel::{mpsc, oneshot},
    future::BoxFuture,
};
use parking_lot::Mutex;
use rand::Rng;
use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};
use tokio::sync::Notify;

const EVENT_QUEUE: usize = 4096;
/// How long a connection outlives its other end, as in the QUIC transport.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
/// Smaller messages overtake transfers, as their streams have priority.
const TRANSFER_BYTES: usize = 64 * 1024;

/// A node between two of its restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Life {
    node: usize,
    number: u64,
}

struct Port {
    life: Life,
    peer: PeerId,
    address: SocketAddr,
    events: mpsc::Sender<Event>,
    connections: BTreeMap<PeerId, Life>,
    uplink_free_at: Duration,
}

type Outcome = Result<Bytes, RequestError>;

enum Packet {
    Dial,
    /// The connection to the sender ends, unless it has been replaced.
    Close,
    /// The connection ends if the two are still cut off from each other.
    Silence,
    Notification(ProtocolId, Bytes),
    Request(ProtocolId, Bytes, oneshot::Sender<Outcome>),
    Response(Outcome, oneshot::Sender<Outcome>),
}

struct Fabric {
    trace: Trace,
    links: Links,
    ports: BTreeMap<usize, Port>,
    /// Senders and receivers between which nothing passes.
    blocked: BTreeSet<(usize, usize)>,
    in_flight: BTreeMap<(Duration, u64), (Life, Life, Packet)>,
    sent: u64,
    /// When the last ordered message on each stream arrives.
    stream_ends: BTreeMap<(usize, usize, ProtocolId), Duration>,
    wake: Arc<Notify>,
}

impl Fabric {
    fn port(&mut self, life: Life) -> Option<&mut Port> {
        self.ports.get_mut(&life.node).filter(|port| port.life == life)
    }

    fn schedule(&mut self, at: Duration, from: Life, to: Life, packet: Packet) {
        if self.in_flight.first_key_value().is_none_or(|((next, _), _)| at < *next) {
            self.wake.notify_one();
        }
        self.sent += 1;
        self.in_flight.insert((at, self.sent), (from, to, packet));
    }

    fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.trace.draw(|rng| rng.gen_bool(probability))
    }

    /// When a message of `bytes` that is sent now arrives; `None` if it is lost.
    fn arrival(&mut self, from: Life, to: Life, bytes: usize) -> Option<Duration> {
        let links = self.links;
        if self.blocked.contains(&(from.node, to.node)) || self.chance(links.loss) {
            return None;
        }
        let sending = Duration::from_micros(bytes as u64 * 8 / u64::from(links.bandwidth_mbit.max(1)));
        let mut sent = self.trace.elapsed() + sending;
        if let Some(port) = self.port(from).filter(|_| bytes > TRANSFER_BYTES) {
            sent = sent.max(port.uplink_free_at + sending);
            port.uplink_free_at = sent;
        }
        let jitter = self.trace.draw(|rng| rng.gen_range(0..=links.jitter_ms));
        Some(sent + Duration::from_millis(u64::from(links.latency_ms) + u64::from(jitter)))
    }

    fn notify(&mut self, from: Life, to: Life, protocol: ProtocolId, payload: &Bytes) {
        for _ in 0..=u8::from(self.chance(self.links.duplication)) {
            let Some(mut at) = self.arrival(from, to, payload.len()) else { continue };
            if self.chance(self.links.reordering) {
                let most = 2 * u64::from(self.links.latency_ms) + 10;
                at += Duration::from_millis(self.trace.draw(|rng| rng.gen_range(0..=most)));
            } else {
                let stream_end = self.stream_ends.entry((from.node, to.node, protocol)).or_default();
                at = at.max(*stream_end);
                *stream_end = at;
            }
            self.schedule(at, from, to, Packet::Notification(protocol, payload.clone()));
        }
    }

    fn is_cut(&self, a: usize, b: usize) -> [bool; 2] {
        [(a, b), (b, a)].map(|pair| self.blocked.contains(&pair))
    }

    fn connect(&mut self, a: Life, b: Life) {
        let ends = [a, b].map(|life| self.port(life).map(|port| (port.peer, port.address)));
        let ([Some(end_a), Some(end_b)], [false, false]) = (ends, self.is_cut(a.node, b.node)) else {
            return;
        };
        let knows = |fabric: &mut Self, here, (peer, _), there| {
            fabric.port(here).is_some_and(|port| port.connections.get(&peer) == Some(&there))
        };
        if knows(self, a, end_b, b) && knows(self, b, end_a, a) {
            return;
        }
        for (here, there, (peer, address)) in [(a, b, end_b), (b, a, end_a)] {
            if let Some(port) = self.port(here) {
                port.connections.insert(peer, there);
                let _ = port.events.try_send(Event::Connected { peer, address });
            }
        }
    }

    fn close(&mut self, here: Life, there: Life) {
        let Some(port) = self.port(here) else { return };
        for (peer, _) in port.connections.extract_if(.., |_, life| *life == there) {
            let _ = port.events.try_send(Event::Disconnected { peer });
        }
    }

    /// Hands `to` an event from `from`, if they are connected.
    fn emit(&mut self, from: Life, to: Life, event: impl FnOnce(PeerId) -> Event) {
        if let Some(port) = self.port(to)
            && let Some((&peer, _)) = port.connections.iter().find(|(_, life)| **life == from)
        {
            let _ = port.events.try_send(event(peer));
        }
    }
}

/// The whole network. Clones share it.
#[derive(Clone)]
pub(crate) struct Wires(Arc<Mutex<Fabric>>);

impl Wires {
    pub(crate) fn start(trace: Trace, links: Links) -> Self {
        let (ports, blocked, in_flight, stream_ends, wake) = Default::default();
        let wires = Self(Arc::new(Mutex::new(Fabric {
            trace,
            links,
            ports,
            blocked,
            in_flight,
            sent: 0,
            stream_ends,
            wake,
        })));
        tokio::task::spawn_local(wires.clone().carry());
        wires
    }

    async fn carry(self) {
        let wake = self.0.lock().wake.clone();
        loop {
            match self.deliver_due() {
                Some(pause) => drop(tokio::time::timeout(pause, wake.notified()).await),
                None => wake.notified().await,
            }
        }
    }

    /// Returns the time until the next packet.
    fn deliver_due(&self) -> Option<Duration> {
        let mut fabric = self.0.lock();
        let now = fabric.trace.elapsed();
        while let Some(due) = fabric.in_flight.first_entry().filter(|next| next.key().0 <= now) {
            let (from, to, packet) = due.remove();
            if let Packet::Notification(_, bytes)
            | Packet::Request(_, bytes, _)
            | Packet::Response(Ok(bytes), _) = &packet
            {
                fabric.trace.note(to.node, Step::Packet, from.node as u64, bytes);
            }
            match packet {
                Packet::Dial => fabric.connect(from, to),
                Packet::Close => fabric.close(to, from),
                Packet::Silence if fabric.is_cut(from.node, to.node) == [true; 2] => fabric.close(to, from),
                Packet::Silence => {}
                Packet::Notification(protocol, payload) => {
                    fabric.emit(from, to, |peer| Event::Notification { peer, protocol, payload })
                }
                Packet::Request(protocol, payload, asker) => {
                    let (responder, response) = oneshot::channel();
                    fabric.emit(from, to, |peer| Event::Request { peer, protocol, payload, responder });
                    tokio::task::spawn_local(self.clone().respond(to, from, protocol, response, asker));
                }
                Packet::Response(outcome, asker) => drop(asker.send(outcome)),
            }
        }
        fabric.in_flight.first_key_value().map(|((next, _), _)| *next - now)
    }

    async fn respond(
        self,
        from: Life,
        to: Life,
        protocol: ProtocolId,
        response: oneshot::Receiver<Bytes>,
        asker: oneshot::Sender<Outcome>,
    ) {
        let outcome = response
            .await
            .ok()
            .filter(|bytes| bytes.len() <= size_limits(protocol).1)
            .ok_or(RequestError::Refused);
        let mut fabric = self.0.lock();
        if fabric.port(from).is_some()
            && let Some(at) = fabric.arrival(from, to, outcome.as_ref().map_or(0, Bytes::len))
        {
            fabric.schedule(at, from, to, Packet::Response(outcome, asker));
        }
    }

    /// Connects a node that starts. It can send only while its `disk` has power.
    pub(crate) fn plug(&self, node: usize, peer: PeerId, address: SocketAddr, disk: SimDisk) -> Link {
        let mut fabric = self.0.lock();
        fabric.sent += 1;
        let (life, (events, incoming)) = (Life { node, number: fabric.sent }, mpsc::channel(EVENT_QUEUE));
        let port = Port {
            life,
            peer,
            address,
            events,
            connections: BTreeMap::new(),
            uplink_free_at: Duration::ZERO,
        };
        fabric.ports.insert(node, port);
        let limits = wire::protocols().iter().map(|limits| (limits.id, limits.max_message_bytes)).collect();
        Link {
            transport: Arc::new(Socket { wires: self.clone(), life, peer, disk, limits }),
            events: incoming.boxed(),
        }
    }

    /// Peers hear of a clean stop at once, and of a crash when their connections time out.
    pub(crate) fn unplug(&self, node: usize, cleanly: bool) {
        let mut fabric = self.0.lock();
        let Some(port) = fabric.ports.remove(&node) else { return };
        let at = fabric.trace.elapsed()
            + if cleanly { Duration::from_millis(fabric.links.latency_ms.into()) } else { IDLE_TIMEOUT };
        port.connections.into_values().for_each(|other| fabric.schedule(at, port.life, other, Packet::Close));
    }

    /// Sends a notification in a node's name. Returns whether both nodes are running.
    pub(crate) fn inject(&self, from: usize, to: usize, protocol: ProtocolId, payload: &Bytes) -> bool {
        let mut fabric = self.0.lock();
        let [from, to] = [from, to].map(|node| fabric.ports.get(&node).map(|port| port.life));
        from.zip(to).map(|(from, to)| fabric.notify(from, to, protocol, payload)).is_some()
    }

    pub(crate) fn set_links(&self, links: Links) {
        self.0.lock().links = links;
    }

    /// Blocks or unblocks what one node sends to another. Connections outlive a block in one direction.
    pub(crate) fn set_blocked(&self, from: usize, to: usize, blocked: bool) {
        let mut fabric = self.0.lock();
        if !blocked {
            fabric.blocked.remove(&(from, to));
            return;
        }
        fabric.blocked.insert((from, to));
        if let [Some(from), Some(to)] = [from, to].map(|node| fabric.ports.get(&node).map(|port| port.life)) {
            let at = fabric.trace.elapsed() + IDLE_TIMEOUT;
            fabric.schedule(at, from, to, Packet::Silence);
            fabric.schedule(at, to, from, Packet::Silence);
        }
    }

    pub(crate) fn is_any_blocked(&self) -> bool {
        !self.0.lock().blocked.is_empty()
    }

    pub(crate) fn unblock_all(&self) {
        self.0.lock().blocked.clear();
    }
}

/// The largest message and the largest response of a protocol.
fn size_limits(protocol: ProtocolId) -> (usize, usize) {
    wire::protocols().iter().find(|limits| limits.id == protocol).map_or((0, 0), |limits| match limits.kind {
        ProtocolKind::Notification => (limits.max_message_bytes, 0),
        ProtocolKind::Request { max_response_bytes } => (limits.max_message_bytes, max_response_bytes),
    })
}

struct Socket {
    wires: Wires,
    life: Life,
    peer: PeerId,
    disk: SimDisk,
    limits: BTreeMap<ProtocolId, usize>,
}

impl Socket {
    fn route(&self, fabric: &mut Fabric, peer: PeerId) -> Option<Life> {
        fabric.port(self.life).filter(|_| !self.disk.is_powered_off())?.connections.get(&peer).copied()
    }

    fn fits(&self, protocol: ProtocolId, payload: &Bytes) -> bool {
        self.limits.get(&protocol).is_some_and(|limit| payload.len() <= *limit)
    }
}

impl Transport for Socket {
    fn local_peer(&self) -> PeerId {
        self.peer
    }

    fn dial(&self, address: SocketAddr, peer: Option<PeerId>) {
        let mut fabric = self.wires.0.lock();
        let answers = |port: &&Port| {
            port.address == address && port.life != self.life && peer.is_none_or(|peer| peer == port.peer)
        };
        let Some((to, peer)) = fabric.ports.values().find(answers).map(|port| (port.life, port.peer)) else {
            return;
        };
        if self.route(&mut fabric, peer).is_none()
            && let Some(at) = fabric.arrival(self.life, to, 0)
        {
            let handshake = Duration::from_millis(fabric.links.latency_ms.into()) * 2;
            fabric.schedule(at + handshake, self.life, to, Packet::Dial);
        }
    }

    fn disconnect(&self, peer: PeerId) {
        let mut fabric = self.wires.0.lock();
        if let Some(other) = self.route(&mut fabric, peer) {
            fabric.close(self.life, other);
            fabric.close(other, self.life);
        }
    }

    fn notify(&self, peer: PeerId, protocol: ProtocolId, payload: Bytes) -> Result<(), SendError> {
        let mut fabric = self.wires.0.lock();
        let to = self.route(&mut fabric, peer).ok_or(SendError::NotConnected)?;
        self.fits(protocol, &payload)
            .then(|| fabric.notify(self.life, to, protocol, &payload))
            .ok_or(SendError::Oversized)
    }

    fn request(
        &self,
        peer: PeerId,
        protocol: ProtocolId,
        payload: Bytes,
        timeout: Duration,
    ) -> BoxFuture<'static, Outcome> {
        let mut fabric = self.wires.0.lock();
        let Some(to) = self.route(&mut fabric, peer) else {
            return Box::pin(async { Err(RequestError::NotConnected) });
        };
        if !self.fits(protocol, &payload) {
            return Box::pin(async { Err(RequestError::Refused) });
        }
        let (asker, outcome) = oneshot::channel();
        if let Some(at) = fabric.arrival(self.life, to, payload.len()) {
            fabric.schedule(at, self.life, to, Packet::Request(protocol, payload, asker));
        }
        // A lost request or response looks like silence, not like a refusal.
        let heard =
            async { if let Ok(outcome) = outcome.await { outcome } else { std::future::pending().await } };
        Box::pin(
            async move { tokio::time::timeout(timeout, heard).await.unwrap_or(Err(RequestError::TimedOut)) },
        )
    }
}
