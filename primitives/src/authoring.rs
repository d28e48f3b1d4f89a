//! What the ways of authoring blocks have in common.

use crate::{
    DigestItem, EngineId, Header, Slot, aura, babe,
    crypto::sr25519::{Pair, Public, Signature},
    pow,
};
use parity_scale_codec::{Decode, Encode};
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// Who may author a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Authoring {
    #[default]
    Babe,
    Aura,
    Pow,
}

impl Authoring {
    pub fn engine(self) -> EngineId {
        match self {
            Self::Babe => babe::ENGINE,
            Self::Aura => aura::ENGINE,
            Self::Pow => pow::ENGINE,
        }
    }
}

impl fmt::Display for Authoring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Serialize::serialize(self, f)
    }
}

impl FromStr for Authoring {
    type Err = serde::de::value::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::deserialize(serde::de::value::StrDeserializer::new(text.trim()))
    }
}

/// An authority's claim to a slot, under BABE or Aura.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotClaim {
    pub engine: EngineId,
    pub slot: Slot,
    /// Under Aura the slot alone says who the author is.
    pub authority_index: Option<u32>,
}

impl SlotClaim {
    /// What a header claims, unverified.
    pub fn of(header: &Header) -> Option<Self> {
        match babe::PreDigest::of(header) {
            Ok(claim) => Some(Self {
                engine: babe::ENGINE,
                slot: claim.slot(),
                authority_index: Some(claim.authority_index()),
            }),
            Err(_) => Some(Self {
                engine: aura::ENGINE,
                slot: header.sole_pre_runtime(aura::ENGINE)?,
                authority_index: None,
            }),
        }
    }
}

/// Appends the author's seal to a header that the runtime built.
pub fn seal(header: &mut Header, engine: EngineId, author: &Pair) {
    let signature = author.sign(header.hash().as_ref());
    header.digest.push(DigestItem::Seal(engine, signature.0.to_vec()));
}

/// Whether a header ends with `author`'s signature of the rest of it.
pub fn is_sealed_by(header: &Header, engine: EngineId, author: &Public) -> bool {
    header.split_seal(engine).is_some_and(|(unsealed, seal)| {
        seal.try_into().is_ok_and(|signature| author.verify(unsealed.hash().as_ref(), &Signature(signature)))
    })
}
