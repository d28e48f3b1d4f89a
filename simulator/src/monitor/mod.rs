//! Watches a run from outside the subsystems, and checks its invariants as it goes.
//!
//! The monitor trusts no subsystem's verdict. It taps what nodes sign and store, reads finalized blocks from their
//! disks, and executes and codes every finalized candidate itself.

mod finality;
mod history;
mod taps;
mod watch;
mod watch_taps;

pub(crate) use history::{BlockRecord, CandidateRecord, History};
pub(crate) use watch::{RATE_SLOTS, Watch};

use crate::{
    Blueprint, ChainFacts,
    edges::{Sighting, Trace, Wiretap},
};
use baton_messages::PeerId;
use baton_primitives::{
    BlockId, BlockNumber, Hash, ParaId, ValidatorIndex,
    parachain::{AvailableData, CandidateHash, Session},
};
use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;
use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
};

/// A run that breaks one invariant usually keeps breaking it.
const MAX_REPORTS_PER_INVARIANT: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Invariant {
    /// Two honest nodes finalized blocks on different forks.
    ConflictingFinality,
    InvalidCandidateFinalized,
    /// Honest validators never held enough of a finalized candidate's data.
    UnrecoverableCandidateFinalized,
    /// An honest validator signed two things for one duty.
    DoubleSignature,
    HonestValidatorSlashed,
    /// An honest node banned another, or accused it of something that leads to a ban.
    HonestNodeBanned,
    QueueOutOfBounds,
    /// A node ended, or restarted a subsystem, with no disk fault to explain it.
    NodeFailed,
    /// After the faults stopped, finality did not advance in time.
    FinalityStalled,
    /// After the faults stopped, a para did not advance in time.
    ParaStalled,
    /// No honest checker executed a finalized candidate, although the draw chose one that was connected. This and
    /// those that follow are checked in runs with an adversary.
    UncheckedCandidateFinalized,
    /// No round's honest precommits, with all faulty voters, make a supermajority for a finalized block.
    UnjustifiedFinality,
    /// An honest node imported, stored or passed on something with a wrong signature, proof or state.
    ForgeryAccepted,
    /// An offence that an honest node could prove was not slashed.
    OffenceUnpunished,
    /// An honest validator cast no vote, or used none of its slots, while the rates were measured.
    ValidatorSilenced,
    ChainSlowed,
    ParaSlowed,
    /// An honest node holds more than the chain explains.
    StorageOutOfBounds,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Violation {
    pub invariant: Invariant,
    /// Counted from the start of the run.
    pub slot: u64,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} in slot {}: {}", self.invariant, self.slot, self.detail)
    }
}

/// Who holds what of a candidate's data.
#[derive(Default)]
struct Holdings {
    data: Option<AvailableData>,
    honest_holder_of_all: bool,
    honest_chunk_holders: BTreeSet<ValidatorIndex>,
}

/// What the monitor knows of a node.
#[derive(Clone, Copy)]
pub(crate) struct Subject {
    pub(crate) peer: PeerId,
    pub(crate) validator: Option<usize>,
    pub(crate) honest: bool,
}

pub(crate) struct Observations {
    trace: Trace,
    chain: ChainFacts,
    blueprint: Arc<dyn Blueprint>,
    pub(crate) subjects: Vec<Subject>,
    pub(crate) violations: Vec<Violation>,
    pub(crate) history: History,
    /// These two are there in a run with an adversary.
    pub(crate) watch: Option<Watch>,
    pub(crate) onlooker: Option<Wiretap>,
    /// What honest nodes have finalized, by height.
    finalized: BTreeMap<BlockNumber, Hash>,
    /// For each para, the last finalized block that included one of its candidates.
    pub(crate) last_included: BTreeMap<ParaId, BlockNumber>,
    pub(crate) slashed: BTreeSet<usize>,
    holdings: BTreeMap<CandidateHash, Holdings>,
    /// For each block, the session of its children.
    sessions: BTreeMap<Hash, Arc<Session>>,
    /// What each validator has signed for each duty.
    signatures: BTreeMap<(usize, baton_store::Duty), Hash>,
}

impl Observations {
    /// Slots since the start of the run, with their fraction.
    pub(crate) fn now(&self) -> f64 {
        self.trace.elapsed().div_duration_f64(self.chain.slot_duration)
    }

    pub(crate) fn violate(&mut self, invariant: Invariant, detail: String) {
        let earlier: Vec<_> = self.violations.iter().filter(|known| known.invariant == invariant).collect();
        if earlier.len() < MAX_REPORTS_PER_INVARIANT && earlier.iter().all(|known| known.detail != detail) {
            tracing::error!(?invariant, "{detail}");
            self.violations.push(Violation { invariant, slot: self.now() as u64, detail });
        }
    }

    /// Makes one of the checks of a run with an adversary.
    pub(crate) fn check(&mut self, check: impl FnOnce(&mut Watch) -> Option<(Invariant, String)>) {
        if let Some((invariant, detail)) = self.watch.as_mut().and_then(check) {
            self.violate(invariant, detail);
        }
    }

    fn show_adversary(&self, sighting: impl FnOnce() -> Sighting) {
        if let Some(onlooker) = &self.onlooker {
            onlooker.tell(sighting());
        }
    }

    /// A validator is honest if every node with its keys is, and there is only one.
    pub(crate) fn is_honest_validator(&self, validator: usize) -> bool {
        let mut holders = self.subjects.iter().filter(|subject| subject.validator == Some(validator));
        holders.next().is_some_and(|holder| holder.honest) && holders.next().is_none()
    }

    /// The highest block that an honest node has finalized.
    pub(crate) fn highest_finalized(&self) -> BlockId {
        self.finalized
            .last_key_value()
            .map_or(BlockId::default(), |(&number, &hash)| BlockId { hash, number })
    }
}

/// Clones share their observations.
#[derive(Clone)]
pub(crate) struct Monitor(Arc<Mutex<Observations>>);

impl Monitor {
    pub(crate) fn new(trace: Trace, blueprint: Arc<dyn Blueprint>) -> Self {
        let chain = blueprint.chain();
        Self(Arc::new(Mutex::new(Observations {
            trace,
            blueprint,
            subjects: Vec::new(),
            violations: Vec::new(),
            history: History::default(),
            watch: None,
            onlooker: None,
            finalized: BTreeMap::from([(0, chain.genesis)]),
            last_included: BTreeMap::new(),
            slashed: BTreeSet::new(),
            holdings: BTreeMap::new(),
            sessions: BTreeMap::new(),
            signatures: BTreeMap::new(),
            chain,
        })))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Observations> {
        self.0.lock()
    }
}
