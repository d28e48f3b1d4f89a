//! A peer that speaks QUIC and keeps none of the rules, against a node that finality cannot do without.

use crate::support::{Site, wait_for};
use baton::{
    messages::wire::{self, ChainStatus, GetBlocks, Notice, Request, protocol},
    primitives::{Hash, crypto::ed25519::Pair},
};
use parity_scale_codec::Encode;
use quinn::{Connection, ConnectionError, crypto::rustls::QuicClientConfig};
use rand::{Rng, RngCore, SeedableRng};
use rand_chacha::ChaCha20Rng;
use rustls::{
    DigitallySignedStruct, Error, SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    sign::CertifiedKey,
};
use std::{
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

const MIB: usize = 1024 * 1024;
const ATTACKERS: u8 = 16;
/// As docs/limits.md has it: the pool for incoming messages, and for each peer its windows and queues.
const MAX_GROWTH_BYTES: usize = 128 * MIB + ATTACKERS as usize * 12 * MIB;
const WAVE: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct TrustAnyone;

impl ServerCertVerifier for TrustAnyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy)]
struct Target {
    address: SocketAddr,
    genesis: Hash,
}

impl Target {
    /// Shows the key `claimed`, and signs with `seed`.
    async fn dial(
        self,
        seed: [u8; 32],
        claimed: [u8; 32],
        version: u32,
    ) -> Result<Connection, ConnectionError> {
        let secret =
            [&b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20"[..], &seed].concat();
        let public = [&b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00"[..], &claimed].concat();
        let signer = rustls::crypto::ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(secret)).unwrap();
        let key = Arc::new(CertifiedKey::new(vec![public.into()], signer));
        #[expect(deprecated, reason = "the node uses ring, which lacks post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(TrustAnyone))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key)));
        tls.alpn_protocols = vec![b"baton".to_vec()];
        let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let connection = endpoint.connect_with(config, self.address, "baton").unwrap().await?;
        let (mut hello, mut answer) = connection.open_bi().await?;
        let _ = hello.write_all(&(version, self.genesis, 0u64, 0u64).encode()).await;
        let _ = (hello.finish(), answer.read_to_end(64).await);
        Ok(connection)
    }

    async fn assert_refused(self, seed: [u8; 32], claimed: [u8; 32], version: u32, words: &str) {
        let error = match self.dial(seed, claimed, version).await {
            Ok(connection) => connection.closed().await,
            Err(error) => error,
        };
        assert!(error.to_string().contains(words), "{error}");
    }

    /// Comes under a new key each time, so that bans do not end the attack.
    async fn attack(self, attacker: u8, rng: &mut ChaCha20Rng) -> Option<()> {
        let seed = rng.r#gen();
        let connection =
            self.dial(seed, Pair::from_seed(&seed).public().0, wire::PROTOCOL_VERSION).await.ok()?;
        let (notifications, requests) =
            (0..=protocol::TRANSACTIONS.0, protocol::BLOCKS.0..=protocol::DISPUTES.0);
        let mut held = Vec::new();
        match attacker % 4 {
            0 => {
                for id in [rng.gen_range(notifications), rng.r#gen()] {
                    let mut junk = vec![0; rng.gen_range(1..1000)];
                    rng.fill_bytes(&mut junk);
                    connection
                        .open_uni()
                        .await
                        .ok()?
                        .write_all(&[vec![id], frame(&junk)].concat())
                        .await
                        .ok()?;
                }
                let oversized = (protocol::VOTES.0, u32::MAX).encode();
                connection.open_uni().await.ok()?.write_all(&oversized).await.ok()?;
            }
            // Valid messages, so that only the rate limit stands against them.
            1 => {
                let statuses = frame(&Notice::ChainStatus(ChainStatus::default()).encode()).repeat(10_000);
                let mut stream = connection.open_uni().await.ok()?;
                stream.write_all(&[protocol::SYNC.0]).await.ok()?;
                loop {
                    stream.write_all(&statuses).await.ok()?;
                }
            }
            // Requests whose answers are never read, and others that never end.
            2 => {
                let blocks = Request::Blocks(GetBlocks { head: self.genesis, locator: Vec::new() }).encode();
                for _ in 0..100 {
                    let (mut send, receive) = connection.open_bi().await.ok()?;
                    let whole = [vec![protocol::BLOCKS.0], frame(&blocks)].concat();
                    let half = vec![rng.gen_range(requests.clone()), 100, 0];
                    send.write_all(if rng.r#gen() { &whole } else { &half }).await.ok()?;
                    held.push((send, Some(receive)));
                }
            }
            // The largest messages, short of their last byte.
            _ => {
                for id in [protocol::STATEMENTS, protocol::SYNC, protocol::TRANSACTIONS] {
                    let (mut stream, message) = (connection.open_uni().await.ok()?, frame(&vec![0; 4 * MIB]));
                    stream.write_all(&[id.0]).await.ok()?;
                    stream.write_all(&message[..message.len() - 1]).await.ok()?;
                    held.push((stream, None));
                }
            }
        }
        connection.closed().await;
        None
    }
}

fn frame(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_le_bytes(), message].concat()
}

fn peak_memory_bytes(process: u32) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    1024 * line.trim_end_matches("kB").trim().parse::<usize>().unwrap()
}

#[test]
fn a_node_under_attack_keeps_finalizing_within_its_memory_bound() {
    let site = Site::development(2, 0);
    let nodes = [site.start(0), site.start(1)];
    site.wait_until_finalized(0, 1);
    let calm = peak_memory_bytes(nodes[0].0.id());
    let genesis = site.ok("inspect genesis spec.json")["hash"].as_str().unwrap().parse().unwrap();
    let target = Target { address: ([127, 0, 0, 1], site.port(0)).into(), genesis };
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();

    let other_validator: Hash =
        site.ok("key list --config 1.toml")["node_key"].as_str().unwrap().parse().unwrap();
    runtime.block_on(target.assert_refused(
        [7; 32],
        other_validator.0,
        wire::PROTOCOL_VERSION,
        "BadSignature",
    ));
    let own_key = Pair::from_seed(&[7; 32]).public().0;
    runtime.block_on(target.assert_refused(
        [7; 32],
        own_key,
        wire::PROTOCOL_VERSION + 1,
        "closed by peer: 5",
    ));

    for attacker in 0..ATTACKERS {
        runtime.spawn(async move {
            let mut rng = ChaCha20Rng::seed_from_u64(attacker.into());
            loop {
                // Those who stall wait to be thrown out; those who send junk come back sooner.
                let stay = if attacker % 4 == 0 { WAVE } else { 30 * WAVE };
                let _ = tokio::join!(
                    tokio::time::timeout(stay, target.attack(attacker, &mut rng)),
                    tokio::time::sleep(WAVE)
                );
            }
        });
    }
    let (socket, mut rng) = (UdpSocket::bind("127.0.0.1:0").unwrap(), ChaCha20Rng::seed_from_u64(0));
    let mut while_sending_junk = |what: &str, done: &dyn Fn() -> bool| {
        wait_for(what, || {
            for _ in 0..50 {
                let mut datagram = vec![0; rng.gen_range(1..1400)];
                rng.fill_bytes(&mut datagram);
                socket.send_to(&datagram, target.address).unwrap();
            }
            done().then_some(())
        });
    };
    while_sending_junk("the attackers are in", &|| {
        site.metric(0, "substrate_sub_libp2p_peers_count") > Some(12.0)
    });
    let before = site.finalized(0).unwrap();
    while_sending_junk("finality goes on", &|| site.finalized(0) >= Some(before + 10));
    for reason in ["oversized", "malformed", "stalled"] {
        let series = format!("baton_network_peer_faults_total{{reason=\"{reason}");
        while_sending_junk(&series, &|| site.metric(0, &series).is_some());
    }

    let peak = peak_memory_bytes(nodes[0].0.id());
    println!("peak memory: {} MiB before the attack, {} MiB after", calm / MIB, peak / MIB);
    assert!(peak - calm < MAX_GROWTH_BYTES);
    assert_eq!(site.metric(0, "baton_subsystem_restarts_total"), Some(0.0));
    assert_eq!(site.get(0, "/health").unwrap().0, 200);
}
