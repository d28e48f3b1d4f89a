//! Secret URIs: a phrase or seed, then `//hard` and `/soft` junctions, then `///password`.

use crate::{Hash, text};
use parity_scale_codec::Encode;
use std::str::FromStr;
use zeroize::Zeroizing;

/// The publicly known phrase behind URIs that start with a junction, such as `//Alice`.
pub const DEVELOPMENT_PHRASE: &str = "bottom drive obey lake curtain smoke basket hold race lonely fit walk";

/// The URI of development validator `index`: `//Alice` to `//Ferdie`, then `//Validator6` and so on.
pub fn development_uri(index: usize) -> String {
    match ["Alice", "Bob", "Charlie", "Dave", "Eve", "Ferdie"].get(index) {
        Some(name) => format!("//{name}"),
        None => format!("//Validator{index}"),
    }
}

/// Why a text gives no key. No variant repeats the secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UriError {
    #[error("the secret URI is empty")]
    Empty,
    #[error("the seed must be 0x and 64 hex digits")]
    Seed,
    #[error("the phrase is not a BIP-39 mnemonic: {0}")]
    Phrase(String),
    #[error("the derivation path has an empty junction")]
    EmptyJunction,
    #[error("ed25519 has no soft derivation; write //junction instead of /junction")]
    SoftJunction,
}

pub(super) struct Junction {
    pub(super) hard: bool,
    pub(super) code: [u8; 32],
}

/// A parsed secret URI. It is wiped when dropped and cannot be printed.
pub struct SecretUri {
    pub(super) seed: Zeroizing<[u8; 32]>,
    pub(super) path: Vec<Junction>,
}

impl SecretUri {
    /// The seed at the end of the path, for the schemes that derive by hashing under their own `tag`.
    pub fn hashed_seed(&self, tag: &str) -> Result<Zeroizing<[u8; 32]>, UriError> {
        let mut seed = self.seed.clone();
        for junction in &self.path {
            if !junction.hard {
                return Err(UriError::SoftJunction);
            }
            *seed = Hash::of_encoded(&(tag, &*seed, junction.code)).0;
        }
        Ok(seed)
    }
}

impl FromStr for SecretUri {
    type Err = UriError;

    fn from_str(uri: &str) -> Result<Self, UriError> {
        if uri.trim().is_empty() {
            return Err(UriError::Empty);
        }
        let (rest, password) = uri.split_once("///").unwrap_or((uri.trim(), ""));
        let (phrase, mut path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let mut junctions = Vec::new();
        while let Some(rest) = path.strip_prefix('/') {
            let (hard, rest) = rest.strip_prefix('/').map_or((false, rest), |rest| (true, rest));
            let (name, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            junctions.push(Junction { hard, code: chain_code(name)? });
            path = rest;
        }
        let seed = match phrase.trim() {
            "" => seed_of_phrase(DEVELOPMENT_PHRASE, password)?,
            hex if hex.starts_with("0x") || hex.starts_with("0X") => {
                Zeroizing::new(text::array_from_hex(hex).map_err(|_| UriError::Seed)?)
            }
            phrase => seed_of_phrase(phrase, password)?,
        };
        Ok(Self { seed, path: junctions })
    }
}

fn chain_code(name: &str) -> Result<[u8; 32], UriError> {
    if name.is_empty() {
        return Err(UriError::EmptyJunction);
    }
    let encoded = name.parse::<u64>().map_or_else(|_| name.encode(), |number| number.encode());
    if encoded.len() > 32 {
        return Ok(Hash::of(&encoded).0);
    }
    let mut code = [0; 32];
    code[..encoded.len()].copy_from_slice(&encoded);
    Ok(code)
}

/// Substrate stretches the mnemonic's entropy, where BIP-39 stretches its words.
fn seed_of_phrase(phrase: &str, password: &str) -> Result<Zeroizing<[u8; 32]>, UriError> {
    let mnemonic = bip39::Mnemonic::parse_in(bip39::Language::English, phrase)
        .map_err(|error| UriError::Phrase(error.to_string()))?;
    let entropy = Zeroizing::new(mnemonic.to_entropy());
    let salt = Zeroizing::new(format!("mnemonic{password}"));
    let mut seed = Zeroizing::new([0; 32]);
    pbkdf2::pbkdf2_hmac::<sha2::Sha512>(&entropy, salt.as_bytes(), 2048, seed.as_mut());
    Ok(seed)
}
