//! Recognizes keys whose secrets everybody knows.

use crate::{NodeError, spec::ChainType};
use baton_primitives::crypto::{SecretUri, development_uri, ed25519, sr25519};
use std::{collections::BTreeSet, sync::LazyLock};

/// How many development accounts are known by their public keys, whatever form their secrets come in.
const KNOWN_ACCOUNTS: usize = 16;
/// No junction: the development phrase itself.
const ROOT: &str = "///";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DevelopmentKeys {
    Allowed,
    Refused,
}

impl From<ChainType> for DevelopmentKeys {
    fn from(chain: ChainType) -> Self {
        if chain == ChainType::Live { Self::Refused } else { Self::Allowed }
    }
}

static KNOWN: LazyLock<BTreeSet<[u8; 32]>> = LazyLock::new(|| {
    let accounts = (0..KNOWN_ACCOUNTS).map(development_uri);
    let stashes = (0..6).map(|index| development_uri(index) + "//stash");
    let uris = accounts.chain(stashes).chain([ROOT.into()]).filter_map(|uri| uri.parse::<SecretUri>().ok());
    let both_schemes = |uri| {
        let voter = ed25519::Pair::from_uri(&uri).map(|pair| pair.public().0);
        voter.into_iter().chain([sr25519::Pair::from_uri(&uri).public().0])
    };
    uris.flat_map(both_schemes).collect()
});

pub(crate) fn refuse_development_key(public: &[u8; 32]) -> Result<(), NodeError> {
    let reason = "this is a development key, whose secret is public; it is refused on a live chain. \
        `baton key generate` makes keys of your own";
    if KNOWN.contains(public) { Err(NodeError::new(reason)) } else { Ok(()) }
}

impl DevelopmentKeys {
    /// Judges a secret by its public key, and by the phrase or seed from which its path begins.
    pub(super) fn check(self, uri: &str, public: &[u8; 32]) -> Result<(), NodeError> {
        if self == Self::Allowed {
            return Ok(());
        }
        let origin = uri.split('/').next().map(str::trim).filter(|origin| !origin.is_empty()).unwrap_or(ROOT);
        let origin = sr25519::Pair::from_uri(&origin.parse().map_err(NodeError::new)?).public();
        refuse_development_key(&origin.0).and(refuse_development_key(public))
    }
}
