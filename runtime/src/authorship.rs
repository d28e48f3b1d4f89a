//! Slots, epochs and randomness. This is the only module that reads pre-runtime digests.
//!
//! Epoch 0 starts with the slot of block 1. Block 1 and the first block of every later epoch announce the epoch
//! after their own. Under Aura and proof of work the epochs only time the sessions. When whole epochs pass without a block, the announced one moves forward to the slot.

use crate::{
    block::Context,
    screening::{ensure, rejected},
    sessions::Seat,
    slashing::DISABLED,
    storage::{Sink, Value},
};
use baton_primitives::{
    DigestItem, Header, Slot, Timestamp, ValidatorIndex, aura,
    authoring::Authoring,
    babe::{self, AllowedSlots, Configuration, ConsensusLog, Epoch, PreDigest, Randomness},
    crypto::sr25519::Public,
    pow,
    runtime::Result,
    state::State,
};
use parity_scale_codec::Encode;
use std::{ops::RangeInclusive, time::Duration};

/// Why a chain that does not author with BABE can have no paras.
pub(crate) const PARAS_NEED_BABE: &str =
    "approval checkers are drawn by BABE's VRF, so parachains need babe authoring";

/// Headers are kept for ever and travel in justifications and offence reports.
const MAX_PRE_DIGEST_BYTES: usize = 1024;

const SLOT_DURATION_MS: Value<u64> = Value::new("authorship/slot-duration");
pub(crate) const AUTHORING: Value<Authoring> = Value::new("authorship/kind");
const LAST_SLOT: Value<Slot> = Value::new("authorship/last-slot");
pub(crate) const EPOCH: Value<Epoch> = Value::new("authorship/epoch");
pub(crate) const NEXT_EPOCH: Value<Epoch> = Value::new("authorship/next-epoch");
/// From the primary blocks of the current epoch.
const CONTRIBUTIONS: Value<Vec<Randomness>> = Value::new("authorship/contributions");

/// Where a block stands in time.
pub(crate) struct Position {
    /// The seed of approval assignments, if the block has a VRF.
    pub(crate) story: Option<babe::Randomness>,
    /// The moments of its slot.
    pub(crate) moments: RangeInclusive<Timestamp>,
    /// The epoch that it is the first block of.
    pub(crate) opens: Option<Epoch>,
}

fn authorities(seats: &[Seat]) -> Vec<(Public, u64)> {
    seats.iter().map(|seat| (seat.keys.babe, 1)).collect()
}

pub(crate) fn initialize(
    sink: &mut impl Sink,
    authoring: Authoring,
    slot_duration_ms: u64,
    epoch_length: u64,
    c: (u64, u64),
    seats: &[Seat],
) {
    let configuration = Configuration {
        slot_duration_ms,
        epoch_length,
        c,
        authorities: authorities(seats),
        randomness: Randomness::default(),
        allowed_slots: AllowedSlots::SecondaryVrf,
    };
    let epoch = configuration.first_epoch(Slot(0));
    AUTHORING.put(sink, &authoring);
    SLOT_DURATION_MS.put(sink, &slot_duration_ms);
    NEXT_EPOCH.put(sink, &successor(&epoch, seats, epoch.randomness));
    EPOCH.put(sink, &epoch);
}

pub(crate) fn allows_paras(state: &dyn State) -> Result<bool> {
    Ok(AUTHORING.load(state)? == Authoring::Babe)
}

pub(crate) fn configuration(state: &dyn State) -> Result<Configuration> {
    let epoch = EPOCH.load(state)?;
    Ok(Configuration {
        slot_duration_ms: SLOT_DURATION_MS.load(state)?,
        epoch_length: epoch.duration,
        c: epoch.config.c,
        authorities: epoch.authorities,
        randomness: epoch.randomness,
        allowed_slots: epoch.config.allowed_slots,
    })
}

/// Takes the author's claim to the slot. Its seal and VRF proof are for the node to verify.
pub(crate) fn enter_slot(state: &mut dyn State, pre_digests: &[DigestItem]) -> Result<Position> {
    let (authoring, duration_ms) = (AUTHORING.load(state)?, SLOT_DURATION_MS.load(state)?);
    let (slot, claim) = read_claim(pre_digests, authoring, duration_ms)?;
    let moments = moments(slot, duration_ms)?;
    let mut epoch = EPOCH.load(state)?;
    let last_slot = LAST_SLOT.get(state)?;
    let opens_epoch = last_slot.is_none() || slot >= epoch.end_slot();
    match last_slot {
        None => epoch.start_slot = slot,
        // Several blocks may be mined within one slot's time.
        Some(last) if slot < last || (slot == last && authoring != Authoring::Pow) => {
            return Err(rejected!("slot {slot} is not after the parent's, {last}"));
        }
        Some(_) if opens_epoch => epoch = NEXT_EPOCH.load(state)?.skipped_to(slot),
        Some(_) => {}
    }

    let turn = aura::author_index(slot, epoch.authorities.len()).filter(|_| authoring == Authoring::Aura);
    let mut author = None;
    if let Some(index) =
        claim.as_ref().map(|claim| ValidatorIndex(claim.authority_index())).or(turn.map(ValidatorIndex::at))
    {
        author = Some(
            epoch
                .authorities
                .get(index.get())
                .ok_or_else(|| rejected!("the epoch has no authority {index}"))?
                .0,
        );
        // Who is disabled in a new epoch is settled only at the end of its first block.
        ensure!(
            opens_epoch || !DISABLED.or_default(state)?.contains(&index),
            "authority {index} is disabled"
        );
    }

    LAST_SLOT.put(state, &slot);
    if opens_epoch {
        EPOCH.put(state, &epoch);
        let randomness = match CONTRIBUTIONS.take(state)?.unwrap_or_default() {
            _ if last_slot.is_none() => epoch.randomness,
            collected => babe::next_randomness(&epoch.randomness, epoch.index.saturating_add(1), &collected),
        };
        // Its authorities are elected at the end of the block.
        NEXT_EPOCH.put(state, &successor(&epoch, &[], randomness));
    }
    let output = match claim.as_ref().zip(author) {
        Some((PreDigest::Primary { vrf, .. } | PreDigest::SecondaryVrf { vrf, .. }, author)) => {
            author.claimed_vrf_output(babe::transcript(&epoch.randomness, slot, epoch.index), vrf.pre_output)
        }
        _ => None,
    };
    if let (Some(PreDigest::Primary { .. }), Some(output)) = (&claim, &output) {
        CONTRIBUTIONS.push(state, &babe::randomness_contribution(output))?;
    }
    Ok(Position { moments, story: output.as_ref().map(babe::story), opens: opens_epoch.then_some(epoch) })
}

/// Tells nodes the authorities and randomness of the next epoch; under Aura, the authorities of the one that begins.
pub(crate) fn announce_next_epoch(state: &mut dyn State, block: &mut Context, seats: &[Seat]) -> Result<()> {
    let next = Epoch { authorities: authorities(seats), ..NEXT_EPOCH.load(state)? };
    NEXT_EPOCH.put(state, &next);
    block.digest.extend(match AUTHORING.load(state)? {
        Authoring::Babe => Some(
            ConsensusLog::NextEpoch { authorities: next.authorities, randomness: next.randomness }.to_item(),
        ),
        Authoring::Aura => {
            let sitting = EPOCH.load(state)?.authorities.into_iter().map(|(key, _)| key);
            Some(aura::ConsensusLog::AuthoritiesChange(sitting.collect()).to_item())
        }
        _ => None,
    });
    Ok(())
}

fn successor(epoch: &Epoch, seats: &[Seat], randomness: Randomness) -> Epoch {
    Epoch {
        index: epoch.index.saturating_add(1),
        start_slot: epoch.end_slot(),
        authorities: authorities(seats),
        randomness,
        ..*epoch
    }
}

/// The block's slot, and its claim under BABE.
fn read_claim(
    pre_digests: &[DigestItem],
    authoring: Authoring,
    duration_ms: u64,
) -> Result<(Slot, Option<PreDigest>)> {
    ensure!(
        pre_digests.iter().all(|item| matches!(item, DigestItem::PreRuntime(..))),
        "an author can add only pre-runtime digests"
    );
    ensure!(
        pre_digests.encoded_size() <= MAX_PRE_DIGEST_BYTES,
        "the pre-runtime digests take over {MAX_PRE_DIGEST_BYTES} bytes"
    );
    let header = Header { digest: pre_digests.to_vec(), ..Header::default() };
    let slot = match authoring {
        Authoring::Aura => header.sole_pre_runtime(aura::ENGINE),
        Authoring::Pow => header
            .sole_pre_runtime(pow::ENGINE)
            .map(|time| Slot::at(time, Duration::from_millis(duration_ms))),
        _ => {
            return PreDigest::of(&header)
                .map(|claim| (claim.slot(), Some(claim)))
                .map_err(|error| rejected!("{error}"));
        }
    };
    Ok((
        slot.ok_or_else(|| {
            rejected!("the header does not have exactly one well-formed {authoring} pre-digest")
        })?,
        None,
    ))
}

fn moments(slot: Slot, duration_ms: u64) -> Result<RangeInclusive<Timestamp>> {
    let first = slot.0.checked_mul(duration_ms);
    let last = first.and_then(|first| first.checked_add(duration_ms.saturating_sub(1)));
    let (first, last) = first.zip(last).ok_or_else(|| rejected!("no timestamp lies in slot {slot}"))?;
    Ok(Timestamp(first)..=Timestamp(last))
}
