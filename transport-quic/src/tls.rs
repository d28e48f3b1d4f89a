//! TLS 1.3 with raw ed25519 public keys (RFC 7250) on both sides. Any key is welcome; the handshake proves that the
//! peer holds it.

use crate::{PeerId, StartError};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    server::{
        AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
};
use std::{fmt::Display, sync::Arc};
use zeroize::Zeroizing;

/// The DER that precedes an ed25519 public key, and a seed (RFC 8410).
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SEED_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const ALPN: &[u8] = b"baton";
/// quinn demands a name. It is neither sent nor checked.
pub(crate) const SERVER_NAME: &str = "baton";

fn failed(cause: impl Display) -> StartError {
    StartError::Tls(cause.to_string())
}

/// The settings for dialling and for listening as `public`, signing with `seed`.
pub(crate) fn configs(
    seed: &[u8; 32],
    public: PeerId,
) -> Result<(quinn::ClientConfig, quinn::ServerConfig), StartError> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange; what validators send is public")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let secret = Zeroizing::new([SEED_PREFIX, seed].concat());
    let signer =
        rustls::crypto::ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&secret[..])).map_err(failed)?;
    let key = Arc::new(CertifiedKey::new(vec![[PUBLIC_KEY_PREFIX, &public.0].concat().into()], signer));

    let mut client = rustls::ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(failed)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(NodeKeyVerifier))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.clone())));
    client.alpn_protocols = vec![ALPN.to_vec()];
    client.enable_sni = false;
    // A resumed session would skip the verifier.
    client.resumption = Resumption::disabled();

    let mut server = rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(failed)?
        .with_client_cert_verifier(Arc::new(NodeKeyVerifier))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
    server.alpn_protocols = vec![ALPN.to_vec()];
    server.session_storage = Arc::new(NoServerSessionStorage {});
    server.send_tls13_tickets = 0;

    Ok((
        quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(client).map_err(failed)?)),
        quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server).map_err(failed)?)),
    ))
}

/// The key that the other end of `connection` proved.
pub(crate) fn peer_of(connection: &quinn::Connection) -> Option<PeerId> {
    let keys = connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
    parse_key(keys.first()?).ok()
}

fn parse_key(der: &[u8]) -> Result<PeerId, Error> {
    let key = der.strip_prefix(PUBLIC_KEY_PREFIX).and_then(|key| key.try_into().ok());
    key.map(baton_primitives::crypto::ed25519::Public).ok_or(CertificateError::BadEncoding.into())
}

fn verify(
    message: &[u8],
    der: &[u8],
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let key = ring::signature::UnparsedPublicKey::new(&ring::signature::ED25519, parse_key(der)?);
    if signed.scheme == SignatureScheme::ED25519 && key.verify(message, signed.signature()).is_ok() {
        Ok(HandshakeSignatureValid::assertion())
    } else {
        Err(CertificateError::BadSignature.into())
    }
}

#[derive(Debug)]
struct NodeKeyVerifier;

/// The methods that rustls asks of both verifiers alike.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify(message, key, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for NodeKeyVerifier {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        parse_key(key).map(|_| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for NodeKeyVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        parse_key(key).map(|_| ClientCertVerified::assertion())
    }

    signature_checks!();
}
