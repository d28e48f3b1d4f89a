use super::*;

#[tokio::test]
async fn another_chain_or_version_is_named_on_both_sides() {
    let other_chain = Config { genesis: Hash([8; 32]), ..config(2) };
    let other_version = Config { version: 2, ..config(2) };
    for (other, expected) in
        [(other_chain, Violation::WrongGenesis), (other_version, Violation::WrongVersion)]
    {
        let (mut a, mut b) = (Peer::start(config(1)), Peer::start(other));
        a.link.transport.dial(b.address, None);
        assert_eq!((a.violation().await, b.violation().await), (expected, expected));
        assert_eq!(a.link.transport.notify(b.id, VOTES, "x".into()), Err(SendError::NotConnected));
    }
}

#[tokio::test]
async fn an_unexpected_identity_is_refused() {
    let (mut a, b) = (Peer::start(config(1)), Peer::start(config(2)));
    a.link.transport.dial(b.address, Some(id(3)));
    assert_eq!(a.violation().await, Violation::WrongIdentity);
    assert_eq!(a.link.transport.notify(b.id, VOTES, "x".into()), Err(SendError::NotConnected));
}

#[tokio::test]
async fn simultaneous_dials_leave_one_working_connection() {
    let round = async |seed| {
        let (mut a, mut b) = (Peer::start(config(seed)), Peer::start(config(seed + 100)));
        a.link.transport.dial(b.address, Some(b.id));
        b.link.transport.dial(a.address, Some(a.id));
        for (peer, other) in [(a.id, &mut b), (id(seed + 100), &mut a)] {
            assert_eq!(other.connected().await, peer);
            // Longer than the grace, so that a wrong choice would show as a disconnection.
            while let Ok(event) = tokio::time::timeout(Duration::from_millis(1200), other.next()).await {
                assert!(matches!(event, Event::Connected { .. }), "{event:?}");
            }
        }
        a.vote(&b, "there");
        b.vote(&a, "back");
        assert_eq!((b.notification().await, a.notification().await), ("there".into(), "back".into()));
    };
    futures::future::join_all((1..=12).map(round)).await;
}

/// A node whose runtime is never polled again: to its peers, a killed process.
fn connect_and_freeze(config: Config, to: SocketAddr) -> (tokio::runtime::Runtime, Peer) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let peer = runtime.block_on(async {
        let mut peer = Peer::start(config);
        peer.link.transport.dial(to, None);
        peer.connected().await;
        peer
    });
    (runtime, peer)
}

#[test]
fn a_restarted_peer_replaces_its_stale_connection() {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let patient = |seed| Config { idle_timeout: 2 * PATIENCE, ..config(seed) };
    for (staying, restarting) in [(1, 2), (2, 1)] {
        let mut a = runtime.block_on(async { Peer::start(patient(staying)) });
        let _frozen = connect_and_freeze(patient(restarting), a.address);
        runtime.block_on(async {
            a.connected().await;
            let mut b = Peer::start(patient(restarting));
            b.connect(&mut a).await;
            a.vote(&b, "welcome back");
            assert_eq!(b.notification().await, "welcome back");
        });
    }
}

#[test]
fn a_dead_peer_is_noticed_and_a_quiet_one_is_kept() {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let mut a =
        runtime.block_on(async { Peer::start(Config { idle_timeout: Duration::from_secs(2), ..config(1) }) });
    let mut quiet = runtime.block_on(async { Peer::start(config(3)) });
    runtime.block_on(quiet.connect(&mut a));
    let _frozen = connect_and_freeze(config(2), a.address);
    runtime.block_on(async {
        a.connected().await;
        assert!(matches!(a.next().await, Event::Disconnected { peer } if peer == id(2)));
        quiet.vote(&a, "still here");
        assert_eq!(a.notification().await, "still here");
    });
}

#[tokio::test]
async fn dropping_the_link_tells_the_peer() {
    let patient = |seed| Peer::start(Config { idle_timeout: 2 * PATIENCE, ..config(seed) });
    let (mut a, mut b) = (patient(1), patient(2));
    a.connect(&mut b).await;
    drop(b);
    assert!(matches!(a.next().await, Event::Disconnected { peer } if peer == id(2)));
}

#[tokio::test]
async fn a_full_node_takes_a_new_peer_only_after_one_leaves() {
    let mut full = Peer::start(Config { max_peers: 1, ..config(1) });
    let (mut first, mut second) = (Peer::start(config(2)), Peer::start(config(3)));
    first.connect(&mut full).await;
    second.link.transport.dial(full.address, None);
    while let Ok(event) = tokio::time::timeout(Duration::from_secs(1), second.next()).await {
        assert!(matches!(event, Event::Connected { .. } | Event::Disconnected { .. }));
    }
    full.link.transport.disconnect(first.id);
    assert!(matches!(full.next().await, Event::Disconnected { peer } if peer == first.id));
    second.connect(&mut full).await;
}

#[tokio::test]
async fn a_bad_config_names_the_cause() {
    let refusal = |config| start(config).err().unwrap().to_string();
    let taken = Peer::start(config(1));
    assert!(refusal(Config { listen: taken.address, ..config(2) }).contains(&taken.address.to_string()));
    let twice = vec![limits(VOTES, ProtocolKind::Notification, 1); 2];
    assert!(refusal(Config { protocols: twice, ..config(2) }).contains("listed twice"));
    let never = vec![limits(VOTES, ProtocolKind::Notification, 0)];
    assert!(refusal(Config { protocols: never, ..config(2) }).contains("rate is zero"));
    assert!(refusal(Config { pool_bytes: 1, ..config(2) }).contains("buffer pool"));
    assert!(refusal(Config { idle_timeout: Duration::ZERO, ..config(2) }).contains("idle timeout"));
}
