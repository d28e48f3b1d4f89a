//! The secret keys that a node holds, by role.

use super::{SecretUri, UriError, ed25519, sr25519};
use parking_lot::RwLock;
use std::{collections::BTreeMap, fmt, sync::Arc};

/// The role of a key, as Substrate's four-letter code.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyType(pub [u8; 4]);

impl KeyType {
    /// Slot claims and seals.
    pub const BABE: Self = Self(*b"babe");
    /// Finality votes; the only ed25519 role.
    pub const GRANDPA: Self = Self(*b"gran");
    /// Backing statements, bitfields, approvals and dispute votes.
    pub const PARA: Self = Self(*b"para");
    /// Approval assignments.
    pub const ASSIGNMENT: Self = Self(*b"asgn");
    /// Address records.
    pub const DISCOVERY: Self = Self(*b"audi");
    /// The roles that a validator needs.
    pub const SESSION: [Self; 5] = [Self::GRANDPA, Self::BABE, Self::PARA, Self::ASSIGNMENT, Self::DISCOVERY];
}

impl fmt::Display for KeyType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for KeyType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Default)]
struct Keys {
    sr25519: BTreeMap<(KeyType, sr25519::Public), Arc<sr25519::Pair>>,
    grandpa: BTreeMap<ed25519::Public, Arc<ed25519::Pair>>,
}

/// The keystore edge. Clones share their keys; a node that is not a validator has an empty one.
#[derive(Clone, Default)]
pub struct Keystore(Arc<RwLock<Keys>>);

impl Keystore {
    /// A keystore with all session keys derived from one URI.
    pub fn with_session_keys(uri: &SecretUri) -> Result<Self, UriError> {
        let keystore = Self::default();
        for key_type in KeyType::SESSION {
            keystore.insert(key_type, uri)?;
        }
        Ok(keystore)
    }

    /// Adds the key that `uri` gives in the scheme of `key_type`, and returns its public half.
    pub fn insert(&self, key_type: KeyType, uri: &SecretUri) -> Result<[u8; 32], UriError> {
        if key_type == KeyType::GRANDPA {
            let pair = ed25519::Pair::from_uri(uri)?;
            let public = pair.public();
            self.0.write().grandpa.insert(public, Arc::new(pair));
            return Ok(public.0);
        }
        let pair = sr25519::Pair::from_uri(uri);
        let public = pair.public();
        self.0.write().sr25519.insert((key_type, public), Arc::new(pair));
        Ok(public.0)
    }

    pub fn sr25519(&self, key_type: KeyType, public: &sr25519::Public) -> Option<Arc<sr25519::Pair>> {
        self.0.read().sr25519.get(&(key_type, *public)).cloned()
    }

    pub fn grandpa(&self, public: &ed25519::Public) -> Option<Arc<ed25519::Pair>> {
        self.0.read().grandpa.get(public).cloned()
    }

    /// The first of `keys` that we hold, with its position.
    pub fn find<'a>(
        &self,
        key_type: KeyType,
        keys: impl IntoIterator<Item = &'a sr25519::Public>,
    ) -> Option<(usize, Arc<sr25519::Pair>)> {
        let held = self.0.read();
        keys.into_iter()
            .enumerate()
            .find_map(|(at, key)| Some((at, held.sr25519.get(&(key_type, *key))?.clone())))
    }

    /// The public halves of our keys of one role.
    pub fn public_keys(&self, key_type: KeyType) -> Vec<[u8; 32]> {
        let held = self.0.read();
        if key_type == KeyType::GRANDPA {
            return held.grandpa.keys().map(|key| key.0).collect();
        }
        held.sr25519.keys().filter(|(role, _)| *role == key_type).map(|(_, key)| key.0).collect()
    }
}
