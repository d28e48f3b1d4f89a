//! Whole bridges, with real keys, talking to each other.

mod attacks;
mod batches;
mod records;
mod wires;

use crate::{Bootnode, Config, NetworkBridge, gossip::tests::message, reputation::BAN};
use baton_messages::{wire::*, *};
use baton_orchestrator::{Edges, Harness};
use baton_primitives::{
    BlockId, Bytes, Hash, Header, SessionIndex, Slot, ValidatorIndex,
    crypto::{KeyType, SecretUri, ed25519, sr25519},
    parachain::{CandidateHash, Session},
};
use baton_transport_quic::Link;
use parity_scale_codec::{Decode, Encode};
use rand::{Rng, SeedableRng};
use std::{net::SocketAddr, sync::Arc, time::Duration};
use wires::Wires;

const SLOT: Duration = Duration::from_millis(500);
const GENESIS: Hash = Hash([7; 32]);

fn uri(node: u8) -> SecretUri {
    Hash([node; 32]).to_string().parse().unwrap()
}

fn key(node: u8) -> sr25519::Public {
    sr25519::Pair::from_uri(&uri(node)).public()
}

fn peer(node: u8) -> PeerId {
    ed25519::Pair::from_seed(&[node; 32]).public()
}

fn address(port: u8) -> SocketAddr {
    ([127, 0, 0, 1], 1000 + u16::from(port)).into()
}

fn config(node: u8, public_address: SocketAddr) -> Config {
    let bootnodes = vec![Bootnode { address: address(0), peer: None }];
    Config { public_addresses: vec![public_address], bootnodes, ..Config::new(GENESIS, &[node; 32], SLOT) }
}

fn zeroed<T: Decode>() -> T {
    T::decode(&mut &[0; 256][..]).unwrap()
}

/// Block `number`, which begins session `number`.
fn block(number: u32, authorities: impl Iterator<Item = u8>) -> RelayBlock {
    let session = Arc::new(Session { index: SessionIndex(number), ..Session::default() });
    let context = BlockContext {
        session,
        authorities: Arc::new(authorities.map(key).collect()),
        ..BlockContext::default()
    };
    let id = BlockId { number, ..BlockId::default() };
    RelayBlock { id, header: zeroed::<Header>(), slot: Slot(0), story: None, context }
}

fn edges(node: u8) -> Edges {
    let edges = Edges::in_memory();
    edges.keystore.insert(KeyType::DISCOVERY, &uri(node)).unwrap();
    edges
}

fn launch(edges: &Edges, config: Config, link: Link, authorities: u8) -> Harness {
    let node = Harness::start::<NetworkMessage, _>(edges, NetworkBridge::factory(config, link));
    let block = Arc::new(block(0, 0..authorities));
    let leaves = ActiveLeaves { block, activated: true, deactivated: Vec::new(), voters: voters() };
    node.signal(Signal::ActiveLeaves(Arc::new(leaves)));
    node
}

fn voters() -> Arc<Voters> {
    let set = baton_primitives::grandpa::VoterSet::new(&[(peer(0), 1)]).unwrap();
    Arc::new(Voters { id: zeroed(), set, base: BlockId::default() })
}

fn start(wires: &Wires, node: u8, authorities: u8) -> Harness {
    launch(&edges(node), config(node, address(node)), wires.plug(peer(node), address(node)), authorities)
}

async fn network(wires: &Wires, size: u8, authorities: u8) -> Vec<Harness> {
    let nodes: Vec<_> = (0..size).map(|node| start(wires, node, authorities)).collect();
    nodes[0].advance(SLOT).await;
    nodes
}

async fn stop(wires: &Wires, node: Harness, number: u8) -> Edges {
    node.signal(Signal::Shutdown);
    node.edges().clock.sleep(Duration::from_millis(1)).await;
    wires.unplug(peer(number));
    Edges::clone(node.edges())
}

async fn peers(node: &Harness) -> Vec<PeerInfo> {
    node.sender().ask(SLOT, NetworkMessage::Peers).await.unwrap()
}

async fn authorities(node: &Harness) -> usize {
    peers(node).await.iter().filter(|info| info.authority.is_some()).count()
}

fn dropped(node: &Harness, reason: &str) -> f64 {
    node.edges().metrics.value("baton_network_dropped_total", &[("reason", reason)])
}

fn bans(node: &Harness) -> f64 {
    node.edges().metrics.value("baton_network_bans_total", &[])
}

#[test]
fn all_find_each_other_through_one_bootnode_despite_loss() {
    for (loss, wait) in [(0.0, Duration::ZERO), (0.3, 6 * SLOT)] {
        Harness::run(async {
            let nodes = network(&Wires::new(loss), 8, 7).await;
            nodes[0].advance(wait).await;
            for (number, node) in nodes.iter().enumerate() {
                assert_eq!(
                    authorities(node).await,
                    if number < 7 { 6 } else { 7 },
                    "node {number}, loss {loss}"
                );
                assert_eq!(bans(node), 0.0);
            }
        });
    }
}

#[test]
fn a_validator_that_moves_is_found_with_the_bootnode_down() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let mut nodes = network(&wires, 4, 4).await;
        let edges = stop(&wires, nodes.remove(3), 3).await;
        stop(&wires, nodes.remove(0), 0).await;
        nodes[0].advance(20 * SLOT).await;
        let moved = launch(&edges, config(3, address(33)), wires.plug(peer(3), address(33)), 4);
        moved.edges().clock.sleep(SLOT).await;
        assert_eq!(authorities(&moved).await, 2);

        // With no key and no bootnode that answers but node 1, a newcomer can only have the address from a record.
        let config = Config {
            bootnodes: vec![Bootnode { address: address(1), peer: Some(peer(1)) }],
            ..config(9, address(9))
        };
        let newcomer = launch(&Edges::in_memory(), config, wires.plug(peer(9), address(9)), 4);
        newcomer.advance(SLOT).await;
        assert!(
            peers(&newcomer)
                .await
                .iter()
                .any(|info| info.address == address(33) && info.authority == Some(key(3)))
        );
    });
}

#[test]
fn validators_that_do_not_know_their_address_are_found_where_they_were_seen() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let start = |node| {
            launch(&edges(node), config(node, ([0; 4], 1).into()), wires.plug(peer(node), address(node)), 4)
        };
        let nodes: Vec<_> = (0..4).map(start).collect();
        nodes[0].advance(2 * SLOT).await;
        for node in &nodes {
            assert_eq!(authorities(node).await, 3);
        }
    });
}

#[test]
fn gossip_notices_and_requests_reach_their_subsystems() {
    Harness::run(async {
        let nodes = network(&Wires::new(0.0), 3, 3).await;
        nodes.iter().for_each(|node| node.send(NetworkMessage::Join(message(0, 0).topic())));
        nodes[0].send(NetworkMessage::Publish(vec![message(0, 0), message(0, 1)]));
        let status = Notice::ChainStatus(ChainStatus::default());
        nodes[0].send(NetworkMessage::Notify(Audience::Only(vec![Recipient::Authority(key(2))]), status));
        nodes[0].advance(Duration::from_millis(1)).await;
        for (node, statuses) in [(&nodes[1], 0), (&nodes[2], 1)] {
            let sent = node.sent::<AvailabilityDistributionMessage>();
            assert!(
                matches!(&sent[..], [AvailabilityDistributionMessage::Gossip(batch)] if batch.len() == 2)
            );
            assert_eq!(
                node.sent().iter().filter(|it| matches!(it, SyncMessage::Status(_))).count(),
                statuses
            );
        }

        let request = GetChunk { candidate: zeroed::<CandidateHash>(), validator: ValidatorIndex(1) };
        let ask = |node| nodes[0].sender().request(Recipient::Authority(key(node)), request, SLOT);
        let response = ask(1);
        let pick =
            |message| if let AvailabilityStoreMessage::ChunkRequest(it) = message { Some(it) } else { None };
        let incoming = nodes[1].expect(pick).await;
        assert_eq!((incoming.authority, incoming.request), (Some(key(0)), request));
        incoming.respond(&None);
        assert_eq!(response.await, Ok((peer(1), None)));
        assert_eq!(ask(5).await, Err(RequestError::NotConnected));
    });
}

#[test]
fn junk_is_counted_and_its_sender_banned_for_a_while() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let node = network(&wires, 1, 1).await.remove(0);
        let hostile = wires.plug(peer(9), address(9)).transport;
        hostile.dial(address(0), None);
        let status = Notice::ChainStatus(ChainStatus::default()).encode();
        for (protocol, payload) in
            [(protocol::GOSSIP, vec![9; 9]), (protocol::NOTICES, vec![]), (protocol::TRANSACTIONS, status)]
        {
            hostile.notify(peer(0), protocol, payload.into()).unwrap();
        }
        node.advance(SLOT).await;
        assert_eq!(
            ["malformed_gossip", "malformed_notice", "wrong_protocol"].map(|it| dropped(&node, it)),
            [1.0; 3]
        );
        for (wait, connected) in [(BAN, 0), (SLOT, 1)] {
            hostile.dial(address(0), None);
            node.advance(wait).await;
            assert_eq!((peers(&node).await.len(), bans(&node)), (connected, 1.0));
        }
    });
}

#[test]
fn mutated_messages_never_stop_the_bridge() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let node = network(&wires, 1, 2).await.remove(0);
        let (topic, payload) = (message(0, 0).topic(), Bytes::from(message(0, 0).encode()));
        node.send(NetworkMessage::Join(topic));
        node.send(NetworkMessage::Publish(vec![message(0, 0)]));
        let ids = vec![MessageId::of(&payload), MessageId(5)];
        let items = vec![
            GossipItem::Join(topic),
            GossipItem::Message(Hop::Row, payload),
            GossipItem::Summary(Summary { topic, occasion: Occasion::Recent, count: 3, sums: vec![1; 16] }),
            GossipItem::Have(topic, ids.clone()),
            GossipItem::Want(topic, ids),
        ];
        let seeds = [
            (protocol::GOSSIP, GossipBatch { stance: Stance::default(), items }.encode()),
            (protocol::DISCOVERY, Discovery::Records(vec![records::issue(1, 1, 5)]).encode()),
            (protocol::DISCOVERY, Discovery::Inventory(vec![(key(1), zeroed())]).encode()),
            (protocol::SYNC, Notice::Block(Arc::new(zeroed())).encode()),
        ];
        let mut rng = rand_chacha::ChaCha20Rng::seed_from_u64(1);
        for (number, (protocol, seed)) in seeds.iter().cycle().take(2000).enumerate() {
            let mut bytes = seed.clone();
            (0..rng.gen_range(1..4)).for_each(|_| bytes[rng.gen_range(0..seed.len())] = rng.r#gen());
            let stranger = ed25519::Public(Hash::of_encoded(&(number as u32)).0);
            let hostile = wires.plug(stranger, address(9)).transport;
            hostile.dial(address(0), None);
            hostile.notify(peer(0), *protocol, bytes.into()).unwrap();
            wires.unplug(stranger);
            node.advance(Duration::from_millis(1)).await;
        }
        for reason in ["malformed_gossip", "malformed_discovery", "malformed_notice", "forged_address_record"]
        {
            assert!(dropped(&node, reason) > 0.0, "{reason}");
        }
        assert!(peers(&node).await.is_empty());
    });
}

#[test]
fn surplus_guests_are_sent_away_and_authorities_stay() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let config = Config { max_guests: 1, ..config(0, address(0)) };
        let node = launch(&edges(0), config, wires.plug(peer(0), address(0)), 2);
        for guest in [7, 8, 9] {
            wires.plug(peer(guest), address(guest)).transport.dial(address(0), None);
            node.advance(SLOT).await;
        }
        let _authority = start(&wires, 1, 2);
        node.advance(30 * SLOT).await;
        let mut expected = [peer(1), peer(7)];
        expected.sort();
        assert!(peers(&node).await.iter().map(|info| info.peer).eq(expected));
    });
}

#[test]
fn old_guests_keep_only_half_of_the_places_from_a_new_one() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let config = Config { max_guests: 2, ..config(0, address(0)) };
        let node = launch(&edges(0), config, wires.plug(peer(0), address(0)), 2);
        for guest in [7, 8, 9] {
            wires.plug(peer(guest), address(guest)).transport.dial(address(0), None);
            node.advance(30 * SLOT).await;
        }
        let mut expected = [peer(7), peer(9)];
        expected.sort();
        assert!(peers(&node).await.iter().map(|info| info.peer).eq(expected));
    });
}

#[test]
fn bridges_gossip_over_real_quic() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let mut bootnodes = Vec::new();
        let start = |node| {
            let listen = ([127, 0, 0, 1], 0).into();
            let quic =
                baton_transport_quic::Config::new(listen, [node; 32], GENESIS, PROTOCOL_VERSION, protocols());
            let (link, address) = baton_transport_quic::start(quic).unwrap();
            if node == 0 {
                bootnodes.push(Bootnode { address, peer: Some(peer(0)) });
            }
            launch(&edges(node), Config { bootnodes: bootnodes.clone(), ..config(node, address) }, link, 4)
        };
        let nodes: Vec<_> = (0..4).map(start).collect();
        nodes.iter().for_each(|node| node.send(NetworkMessage::Join(message(0, 0).topic())));
        nodes[3].send(NetworkMessage::Publish(vec![message(0, 0)]));
        for node in &nodes[..3] {
            let pick = |message| {
                if let AvailabilityDistributionMessage::Gossip(it) = message { Some(it) } else { None }
            };
            assert_eq!(Gossip::Bitfield(node.expect(pick).await.remove(0).message), message(0, 0));
        }
    });
}

#[test]
fn a_bootnode_reads_back_as_it_prints_and_a_bad_one_names_the_part() {
    for peer in [None, Some(peer(1))] {
        let bootnode = Bootnode { address: address(1), peer };
        assert_eq!(bootnode.to_string().parse(), Ok(bootnode));
    }
    assert!(
        "localhost"
            .parse::<Bootnode>()
            .unwrap_err()
            .to_string()
            .contains("\"localhost\" is not an IP address")
    );
    assert!("0x12@127.0.0.1:1".parse::<Bootnode>().unwrap_err().to_string().contains("node key"));
}
