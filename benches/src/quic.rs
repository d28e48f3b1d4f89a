//! PoVs fetched over loopback, with both ends on one thread.

use crate::table::row;
use baton_primitives::{Bytes, Hash};
use baton_transport_quic::{Config, Event, ProtocolId, ProtocolKind, ProtocolLimits};
use futures::{FutureExt, StreamExt, future::BoxFuture};
use quinn::{ClientConfig, Endpoint, ServerConfig, rustls};
use std::{net::SocketAddr, sync::Arc, time::Duration};

const POV_BYTES: usize = 5 << 20;
const POVS: usize = 20;
const FETCH: ProtocolId = ProtocolId(1);

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

/// Fetches one PoV, and gives its length.
type Fetch = Box<dyn Fn() -> BoxFuture<'static, usize>>;

async fn baton(pov: Bytes) -> Fetch {
    let limits = ProtocolLimits {
        id: FETCH,
        kind: ProtocolKind::Request { max_response_bytes: POV_BYTES },
        max_message_bytes: 1024,
        messages_per_second: 10_000,
        bytes_per_second: 1 << 20,
    };
    let start = |seed| {
        baton_transport_quic::start(Config::new(loopback(), [seed; 32], Hash::default(), 1, vec![limits]))
            .unwrap()
    };
    let ((mut server, address), (mut client, _)) = (start(1), start(2));
    let peer = server.transport.local_peer();
    tokio::spawn(async move {
        let _open = server.transport;
        while let Some(event) = server.events.next().await {
            if let Event::Request { responder, .. } = event {
                responder.send(pov.clone()).unwrap();
            }
        }
    });
    client.transport.dial(address, Some(peer));
    assert!(matches!(client.events.next().await, Some(Event::Connected { .. })));
    tokio::spawn(client.events.count());
    Box::new(move || {
        let response = client.transport.request(peer, FETCH, "PoV".into(), Duration::from_secs(60));
        response.map(|pov| pov.unwrap().len()).boxed()
    })
}

async fn bare_quinn(pov: Bytes) -> Fetch {
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let config = ServerConfig::with_single_cert(vec![identity.cert.der().clone()], key.into()).unwrap();
    let server = Endpoint::server(config, loopback()).unwrap();
    let address = server.local_addr().unwrap();
    tokio::spawn(async move {
        let connection = server.accept().await.unwrap().await.unwrap();
        while let Ok((mut response, mut request)) = connection.accept_bi().await {
            request.read_to_end(1024).await.unwrap();
            response.write_chunk(pov.clone()).await.unwrap();
        }
    });
    let mut roots = rustls::RootCertStore::empty();
    roots.add(identity.cert.der().clone()).unwrap();
    let config = ClientConfig::with_root_certificates(Arc::new(roots)).unwrap();
    let client = Endpoint::client(loopback()).unwrap();
    let connection = client.connect_with(config, address, "localhost").unwrap().await.unwrap();
    Box::new(move || {
        let connection = connection.clone();
        Box::pin(async move {
            let (mut request, mut response) = connection.open_bi().await.unwrap();
            request.write_all(b"PoV").await.unwrap();
            request.finish().unwrap();
            response.read_to_end(POV_BYTES).await.unwrap().len()
        })
    })
}

pub(crate) fn compare() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let pov = Bytes::from(vec![7; POV_BYTES]);
    let (ours, theirs) = (runtime.block_on(baton(pov.clone())), runtime.block_on(bare_quinn(pov)));
    let fetch_all =
        |fetch: &Fetch| (0..POVS).map(|_| runtime.block_on(async { fetch().await })).sum::<usize>();
    row(
        "Fetch 20 PoVs of 5 MiB over QUIC",
        "A bare quinn stream",
        || fetch_all(&ours),
        || fetch_all(&theirs),
    );
}
