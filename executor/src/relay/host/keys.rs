//! Key generation, and the signatures with which new keys prove their owner.
//!
//! Every key comes from one secret URI that the caller keeps, so the host draws no randomness and the secret never
//! enters the guest's memory.

use super::{Call, Caller};
use crate::host::{ENV, GuestAccess, Span, fault};
use baton_primitives::{
    Hash, codec,
    crypto::{KeyType, SecretUri, ed25519, sr25519},
};
use k256::ecdsa::SigningKey;
use wasmtime::{Linker, Result};

pub(in crate::relay) struct KeySource {
    pub(in crate::relay) uri: SecretUri,
    /// The roles that got a key in the scheme that the keystore uses for them.
    pub(in crate::relay) roles: Vec<KeyType>,
}

#[derive(Clone, Copy, PartialEq)]
enum Scheme {
    Sr25519,
    Ed25519,
    Ecdsa,
}

impl Scheme {
    fn public(self, uri: &SecretUri) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Sr25519 => sr25519::Pair::from_uri(uri).public().0.to_vec(),
            Self::Ed25519 => ed25519::Pair::from_uri(uri).map_err(fault)?.public().0.to_vec(),
            Self::Ecdsa => ecdsa_secret(uri)?.verifying_key().to_encoded_point(true).as_bytes().to_vec(),
        })
    }

    fn sign(self, uri: &SecretUri, message: &[u8]) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Sr25519 => sr25519::Pair::from_uri(uri).sign(message).0.to_vec(),
            Self::Ed25519 => ed25519::Pair::from_uri(uri).map_err(fault)?.sign(message).0.to_vec(),
            Self::Ecdsa => {
                let (signature, id) =
                    ecdsa_secret(uri)?.sign_prehash_recoverable(&Hash::of(message).0).map_err(fault)?;
                [&signature.to_bytes()[..], &[id.to_byte()]].concat()
            }
        })
    }
}

fn ecdsa_secret(uri: &SecretUri) -> Result<SigningKey> {
    SigningKey::from_slice(&*uri.hashed_seed("Secp256k1HDKD").map_err(fault)?).map_err(fault)
}

fn source<'a>(caller: &'a mut Caller<'_>) -> Result<&'a mut KeySource> {
    caller.data_mut().keys.as_mut().ok_or_else(|| fault("this call has no access to keys"))
}

pub(super) fn link(linker: &mut Linker<Call>) -> Result<()> {
    for (name, scheme) in
        [("sr25519", Scheme::Sr25519), ("ed25519", Scheme::Ed25519), ("ecdsa", Scheme::Ecdsa)]
    {
        let generate = move |mut caller: Caller<'_>, role: u32, seed: Span| -> Result<u32> {
            let role = KeyType(caller.array(role)?);
            let seed: Option<Vec<u8>> = codec::decode(caller.read(seed, 0)?).map_err(fault)?;
            let source = source(&mut caller)?;
            if seed.is_some() {
                return Err(fault("a runtime may not choose the secret of a key"));
            }
            let stored_as = if role == KeyType::GRANDPA { Scheme::Ed25519 } else { Scheme::Sr25519 };
            if scheme == stored_as && !source.roles.contains(&role) {
                source.roles.push(role);
            }
            let public = scheme.public(&source.uri)?;
            caller.write(&public)
        };
        let sign = move |mut caller: Caller<'_>, _role: u32, key: u32, message: Span| -> Result<Span> {
            let message = caller.read(message, 0)?.to_vec();
            let uri = &source(&mut caller)?.uri;
            let (public, signature) = (scheme.public(uri)?, scheme.sign(uri, &message)?);
            // A SCALE `Option` of a byte array.
            let answer = if caller.slice(key, public.len())? == public {
                [&[1], &*signature].concat()
            } else {
                vec![0]
            };
            caller.write_span(&answer)
        };
        linker.func_wrap(ENV, &format!("ext_crypto_{name}_generate_version_1"), generate)?;
        linker.func_wrap(ENV, &format!("ext_crypto_{name}_sign_version_1"), sign)?;
    }
    Ok(())
}
