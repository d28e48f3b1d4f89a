//! The socket: accepting, dialling, and the table of sessions.

use crate::{
    Config, Event, Link, PeerId, ProtocolId, RequestError, SendError, StartError, Transport, Violation,
    budget::{Budget, Share},
    config::{CONNECTIONS_PER_ADDRESS, EVENT_QUEUE, HANDSHAKES_BEFORE_RETRY, MAX_HANDSHAKES},
    frame::{ReadFailure, within},
    hello::{Farewell, Hello, Rank},
    outbound,
    pool::Pool,
    session::{Commons, Session},
    tls,
};
use baton_primitives::crypto::ed25519;
use bytes::Bytes;
use futures::{FutureExt, StreamExt, future::BoxFuture};
use parking_lot::Mutex;
use quinn::{Connection, Endpoint};
use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, SocketAddr, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};
use tokio::{runtime::Handle, sync::mpsc, time::timeout};

/// When the peer closes a connection in favour of another, how long we wait for that one before we report a loss.
const SUCCESSOR_GRACE: Duration = Duration::from_secs(1);
const SOCKET_BUFFER_BYTES: usize = 4 * 1024 * 1024;

/// Binds the socket and starts serving it on the current tokio runtime. Returns the link and the bound address.
///
/// Dropping the last handle to the transport closes every connection. Peers hear of it at once if the runtime lives
/// on for a moment.
pub fn start(config: Config) -> Result<(Link, SocketAddr), StartError> {
    config.check()?;
    let runtime = Handle::try_current().map_err(|_| StartError::NoRuntime)?;
    let local = ed25519::Pair::from_seed(&config.node_key_seed).public();
    let (mut client, mut server) = tls::configs(&config.node_key_seed, local)?;
    let quic = Arc::new(config.quic()?);
    client.transport_config(quic.clone());
    server
        .transport_config(quic)
        .migration(false)
        .max_incoming(4 * MAX_HANDSHAKES)
        .incoming_buffer_size(16 * 1024)
        .incoming_buffer_size_total(4 * 1024 * 1024);
    let (mut endpoint, address) =
        bind(config.listen, server).map_err(|cause| StartError::Listen { address: config.listen, cause })?;
    endpoint.set_default_client_config(client);
    let incarnation = ring::rand::generate(&ring::rand::SystemRandom::new())
        .map_err(|_| StartError::Tls("the system gives no random numbers".into()))?;

    let (events, mut queue) = mpsc::channel(EVENT_QUEUE);
    let pool = || Arc::new(Pool::new(config.pool_bytes));
    let commons = Commons {
        large_inbound: pool(),
        responses: pool(),
        backlog: pool(),
        authorities: Default::default(),
        config,
        events,
    };
    let node = Arc::new(Node {
        local,
        endpoint,
        runtime,
        commons: Arc::new(commons),
        incarnation: u64::from_le_bytes(incarnation.expose()),
        serial: AtomicU64::new(0),
        sessions: Mutex::default(),
        dialling: Mutex::default(),
        callers: Mutex::default(),
    });
    node.runtime.spawn(node.clone().accept());
    let events =
        futures::stream::poll_fn(move |context| queue.poll_recv(context)).map(|(event, _shares)| event);
    Ok((Link { transport: Arc::new(Quic(node)), events: events.boxed() }, address))
}

fn bind(address: SocketAddr, server: quinn::ServerConfig) -> io::Result<(Endpoint, SocketAddr)> {
    let socket = UdpSocket::bind(address)?;
    // The default buffer overflows during a transfer. The system may cap or refuse a larger one; that only costs speed.
    let _ = quinn::udp::UdpSocketState::new((&socket).into())
        .and_then(|state| state.set_recv_buffer_size((&socket).into(), SOCKET_BUFFER_BYTES));
    let bound = socket.local_addr()?;
    let runtime = Arc::new(quinn::TokioRuntime);
    Ok((Endpoint::new(quinn::EndpointConfig::default(), Some(server), socket, runtime)?, bound))
}

struct Node {
    local: PeerId,
    endpoint: Endpoint,
    runtime: Handle,
    commons: Arc<Commons>,
    incarnation: u64,
    serial: AtomicU64,
    sessions: Mutex<BTreeMap<PeerId, Arc<Session>>>,
    dialling: Mutex<BTreeSet<(SocketAddr, Option<PeerId>)>>,
    /// Inbound connections by source.
    callers: Mutex<BTreeMap<IpAddr, usize>>,
}

/// A connection whose peer has proved its key and said hello.
struct Greeted {
    peer: PeerId,
    connection: Connection,
    rank: Rank,
}

impl Node {
    async fn accept(self: Arc<Self>) {
        let handshakes = Budget::new(MAX_HANDSHAKES);
        while let Some(incoming) = self.endpoint.accept().await {
            let source = incoming.remote_address().ip().to_canonical();
            let from_source = self.callers.lock().get(&source).copied().unwrap_or(0);
            if handshakes.used() >= HANDSHAKES_BEFORE_RETRY && !incoming.remote_address_validated() {
                // If no retry can be sent, dropping the error refuses the caller.
                let _ = incoming.retry();
            } else if from_source >= CONNECTIONS_PER_ADDRESS && !source.is_loopback() {
                incoming.refuse();
            } else if let Some(slot) = handshakes.try_take(1) {
                *self.callers.lock().entry(source).or_default() += 1;
                tokio::spawn(self.clone().answer(incoming, source, slot));
            } else {
                incoming.refuse();
            }
        }
    }

    async fn answer(self: Arc<Self>, incoming: quinn::Incoming, source: IpAddr, slot: Share) {
        let greeted = match incoming.accept() {
            Ok(connecting) => self.greet(connecting, None).await,
            Err(_) => None,
        };
        self.run(greeted, move || drop(slot)).await;
        let mut callers = self.callers.lock();
        match callers.get_mut(&source) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(callers.remove(&source)),
        }
    }

    async fn call(self: Arc<Self>, address: SocketAddr, expected: Option<PeerId>) {
        let greeted = match self.endpoint.connect(address, tls::SERVER_NAME) {
            Ok(connecting) => self.greet(connecting, expected).await,
            Err(error) => {
                tracing::debug!(%address, %error, "cannot dial");
                None
            }
        };
        self.run(greeted, || {
            self.dialling.lock().remove(&(address, expected));
        })
        .await;
    }

    async fn greet(&self, connecting: quinn::Connecting, expected: Option<PeerId>) -> Option<Greeted> {
        let Config { version, genesis, stall_timeout, .. } = self.commons.config;
        let address = connecting.remote_address();
        let connection = timeout(stall_timeout, connecting).await.ok()?;
        let connection =
            connection.inspect_err(|error| tracing::debug!(%address, %error, "no handshake")).ok()?;
        let peer = tls::peer_of(&connection).filter(|peer| *peer != self.local)?;
        let serial = self.serial.fetch_add(1, Ordering::Relaxed);
        let ours = Hello { version, genesis, incarnation: self.incarnation, serial };
        let theirs = if expected.is_some_and(|expected| expected != peer) {
            Err(Violation::WrongIdentity.into())
        } else {
            within(stall_timeout, ours.exchange(&connection)).await
        };
        let violation = match theirs {
            Ok(theirs) => {
                return Some(Greeted {
                    peer,
                    connection,
                    rank: Rank::new(&ours, &theirs, self.local < peer),
                });
            }
            Err(ReadFailure::Violation(violation)) => violation,
            // A close can overtake the hello, so its code tells the cause too.
            Err(ReadFailure::Closed) if Farewell::WrongGenesis.was_said_on(&connection) => {
                Violation::WrongGenesis
            }
            Err(ReadFailure::Closed) if Farewell::WrongVersion.was_said_on(&connection) => {
                Violation::WrongVersion
            }
            Err(ReadFailure::Closed) => return None,
        };
        match violation {
            Violation::WrongGenesis => Farewell::WrongGenesis.close(&connection),
            Violation::WrongVersion => Farewell::WrongVersion.close(&connection),
            _ => Farewell::Violation.close(&connection),
        }
        self.commons.emit(Event::Violation { peer, violation }, Default::default()).await;
        None
    }

    /// Enters a connection in the table and serves it to its end. `settled` is called once it is in or turned away.
    ///
    /// The table changes and its event is queued under one lock, so events come in the order of the changes.
    async fn run(&self, greeted: Option<Greeted>, settled: impl FnOnce()) {
        let Some(Greeted { peer, connection, rank }) = greeted else { return settled() };
        let remote = connection.remote_address();
        let address = SocketAddr::new(remote.ip().to_canonical(), remote.port());
        let Ok(place) = self.commons.events.reserve().await else { return settled() };
        let (session, writers) = Session::new(peer, connection, rank, self.commons.clone());
        {
            let mut sessions = self.sessions.lock();
            settled();
            match sessions.get(&peer) {
                Some(existing) if existing.is_open() && !rank.replaces(existing.rank) => {
                    return Farewell::Superseded.close(&session.connection);
                }
                Some(existing) => Farewell::Superseded.close(&existing.connection),
                None if sessions.len() >= self.commons.config.max_peers && !session.is_authority() => {
                    return Farewell::Full.close(&session.connection);
                }
                None => {}
            }
            sessions.insert(peer, session.clone());
            place.send((Event::Connected { peer, address }, Default::default()));
        }

        session.serve().await;
        drop(writers);
        if Farewell::Superseded.was_said_on(&session.connection) {
            tokio::time::sleep(SUCCESSOR_GRACE).await;
        }
        let place = self.commons.events.reserve().await;
        let mut sessions = self.sessions.lock();
        if sessions.get(&peer).is_some_and(|current| Arc::ptr_eq(current, &session)) {
            sessions.remove(&peer);
            if let Ok(place) = place {
                place.send((Event::Disconnected { peer }, Default::default()));
            }
        }
    }

    fn session(&self, peer: PeerId) -> Option<Arc<Session>> {
        self.sessions.lock().get(&peer).cloned().filter(|session| session.is_open())
    }
}

/// The handle that users hold. Tasks hold the node itself, so they do not keep it open.
struct Quic(Arc<Node>);

impl Drop for Quic {
    fn drop(&mut self) {
        self.0.endpoint.close((Farewell::Done as u32).into(), b"");
    }
}

impl Transport for Quic {
    fn local_peer(&self) -> PeerId {
        self.0.local
    }

    fn dial(&self, address: SocketAddr, peer: Option<PeerId>) {
        let node = &self.0;
        let connected = match peer {
            Some(peer) => peer == node.local || node.session(peer).is_some(),
            None => {
                node.sessions.lock().values().any(|s| s.connection.remote_address() == address && s.is_open())
            }
        };
        let mut dialling = node.dialling.lock();
        if !connected && dialling.len() < node.commons.config.max_peers && dialling.insert((address, peer)) {
            node.runtime.spawn(node.clone().call(address, peer));
        }
    }

    fn disconnect(&self, peer: PeerId) {
        if let Some(session) = self.0.session(peer) {
            Farewell::Done.close(&session.connection);
        }
    }

    fn set_authorities(&self, authorities: &[PeerId]) {
        *self.0.commons.authorities.write() = authorities.iter().copied().collect();
    }

    fn notify(&self, peer: PeerId, protocol: ProtocolId, payload: Bytes) -> Result<(), SendError> {
        let session = self.0.session(peer).ok_or(SendError::NotConnected)?;
        outbound::notify(&session, protocol, payload)
    }

    fn request(
        &self,
        peer: PeerId,
        protocol: ProtocolId,
        payload: Bytes,
        deadline: Duration,
    ) -> BoxFuture<'static, Result<Bytes, RequestError>> {
        let Some(session) = self.0.session(peer) else {
            return std::future::ready(Err(RequestError::NotConnected)).boxed();
        };
        // The bytes are read on the transport's threads, not the caller's. Dropping the future cancels the request.
        let (mut sender, outcome) = tokio::sync::oneshot::channel();
        self.0.runtime.spawn(async move {
            tokio::select! {
                biased;
                () = sender.closed() => {}
                result = timeout(deadline, outbound::request(&session, protocol, payload)) => {
                    let _ = sender.send(result.unwrap_or(Err(RequestError::TimedOut)));
                }
            }
        });
        outcome.map(|result| result.unwrap_or(Err(RequestError::NotConnected))).boxed()
    }
}
