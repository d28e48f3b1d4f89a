//! Accounts' addresses and validators' session keys.

use baton_primitives::{
    crypto::{KeyType, Keystore, SecretUri, UriError, development_uri, ed25519, sr25519, ss58},
    text::{self, HexError},
};
use parity_scale_codec::{Decode, Encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::{fmt, str::FromStr};

/// A text is neither form of a 32-byte key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    #[error(transparent)]
    Hex(#[from] HexError),
    #[error("{0}; write an SS58 address, or 0x and 64 hex digits")]
    Ss58(#[from] ss58::Ss58Error),
}

fn parse_key(text: &str) -> Result<[u8; 32], AddressError> {
    let text = text.trim();
    // Base 58 has no digit 0, and an address is shorter than 64 characters.
    if text.starts_with('0') || text.len() >= 64 {
        Ok(text::array_from_hex(text)?)
    } else {
        Ok(ss58::decode(text)?)
    }
}

fn key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<[u8; 32], D::Error> {
    parse_key(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

fn sr25519_key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<sr25519::Public, D::Error> {
    key(deserializer).map(sr25519::Public)
}

fn ed25519_key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ed25519::Public, D::Error> {
    key(deserializer).map(ed25519::Public)
}

pub(crate) fn development_secret(index: usize) -> SecretUri {
    development_uri(index).parse().expect("a development URI is one hard junction")
}

/// An sr25519 public key. It is written as SS58, and read as SS58 or hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct AccountId(pub [u8; 32]);

impl AccountId {
    /// The account of [`development_uri`]`(index)`.
    pub fn development(index: usize) -> Self {
        sr25519::Pair::from_uri(&development_secret(index)).public().into()
    }
}

impl From<sr25519::Public> for AccountId {
    fn from(key: sr25519::Public) -> Self {
        Self(key.0)
    }
}

impl FromStr for AccountId {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        parse_key(text).map(Self)
    }
}

impl fmt::Display for AccountId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&ss58::encode(&self.0, ss58::GENERIC_PREFIX))
    }
}

impl fmt::Debug for AccountId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for AccountId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for AccountId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        key(deserializer).map(Self)
    }
}

/// A validator's keys. They encode as 160 bytes, in the order of [`KeyType::SESSION`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SessionKeys {
    #[serde(deserialize_with = "ed25519_key")]
    pub grandpa: ed25519::Public,
    #[serde(deserialize_with = "sr25519_key")]
    pub babe: sr25519::Public,
    #[serde(deserialize_with = "sr25519_key")]
    pub para: sr25519::Public,
    #[serde(deserialize_with = "sr25519_key")]
    pub assignment: sr25519::Public,
    #[serde(deserialize_with = "sr25519_key")]
    pub discovery: sr25519::Public,
}

/// Each session key's signature on the account that registers it, so that nobody else can claim a key first.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct KeyProof {
    grandpa: ed25519::Signature,
    others: [sr25519::Signature; 4],
}

fn ownership_payload(owner: &AccountId) -> Vec<u8> {
    (b"OWNS", owner).encode()
}

impl SessionKeys {
    /// Proof that the holder of these keys wants them registered by `owner`; `None` if the keystore lacks one.
    pub fn prove(&self, keystore: &Keystore, owner: &AccountId) -> Option<KeyProof> {
        let (payload, [_, others @ ..]) = (ownership_payload(owner), self.by_role());
        let [babe, para, assignment, discovery] =
            others.map(|(role, key)| Some(keystore.sr25519(role, &sr25519::Public(key))?.sign(&payload)));
        let grandpa = keystore.grandpa(&self.grandpa)?.sign(&payload);
        Some(KeyProof { grandpa, others: [babe?, para?, assignment?, discovery?] })
    }

    /// The first role whose key has not signed for `owner`.
    pub(crate) fn unproven(&self, proof: &KeyProof, owner: &AccountId) -> Option<KeyType> {
        let (payload, [_, others @ ..]) = (ownership_payload(owner), self.by_role());
        if !self.grandpa.verify(&payload, &proof.grandpa) {
            return Some(KeyType::GRANDPA);
        }
        let mut signed = others.into_iter().zip(&proof.others);
        signed
            .find(|((_, key), signature)| !sr25519::Public(*key).verify(&payload, signature))
            .map(|((role, _), _)| role)
    }

    /// The keys that `Keystore::with_session_keys` derives from `uri`.
    pub fn from_uri(uri: &SecretUri) -> Result<Self, UriError> {
        let key = sr25519::Pair::from_uri(uri).public();
        let grandpa = ed25519::Pair::from_uri(uri)?.public();
        Ok(Self { grandpa, babe: key, para: key, assignment: key, discovery: key })
    }

    /// Each key with its role.
    pub fn by_role(&self) -> [(KeyType, [u8; 32]); 5] {
        [
            (KeyType::GRANDPA, self.grandpa.0),
            (KeyType::BABE, self.babe.0),
            (KeyType::PARA, self.para.0),
            (KeyType::ASSIGNMENT, self.assignment.0),
            (KeyType::DISCOVERY, self.discovery.0),
        ]
    }
}
