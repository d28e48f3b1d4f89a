//! BABE: who may author in a slot, and how a header proves it.
//!
//! Each authority evaluates a VRF over the slot; a score under its threshold is a primary claim. So that no
//! slot stays empty, each also has one secondary author, picked by the epoch's randomness.

use crate::{
    DigestItem, EngineId, Hash, Header, Slot,
    authoring::{self, SlotClaim},
    crypto::{
        KeyType, Keystore,
        sr25519::{Pair, Public, Transcript, VrfOutput, VrfSignature},
    },
};
use parity_scale_codec::{Decode, Encode};
use std::sync::Arc;

pub const ENGINE: EngineId = *b"BABE";
const SCORE_CONTEXT: &[u8] = b"substrate-babe-vrf";
const RANDOMNESS_CONTEXT: &[u8] = b"BabeVRFInOutContext";
const STORY_CONTEXT: &[u8] = b"A&V RC-VRF";

pub type Randomness = [u8; 32];

/// Which secondary claims an epoch accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum AllowedSlots {
    PrimaryOnly,
    SecondaryPlain,
    SecondaryVrf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct EpochConfig {
    /// The chance that a slot has a primary author, as a fraction.
    pub c: (u64, u64),
    pub allowed_slots: AllowedSlots,
}

/// What the genesis runtime says about the first epoch.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Configuration {
    pub slot_duration_ms: u64,
    pub epoch_length: u64,
    pub c: (u64, u64),
    pub authorities: Vec<(Public, u64)>,
    pub randomness: Randomness,
    pub allowed_slots: AllowedSlots,
}

impl Configuration {
    /// Epoch 0, which starts with the slot of block 1.
    pub fn first_epoch(&self, start_slot: Slot) -> Epoch {
        Epoch {
            index: 0,
            start_slot,
            duration: self.epoch_length,
            authorities: self.authorities.clone(),
            randomness: self.randomness,
            config: EpochConfig { c: self.c, allowed_slots: self.allowed_slots },
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Epoch {
    pub index: u64,
    pub start_slot: Slot,
    /// In slots.
    pub duration: u64,
    /// Keys and weights.
    pub authorities: Vec<(Public, u64)>,
    pub randomness: Randomness,
    pub config: EpochConfig,
}

/// An author's claim to a slot.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum PreDigest {
    #[codec(index = 1)]
    Primary { authority_index: u32, slot: Slot, vrf: VrfSignature },
    #[codec(index = 2)]
    SecondaryPlain { authority_index: u32, slot: Slot },
    #[codec(index = 3)]
    SecondaryVrf { authority_index: u32, slot: Slot, vrf: VrfSignature },
}

/// What the runtime tells nodes.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum ConsensusLog {
    /// In the first block of each epoch: the epoch after it.
    #[codec(index = 1)]
    NextEpoch { authorities: Vec<(Public, u64)>, randomness: Randomness },
    #[codec(index = 2)]
    Disabled(u32),
    #[codec(index = 3)]
    NextConfig(VersionedConfig),
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum VersionedConfig {
    #[codec(index = 1)]
    V1(EpochConfig),
}

/// Why a header is not a valid BABE header.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    #[error("the header does not have exactly one well-formed BABE pre-digest")]
    PreDigest,
    #[error("the header does not end with a BABE seal")]
    Unsealed,
    #[error("slot {0} is outside the epoch")]
    OutsideEpoch(Slot),
    #[error("the epoch has no authority {0}")]
    UnknownAuthority(u32),
    #[error("the seal is not the author's signature of the header")]
    BadSeal,
    #[error("the VRF proof is wrong")]
    BadVrf,
    #[error("the VRF score is not under the author's threshold")]
    OverThreshold,
    #[error("the epoch does not allow this kind of secondary claim")]
    SecondaryNotAllowed,
    #[error("the slot has another secondary author")]
    WrongSecondaryAuthor,
}

impl PreDigest {
    pub fn of(header: &Header) -> Result<Self, HeaderError> {
        header.sole_pre_runtime(ENGINE).ok_or(HeaderError::PreDigest)
    }

    pub fn slot(&self) -> Slot {
        let (Self::Primary { slot, .. }
        | Self::SecondaryPlain { slot, .. }
        | Self::SecondaryVrf { slot, .. }) = self;
        *slot
    }

    pub fn authority_index(&self) -> u32 {
        let (Self::Primary { authority_index, .. }
        | Self::SecondaryPlain { authority_index, .. }
        | Self::SecondaryVrf { authority_index, .. }) = self;
        *authority_index
    }

    pub fn vrf(&self) -> Option<&VrfSignature> {
        match self {
            Self::Primary { vrf, .. } | Self::SecondaryVrf { vrf, .. } => Some(vrf),
            Self::SecondaryPlain { .. } => None,
        }
    }

    pub fn is_primary(&self) -> bool {
        matches!(self, Self::Primary { .. })
    }

    pub fn to_item(&self) -> DigestItem {
        DigestItem::PreRuntime(ENGINE, self.encode())
    }
}

impl ConsensusLog {
    pub fn to_item(&self) -> DigestItem {
        DigestItem::Consensus(ENGINE, self.encode())
    }
}

/// The VRF input for a slot.
pub fn transcript(randomness: &Randomness, slot: Slot, epoch_index: u64) -> Transcript {
    let mut transcript = Transcript::new(&ENGINE);
    transcript.append_message(b"slot number", &slot.0.to_le_bytes());
    transcript.append_message(b"current epoch", &epoch_index.to_le_bytes());
    transcript.append_message(b"chain randomness", randomness);
    transcript
}

/// The number that is compared with the threshold.
pub fn score(output: &VrfOutput) -> u128 {
    u128::from_le_bytes(output.bytes(SCORE_CONTEXT))
}

/// What a block adds to the randomness of a later epoch.
pub fn randomness_contribution(output: &VrfOutput) -> Randomness {
    output.bytes(RANDOMNESS_CONTEXT)
}

/// The randomness of epoch `epoch_index`, from that of the epoch before and the contributions collected.
pub fn next_randomness(last: &Randomness, epoch_index: u64, contributions: &[Randomness]) -> Randomness {
    Hash::of(&[last.as_slice(), &epoch_index.to_le_bytes(), contributions.as_flattened()].concat()).0
}

/// Appends the author's seal to a header that the runtime built.
pub fn seal(header: &mut Header, author: &Pair) {
    authoring::seal(header, ENGINE, author);
}

fn check_seal(header: &Header, author: &Public) -> Result<(), HeaderError> {
    match header.digest.last() {
        Some(DigestItem::Seal(ENGINE, _)) if authoring::is_sealed_by(header, ENGINE, author) => Ok(()),
        Some(DigestItem::Seal(ENGINE, _)) => Err(HeaderError::BadSeal),
        _ => Err(HeaderError::Unsealed),
    }
}

/// What a valid header says about its authorship.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Authorship {
    pub slot: Slot,
    pub primary: bool,
    pub authority_index: u32,
    pub author: Public,
    /// The seed of approval assignments; absent from a secondary claim without a VRF.
    pub story: Option<Randomness>,
}

impl Epoch {
    /// The first slot after this epoch.
    pub fn end_slot(&self) -> Slot {
        Slot(self.start_slot.0.saturating_add(self.duration))
    }

    /// This epoch's data, moved over any whole epochs without blocks to the one that contains `slot`.
    pub fn skipped_to(&self, slot: Slot) -> Self {
        let skipped = slot.0.saturating_sub(self.start_slot.0) / self.duration.max(1);
        Self {
            index: self.index.saturating_add(skipped),
            start_slot: Slot(self.start_slot.0 + skipped * self.duration),
            ..self.clone()
        }
    }

    /// 2^128 × (1 − (1 − c)^(weight / total weight)), in the floating-point steps that Polkadot takes.
    pub fn threshold(&self, authority_index: usize) -> u128 {
        let total: u128 = self.authorities.iter().map(|(_, weight)| u128::from(*weight)).sum();
        let weight = self.authorities.get(authority_index).map_or(0, |(_, weight)| *weight);
        let c = self.config.c.0 as f64 / self.config.c.1 as f64;
        let chance = 1.0 - (1.0 - c).powf(weight as f64 / total as f64);
        // Scaling by a power of two is exact. The cast saturates, and turns the NaN of a zero divisor into 0.
        (chance * 2f64.powi(128)) as u128
    }

    /// The index of the slot's secondary author; `None` without authorities.
    pub fn secondary_author(&self, slot: Slot) -> Option<usize> {
        let count = self.authorities.len();
        let hash = Hash::of_encoded(&(self.randomness, slot));
        hash.0.iter().try_fold(0usize, |rest, &byte| (rest << 8 | usize::from(byte)).checked_rem(count))
    }

    /// The best claim to `slot` that a key in `keystore` has.
    pub fn claim(&self, slot: Slot, keystore: &Keystore) -> Option<(PreDigest, Arc<Pair>)> {
        let (index, pair) = keystore.find(KeyType::BABE, self.authorities.iter().map(|(key, _)| key))?;
        let authority_index = u32::try_from(index).ok()?;
        let output = pair.vrf(transcript(&self.randomness, slot, self.index));
        let claim = match self.config.allowed_slots {
            _ if score(&output) < self.threshold(index) => {
                PreDigest::Primary { authority_index, slot, vrf: pair.prove_vrf(&output) }
            }
            _ if self.secondary_author(slot) != Some(index) => return None,
            AllowedSlots::PrimaryOnly => return None,
            AllowedSlots::SecondaryPlain => PreDigest::SecondaryPlain { authority_index, slot },
            AllowedSlots::SecondaryVrf => {
                PreDigest::SecondaryVrf { authority_index, slot, vrf: pair.prove_vrf(&output) }
            }
        };
        Some((claim, pair))
    }

    /// Checks the seal and the slot claim of a header of this epoch.
    pub fn verify(&self, header: &Header) -> Result<Authorship, HeaderError> {
        let claim = PreDigest::of(header)?;
        let (slot, authority_index) = (claim.slot(), claim.authority_index());
        if !(self.start_slot..self.end_slot()).contains(&slot) {
            return Err(HeaderError::OutsideEpoch(slot));
        }
        let index = authority_index as usize;
        let (author, _) =
            *self.authorities.get(index).ok_or(HeaderError::UnknownAuthority(authority_index))?;
        check_seal(header, &author)?;
        let input = || transcript(&self.randomness, slot, self.index);
        let output =
            claim.vrf().map(|vrf| author.verify_vrf(input(), vrf).ok_or(HeaderError::BadVrf)).transpose()?;
        match (&claim, self.config.allowed_slots) {
            (PreDigest::Primary { .. }, _) => {
                if output.as_ref().is_none_or(|output| score(output) >= self.threshold(index)) {
                    return Err(HeaderError::OverThreshold);
                }
            }
            (PreDigest::SecondaryPlain { .. }, AllowedSlots::SecondaryPlain)
            | (PreDigest::SecondaryVrf { .. }, AllowedSlots::SecondaryVrf) => {
                if self.secondary_author(slot) != Some(index) {
                    return Err(HeaderError::WrongSecondaryAuthor);
                }
            }
            _ => return Err(HeaderError::SecondaryNotAllowed),
        }
        let story = output.as_ref().map(story);
        Ok(Authorship { slot, primary: claim.is_primary(), authority_index, author, story })
    }
}

/// The seed of approval assignments that a block's VRF gives.
pub fn story(output: &VrfOutput) -> Randomness {
    output.bytes(STORY_CONTEXT)
}

/// Two headers that one author sealed for one slot. Aura's proof has the same form.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct EquivocationProof {
    pub offender: Public,
    pub slot: Slot,
    pub first: Header,
    pub second: Header,
}

impl EquivocationProof {
    /// Whether the headers differ, claim the slot and carry the offender's seal.
    pub fn holds(&self) -> bool {
        // Two seals on one header count too: only the author can make them, and they give two block hashes.
        self.first != self.second
            && [&self.first, &self.second].into_iter().all(|header| {
                SlotClaim::of(header).is_some_and(|claim| {
                    claim.slot == self.slot && authoring::is_sealed_by(header, claim.engine, &self.offender)
                })
            })
    }
}
