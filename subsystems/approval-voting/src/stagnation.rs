//! The way out when a candidate is neither approved nor disputed.
//!
//! The count may be short on our node alone, since an attacker can show a twin or a report to us and to nobody else.
//! So a candidate that has the needed approvals and is *overdue* is approved once we have executed it ourselves.
//!
//! Otherwise its block leaves fork choice, and comes back if the candidate is approved after all. That alone would not
//! do: on the other fork the candidate still waits on its core, and would be included again. So we also stop declaring
//! it available, and it times out. If our own attempt to execute it gave no verdict, its backers' next candidates are
//! treated likewise for a while, or until that attempt or a later one acquits them.
//!
//! The chain also goes around a candidate, approved or not, whose dispute does not end.

use crate::{
    candidate::Candidate,
    inclusion::Inclusion,
    ledger::{Ledger, Place},
    tranches::{Assessment, Quorum, Timetable},
};
use baton_messages::RelayBlock;
use baton_primitives::{
    BlockNumber, Hash, Timestamp, ValidatorIndex, crypto::sr25519::Public, parachain::CandidateHash,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

/// Polkadot's two minutes.
const PATIENCE_SLOTS: u32 = 20;
/// Where checkers get more time than usual, several waves of cover must still fit.
const PATIENCE_NO_SHOWS: u32 = 6;
/// Backers are shunned for this many times the stall that they caused.
const SHUNNED_STALLS: u32 = 10;
/// The backers of a candidate are remembered until this many later blocks are final.
const BACKERS_KEPT_BLOCKS: BlockNumber = 16;

#[derive(Default)]
pub(crate) struct Stagnation {
    pub(crate) places: BTreeSet<Place>,
    /// Those that have stagnated, and are approved on no fork.
    pub(crate) candidates: BTreeSet<CandidateHash>,
    /// Those whose disputes do not end.
    pub(crate) deadlocked: Vec<CandidateHash>,
    backers: BTreeMap<CandidateHash, (BlockNumber, Vec<ValidatorIndex>)>,
    /// Until when the backers of each candidate are shunned. By key, since sessions reseat them.
    suspects: BTreeMap<CandidateHash, (Timestamp, Vec<Public>)>,
}

/// What is kept out of the chain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Avoided {
    pub(crate) blocks: Vec<Hash>,
    pub(crate) candidates: Vec<CandidateHash>,
    pub(crate) backers: Vec<Public>,
}

fn patience(times: &Timetable) -> Duration {
    (times.slot_duration * PATIENCE_SLOTS).max(times.no_show.saturating_mul(PATIENCE_NO_SHOWS))
}

/// Whether an inclusion has the needed approvals or those of the last resort, and half of our patience is gone. If only
/// the time is lacking, `result` is reviewed then.
pub(crate) fn is_overdue(
    inclusion: &Inclusion,
    quorum: &Quorum,
    result: &mut Assessment,
    now: Timestamp,
) -> bool {
    let approvals = inclusion.approvals();
    (approvals >= quorum.needed_approvals.min(quorum.non_backers) || quorum.allows_last_resort(approvals))
        && result.has_come(inclusion.waits_since + patience(&inclusion.times) / 2, now)
}

impl Stagnation {
    pub(crate) fn note_backers(&mut self, block: &RelayBlock) {
        for (receipt, votes) in &block.context.votes.backing {
            let backers = votes.iter().map(|(validator, _)| *validator).collect();
            self.backers.insert(receipt.hash(), (block.id.number, backers));
        }
    }

    pub(crate) fn prune(&mut self, finalized: BlockNumber) {
        self.backers.retain(|_, (number, _)| number.saturating_add(BACKERS_KEPT_BLOCKS) >= finalized);
    }

    /// Looks at an unapproved inclusion. If it may stagnate later, `result` is reviewed then.
    pub(crate) fn watch(
        &mut self,
        place: Place,
        inclusion: &Inclusion,
        candidate: &Candidate,
        result: &mut Assessment,
        now: Timestamp,
    ) {
        let patience = patience(&inclusion.times);
        let is_known = self.candidates.contains(&inclusion.candidate);
        if !is_known && !result.has_come(inclusion.unapproved_since + patience, now) {
            return;
        }
        self.places.insert(place);
        if !candidate.was_approved
            && self.candidates.insert(inclusion.candidate)
            && candidate.defies_checking()
        {
            let backers = self.backers.get(&inclusion.candidate).map(|(_, backers)| backers.as_slice());
            let backers = backers.unwrap_or(candidate.session.group(candidate.group));
            let keys =
                backers.iter().filter_map(|backer| candidate.session.info.validators.get(backer.get()));
            let until = now + patience.saturating_mul(SHUNNED_STALLS);
            self.suspects.insert(inclusion.candidate, (until, keys.copied().collect()));
        }
    }

    /// The candidate does not defy checking after all. Our check may only just have begun when it stagnated.
    pub(crate) fn acquit_backers(&mut self, candidate: CandidateHash) {
        self.suspects.remove(&candidate);
    }
}

impl Ledger {
    pub(crate) fn avoided(&mut self, now: Timestamp) -> Avoided {
        let Stagnation { places, candidates, deadlocked, suspects, .. } = &mut self.stagnation;
        suspects.retain(|_, (until, _)| now < *until);
        let backers: BTreeSet<_> = suspects.values().flat_map(|(_, backers)| backers).copied().collect();
        let is_forced = |block: &Hash| self.votable.forced.contains(block);
        let disputed = deadlocked.iter().filter_map(|it| self.candidates.get(it)).flat_map(|it| &it.places);
        let blocks: BTreeSet<_> =
            places.iter().chain(disputed).map(|(block, _)| *block).filter(|it| !is_forced(it)).collect();
        // Descendants leave fork choice anyway.
        let is_first = |hash: &Hash| self.blocks.get(hash).is_some_and(|it| !blocks.contains(&it.parent));
        let is_stuck = |hash: &CandidateHash| {
            self.candidates.get(hash).is_some_and(|it| !it.places.iter().any(|(block, _)| is_forced(block)))
        };
        Avoided {
            blocks: blocks.iter().copied().filter(is_first).collect(),
            candidates: candidates.iter().chain(&*deadlocked).copied().filter(is_stuck).collect(),
            backers: backers.into_iter().collect(),
        }
    }
}
