//! Real endpoints on loopback.

mod hostile;
mod sessions;
mod traffic;

use crate::*;
use baton_primitives::{Hash, crypto::ed25519};
use bytes::Bytes;
use futures::StreamExt;
use std::{net::SocketAddr, time::Duration};

const VOTES: ProtocolId = ProtocolId(1);
const SLOW: ProtocolId = ProtocolId(2);
const FETCH: ProtocolId = ProtocolId(3);
const GENESIS: Hash = Hash([7; 32]);
const MAX_MESSAGE_BYTES: usize = 128 * 1024;
const MAX_RESPONSE_BYTES: usize = 10 * 1024 * 1024;
/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

fn limits(id: ProtocolId, kind: ProtocolKind, messages_per_second: u32) -> ProtocolLimits {
    ProtocolLimits {
        id,
        kind,
        max_message_bytes: MAX_MESSAGE_BYTES,
        messages_per_second,
        bytes_per_second: 1 << 30,
    }
}

fn config(seed: u8) -> Config {
    let protocols = vec![
        limits(VOTES, ProtocolKind::Notification, 1_000_000),
        limits(SLOW, ProtocolKind::Notification, 100),
        limits(FETCH, ProtocolKind::Request { max_response_bytes: MAX_RESPONSE_BYTES }, 1_000_000),
    ];
    Config::new(([127, 0, 0, 1], 0).into(), [seed; 32], GENESIS, 1, protocols)
}

fn id(seed: u8) -> PeerId {
    ed25519::Pair::from_seed(&[seed; 32]).public()
}

struct Peer {
    link: Link,
    address: SocketAddr,
    id: PeerId,
}

impl Peer {
    fn start(config: Config) -> Self {
        let (link, address) = start(config).unwrap();
        Self { id: link.transport.local_peer(), link, address }
    }

    async fn next(&mut self) -> Event {
        tokio::time::timeout(PATIENCE, self.link.events.next()).await.expect("no event").unwrap()
    }

    async fn connected(&mut self) -> PeerId {
        match self.next().await {
            Event::Connected { peer, .. } => peer,
            other => panic!("expected a connection, got {other:?}"),
        }
    }

    async fn notification(&mut self) -> Bytes {
        match self.next().await {
            Event::Notification { payload, .. } => payload,
            other => panic!("expected a notification, got {other:?}"),
        }
    }

    async fn request(&mut self) -> (Bytes, Responder) {
        match self.next().await {
            Event::Request { payload, responder, .. } => (payload, responder),
            other => panic!("expected a request, got {other:?}"),
        }
    }

    async fn violation(&mut self) -> Violation {
        match self.next().await {
            Event::Violation { violation, .. } => violation,
            other => panic!("expected a violation, got {other:?}"),
        }
    }

    async fn connect(&mut self, other: &mut Self) {
        self.link.transport.dial(other.address, Some(other.id));
        assert_eq!(self.connected().await, other.id);
        assert_eq!(other.connected().await, self.id);
    }

    fn vote(&self, to: &Self, payload: &'static str) {
        self.link.transport.notify(to.id, VOTES, payload.into()).unwrap();
    }

    fn fetch(&self, from: &Self) -> futures::future::BoxFuture<'static, Result<Bytes, RequestError>> {
        self.link.transport.request(from.id, FETCH, "give".into(), PATIENCE)
    }
}

async fn pair() -> (Peer, Peer) {
    let (mut a, mut b) = (Peer::start(config(1)), Peer::start(config(2)));
    a.connect(&mut b).await;
    (a, b)
}
