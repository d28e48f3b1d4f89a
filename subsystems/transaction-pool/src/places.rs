//! Which offence reports are kept, when there are too many.
//!
//! An offender pays once for a session or voter set, so it can make further proofs for that one, or for one that has
//! expired, at no cost. Hence proofs compete first with those that would be paid for together with them.

use baton_primitives::{Hash, Slot, runtime::Offence};
use parity_scale_codec::Encode;
use std::{cmp::Reverse, collections::BTreeMap, num::NonZeroU64};

const PLACES: usize = 1024;
const PLACES_PER_OFFENDER: usize = 64;
const PLACES_PER_PERIOD: usize = 4;
/// The chain takes no block that is earlier than this.
const MAX_SLOTS_EARLY: u64 = 8;

/// The least are the first to go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Recency {
    FarSlot,
    Slot(Slot),
    VoterSet(u64),
    /// Seen as it happened.
    Present,
}

/// What decides a report's place.
pub(crate) struct Applicant {
    id: Hash,
    offender: Vec<u8>,
    /// A voter set, or a stretch of slots as long as an epoch.
    period: u64,
    recency: Recency,
}

impl Applicant {
    pub(crate) fn new(id: Hash, offence: &Offence, now: Slot, epoch_slots: NonZeroU64) -> Self {
        let (offender, period, recency) = match offence {
            Offence::Babe(proof) => {
                let is_due = proof.slot.0 <= now.0.saturating_add(MAX_SLOTS_EARLY);
                let recency = if is_due { Recency::Slot(proof.slot) } else { Recency::FarSlot };
                (("author", proof.offender).encode(), proof.slot.0 / epoch_slots, recency)
            }
            Offence::Grandpa(proof) => {
                (("voter", proof.offender).encode(), proof.set.0, Recency::VoterSet(proof.set.0))
            }
            Offence::Backing(proof) => {
                ((proof.context.session, proof.validator).encode(), 0, Recency::Present)
            }
            _ => (Vec::new(), 0, Recency::Present),
        };
        Self { id, offender, period, recency }
    }
}

/// The report that must go, if there is no room for the new one. The new one loses ties.
pub(crate) fn loser(
    held: &[Applicant],
    new: &Applicant,
    has_stored_block: impl Fn(Hash) -> bool,
) -> Option<Hash> {
    let all = || held.iter().chain([new]);
    let own = || all().filter(|it| it.offender == new.offender);
    let rivals = || own().filter(|it| it.period == new.period);
    let by_recency = |it: &&Applicant| (it.recency, it.id != new.id);
    let loser = if rivals().count() > PLACES_PER_PERIOD {
        // A period overlaps two sessions at most, so its earliest and its latest proof stand for all others.
        let due = || rivals().filter(|it| it.recency != Recency::FarSlot);
        let ends = [due().min_by_key(|it| (it.recency, it.id == new.id)), due().max_by_key(by_recency)];
        // A Wasm runtime makes its report at a block of the offence's session, which only a stored one names for sure.
        rivals()
            .filter(|it| !ends.iter().flatten().any(|end| end.id == it.id))
            .min_by_key(|it| (has_stored_block(it.id), by_recency(it)))
    } else if own().count() > PLACES_PER_OFFENDER {
        own().min_by_key(by_recency)
    } else if held.len() >= PLACES {
        let mut counts = BTreeMap::<_, usize>::new();
        all().for_each(|it| *counts.entry(&it.offender).or_default() += 1);
        all().min_by_key(|it| (Reverse(counts[&it.offender]), by_recency(it)))
    } else {
        None
    };
    loser.map(|it| it.id)
}

#[cfg(test)]
mod tests {
    use super::*;

    const EPOCH_SLOTS: u64 = 100;

    /// The offenders and slots that keep a place.
    fn kept(proofs: impl IntoIterator<Item = (u32, u64)>) -> Vec<(u32, u64)> {
        let (mut held, mut names) = (Vec::new(), BTreeMap::new());
        for (nth, (offender, slot)) in proofs.into_iter().enumerate() {
            let id = Hash::of_encoded(&(nth as u64));
            let (period, recency) = (slot / EPOCH_SLOTS, Recency::Slot(Slot(slot)));
            let new = Applicant { id, offender: offender.encode(), period, recency };
            let loser = loser(&held, &new, |_| false);
            names.insert(id, (offender, slot));
            held.push(new);
            held.retain(|it| Some(it.id) != loser);
        }
        held.iter().map(|it| names[&it.id]).collect()
    }

    #[test]
    fn proofs_for_other_sessions_leave_a_place_for_each_session() {
        // Sessions begin at slots 50, 150 and 250.
        let decoys = || (150..300).chain(0..50).map(|slot| (1, slot));
        let kept = kept(decoys().chain([(1, 120)]).chain(decoys()));
        assert!(kept.contains(&(1, 120)) && kept.len() == 3 * PLACES_PER_PERIOD);
    }

    #[test]
    fn an_offender_keeps_its_latest_periods() {
        let kept = kept((0..1000).map(|period| (1, period * EPOCH_SLOTS)));
        assert_eq!((kept.len(), kept[0].1), (PLACES_PER_OFFENDER, 936 * EPOCH_SLOTS));
    }

    #[test]
    fn offenders_that_fill_all_places_leave_one_for_another() {
        let decoys = || (1..=300).flat_map(|offender| [(offender, 500); 4]);
        let kept = kept(decoys().chain([(0, 1)]).chain(decoys()));
        assert!(kept.contains(&(0, 1)) && kept.len() == PLACES);
    }
}
