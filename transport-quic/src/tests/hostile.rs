//! A peer that speaks QUIC and keeps none of the rules above it.

use super::*;
use crate::{
    config::{RECEIVE_QUEUE_BYTES, VIOLATIONS_PER_CONNECTION},
    hello::Hello,
    tls,
};
use quinn::{Connection, SendStream};

const RAW: u8 = 9;

async fn handshake(to: SocketAddr, claimed: PeerId) -> Result<Connection, quinn::ConnectionError> {
    let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    let (client, _) = tls::configs(&[RAW; 32], claimed).unwrap();
    endpoint.connect_with(client, to, tls::SERVER_NAME).unwrap().await
}

async fn intrude(config: Config) -> (Peer, Connection) {
    let mut node = Peer::start(config);
    let raw = handshake(node.address, id(RAW)).await.unwrap();
    assert!(Hello { version: 1, genesis: GENESIS, incarnation: 0, serial: 0 }.exchange(&raw).await.is_ok());
    assert_eq!(node.connected().await, id(RAW));
    (node, raw)
}

fn impatient() -> Config {
    Config { stall_timeout: Duration::from_secs(1), ..config(1) }
}

fn header(protocol: ProtocolId, length: usize) -> Vec<u8> {
    [&[protocol.0][..], &(length as u32).to_le_bytes()].concat()
}

async fn write(raw: &Connection, bytes: &[u8]) -> SendStream {
    let mut stream = raw.open_uni().await.unwrap();
    stream.write_all(bytes).await.unwrap();
    stream
}

async fn assert_serves_honest_peers(node: &mut Peer) {
    let mut honest = Peer::start(config(2));
    honest.connect(node).await;
    honest.vote(node, "honest");
    assert_eq!(node.notification().await, "honest");
}

#[tokio::test]
async fn claiming_a_key_without_holding_it_fails_the_handshake() {
    let mut node = Peer::start(config(1));
    let error = match handshake(node.address, id(5)).await {
        Ok(connection) => connection.closed().await,
        Err(error) => error,
    };
    assert!(error.to_string().contains("BadSignature"), "{error}");
    assert_serves_honest_peers(&mut node).await;
}

#[tokio::test]
async fn a_listener_that_does_not_hold_its_key_is_not_trusted() {
    let (_, server) = tls::configs(&[RAW; 32], id(5)).unwrap();
    let impostor = quinn::Endpoint::server(server, ([127, 0, 0, 1], 0).into()).unwrap();
    let mut node = Peer::start(config(1));
    node.link.transport.dial(impostor.local_addr().unwrap(), Some(id(5)));
    let error = impostor.accept().await.unwrap().await.unwrap_err();
    assert!(error.to_string().contains("BadSignature"), "{error}");
    assert_serves_honest_peers(&mut node).await;
}

#[tokio::test]
async fn junk_datagrams_change_nothing() {
    let mut node = Peer::start(config(1));
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for number in 0..200u32 {
        let mut junk = Hash::of(&number.to_le_bytes()).0.repeat(1 + number as usize % 40);
        if number % 2 == 0 {
            junk[..6].copy_from_slice(&[0xc0, 0, 0, 0, 1, 8]);
        }
        socket.send_to(&junk, node.address).unwrap();
    }
    assert_serves_honest_peers(&mut node).await;
}

#[tokio::test]
async fn a_missing_or_short_hello_gives_no_session() {
    let mut node = Peer::start(impatient());
    let silent = handshake(node.address, id(RAW)).await.unwrap();
    assert_eq!(node.violation().await, Violation::Stalled);
    silent.closed().await;

    let terse = handshake(node.address, id(RAW)).await.unwrap();
    let (mut send, _receive) = terse.open_bi().await.unwrap();
    send.write_all(&[1, 0]).await.unwrap();
    send.finish().unwrap();
    assert_eq!(node.violation().await, Violation::Malformed);
}

#[tokio::test]
async fn bad_streams_are_named_and_deliver_nothing() {
    let (mut node, raw) = intrude(config(1)).await;
    for (bytes, expected) in [
        (header(VOTES, MAX_MESSAGE_BYTES + 1), Violation::Oversized),
        (header(VOTES, u32::MAX as usize), Violation::Oversized),
        (header(ProtocolId(200), 1), Violation::UnknownProtocol),
        (header(FETCH, 1), Violation::UnknownProtocol),
        ([header(VOTES, 10), vec![0; 9]].concat(), Violation::Malformed),
        (vec![VOTES.0, 1, 0], Violation::Malformed),
    ] {
        drop(write(&raw, &bytes).await);
        assert_eq!(node.violation().await, expected);
    }
    raw.open_bi().await.unwrap().0.write_all(&header(FETCH, MAX_MESSAGE_BYTES + 1)).await.unwrap();
    assert_eq!(node.violation().await, Violation::Oversized);
    let _stream = write(&raw, &[header(VOTES, MAX_MESSAGE_BYTES), vec![0; MAX_MESSAGE_BYTES]].concat()).await;
    assert_eq!(node.notification().await.len(), MAX_MESSAGE_BYTES);
}

#[tokio::test]
async fn half_open_streams_time_out_and_end_the_connection() {
    let (mut node, raw) = intrude(impatient()).await;
    let _notification = write(&raw, &header(VOTES, 100)).await;
    let mut held = Vec::new();
    for number in 1..VIOLATIONS_PER_CONNECTION as usize {
        let (mut send, receive) = raw.open_bi().await.unwrap();
        send.write_all(&header(FETCH, 100)[..1 + number % 5]).await.unwrap();
        held.push((send, receive));
    }
    for _ in 0..VIOLATIONS_PER_CONNECTION {
        assert_eq!(node.violation().await, Violation::Stalled);
    }
    assert!(matches!(node.next().await, Event::Disconnected { .. }));
}

#[tokio::test]
async fn a_flood_is_held_back_and_takes_a_bounded_part_of_the_queue() {
    let (mut node, raw) = intrude(config(1)).await;
    let mut stream = write(&raw, &[VOTES.0]).await;
    let frames = [1, 0, 0, 0, 42].repeat(1000);
    let mut written = 0;
    while tokio::time::timeout(Duration::from_millis(300), stream.write_all(&frames)).await.is_ok() {
        written += frames.len();
        assert!(written < 2 * 1024 * 1024, "flow control does not hold the flood back");
    }
    let mut honest = Peer::start(config(2));
    honest.link.transport.dial(node.address, None);
    honest.connected().await;
    let mut ahead = 0;
    while !matches!(node.next().await, Event::Connected { .. }) {
        ahead += 1;
    }
    assert!((1..=RECEIVE_QUEUE_BYTES / 4096).contains(&ahead), "{ahead}");
}

#[tokio::test]
async fn an_oversized_or_short_response_is_an_error() {
    let (node, raw) = intrude(config(1)).await;
    for claimed in [MAX_RESPONSE_BYTES + 1, 10] {
        let response = node.link.transport.request(id(RAW), FETCH, "give".into(), PATIENCE);
        let (mut send, _receive) = raw.accept_bi().await.unwrap();
        send.write_all(&header(FETCH, claimed)[1..]).await.unwrap();
        send.finish().unwrap();
        assert_eq!(response.await, Err(RequestError::BadResponse));
    }
}

#[tokio::test]
async fn a_peer_that_promises_large_responses_and_stalls_holds_up_nobody_else() {
    let (mut node, raw) = intrude(config(1)).await;
    let mut stalled = Vec::new();
    for _ in 0..crate::config::CONCURRENT_REQUESTS {
        let response = node.link.transport.request(id(RAW), FETCH, "give".into(), 2 * PATIENCE);
        let (mut send, receive) = raw.accept_bi().await.unwrap();
        send.write_all(&header(FETCH, MAX_RESPONSE_BYTES)[1..]).await.unwrap();
        stalled.push((response, send, receive));
    }
    let mut honest = Peer::start(config(2));
    honest.connect(&mut node).await;
    let response = node.fetch(&honest);
    honest.request().await.1.send(vec![1; MAX_RESPONSE_BYTES].into()).unwrap();
    assert_eq!(response.await.unwrap().len(), MAX_RESPONSE_BYTES);
}

#[tokio::test]
async fn a_guest_that_has_filled_the_pool_and_the_last_place_holds_up_no_authority() {
    let (mut node, raw) =
        intrude(Config { pool_bytes: 2 * MAX_RESPONSE_BYTES, max_peers: 1, ..config(1) }).await;
    // Its promise takes all that guests may have. It is being read once a window of it has gone out.
    let _stalled = node.link.transport.request(id(RAW), FETCH, "give".into(), 2 * PATIENCE);
    let (mut send, _receive) = raw.accept_bi().await.unwrap();
    send.write_all(&header(FETCH, MAX_RESPONSE_BYTES)[1..]).await.unwrap();
    send.write_all(&vec![0; 2 * crate::config::STREAM_WINDOW_BYTES as usize]).await.unwrap();

    let mut honest = Peer::start(config(2));
    node.link.transport.set_authorities(&[honest.id]);
    honest.connect(&mut node).await;
    let response = node.fetch(&honest);
    honest.request().await.1.send(vec![1; MAX_RESPONSE_BYTES].into()).unwrap();
    assert_eq!(response.await.unwrap().len(), MAX_RESPONSE_BYTES);
}
