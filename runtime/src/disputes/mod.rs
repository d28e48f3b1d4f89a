//! Disputes: votes on a candidate's validity, carried to every fork so that the losers pay on all of them.
//!
//! A dispute is local if this chain included the candidate, and remote otherwise. Both are counted, rewarded and
//! slashed alike. Once f + 1 validators are against a local candidate, at least one honest validator is, and the
//! block tells nodes to abandon the chain from where the candidate was included. In case that part is final
//! already, parachains also freeze until governance steps in.

mod import;
mod settlement;

pub(crate) use import::provide;

use crate::{
    Rules,
    block::Context,
    configuration,
    query::DisputeCounts,
    reports,
    screening::ensure,
    storage::{Map, Value},
};
use baton_primitives::{
    BlockNumber, SessionIndex, ValidatorIndex, byzantine_threshold,
    parachain::{CandidateHash, ConsensusLog, DisputeState},
    runtime::Result,
    state::State,
    supermajority,
};
use parity_scale_codec::{Decode, Encode};

pub(crate) const LAST_PRUNED_SESSION: Value<SessionIndex> = Value::new("disputes/last-pruned-session");
const DISPUTES: Map<Subject, DisputeState> = Map::new("disputes/disputes/");
/// For each candidate that this chain included, the block to go back to.
pub(crate) const INCLUDED: Map<Subject, BlockNumber> = Map::new("disputes/included/");
/// The last valid block of a frozen chain.
pub(crate) const FROZEN: Value<BlockNumber> = Value::new("disputes/frozen");
/// The disputes that have not concluded, each with its first block.
const OPEN: Value<Vec<(BlockNumber, Subject)>> = Value::new("disputes/open");
pub(crate) const COUNTS: Value<DisputeCounts> = Value::new("disputes/counts");

/// A candidate in its session.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) struct Subject {
    /// Big-endian, so that the state holds the oldest sessions first.
    session: [u8; 4],
    pub(crate) candidate: CandidateHash,
}

impl Subject {
    pub(crate) fn new(session: SessionIndex, candidate: CandidateHash) -> Self {
        Self { session: session.0.to_be_bytes(), candidate }
    }

    pub(crate) fn session(&self) -> SessionIndex {
        SessionIndex(u32::from_be_bytes(self.session))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Valid,
    Invalid,
    /// Over a third on each side. The candidate counts as invalid, but neither side is known to be wrong.
    Split,
}

fn verdict(dispute: &DisputeState) -> Option<Verdict> {
    let validators = dispute.validators_for.len();
    let (valid, invalid) = (dispute.validators_for.count_ones(), dispute.validators_against.count_ones());
    if 3 * valid.min(invalid) > validators {
        Some(Verdict::Split)
    } else if invalid >= supermajority(validators) {
        Some(Verdict::Invalid)
    } else {
        (valid >= supermajority(validators)).then_some(Verdict::Valid)
    }
}

/// Whether an honest validator must be among those against. Every conclusion against a candidate implies it.
fn has_honest_opponent(dispute: &DisputeState) -> bool {
    dispute.validators_against.count_ones() > byzantine_threshold(dispute.validators_against.len())
}

/// What this chain's disputes say of a candidate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Undisputed,
    Open,
    TimedOut,
    Cleared,
    /// At least f + 1 validators are against it.
    Condemned,
}

pub(crate) fn standing(state: &dyn State, subject: &Subject) -> Result<Standing> {
    Ok(match DISPUTES.get(state, subject)? {
        None => Standing::Undisputed,
        Some(dispute) if has_honest_opponent(&dispute) => Standing::Condemned,
        Some(dispute) if verdict(&dispute) == Some(Verdict::Valid) => Standing::Cleared,
        Some(dispute) if dispute.concluded_at.is_some() => Standing::TimedOut,
        Some(_) => Standing::Open,
    })
}

pub(crate) fn opponents(state: &dyn State, subject: &Subject) -> Result<Vec<ValidatorIndex>> {
    let dispute = DISPUTES.get(state, subject)?;
    Ok(dispute.iter().flat_map(|dispute| dispute.validators_against.ones()).map(ValidatorIndex::at).collect())
}

pub(crate) fn all(state: &dyn State) -> Result<Vec<(SessionIndex, CandidateHash, DisputeState)>> {
    let entry =
        |subject: Subject| Ok((subject.session(), subject.candidate, DISPUTES.load(state, &subject)?));
    DISPUTES.keys_while(state, |_| true)?.into_iter().map(entry).collect()
}

/// What its dispute means for a candidate that is not included yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Passage {
    Free,
    /// It cannot be backed or included, since the block that included it would be reverted.
    Barred,
    /// It also loses its core.
    Evicted,
}

pub(crate) fn passage(state: &dyn State, session: SessionIndex, candidate: CandidateHash) -> Result<Passage> {
    let Some(dispute) = DISPUTES.get(state, &Subject::new(session, candidate))? else {
        return Ok(Passage::Free);
    };
    Ok(match verdict(&dispute) {
        Some(Verdict::Valid) => Passage::Free,
        Some(Verdict::Invalid | Verdict::Split) => Passage::Evicted,
        None if Rules::load(state)?.evicts_on_any_dispute() => Passage::Evicted,
        None if has_honest_opponent(&dispute) => Passage::Barred,
        None => Passage::Free,
    })
}

pub(crate) fn note_included(
    state: &mut dyn State,
    block: &mut Context,
    session: SessionIndex,
    candidate: CandidateHash,
) -> Result<()> {
    let (subject, last_valid) = (Subject::new(session, candidate), block.number - 1);
    INCLUDED.put(state, &subject, &last_valid);
    reports::note_included(state, subject, block.number)?;
    if DISPUTES.get(state, &subject)?.is_some_and(|dispute| has_honest_opponent(&dispute)) {
        revert_and_freeze(state, block, last_valid)?;
    }
    Ok(())
}

pub(crate) fn is_frozen(state: &dyn State) -> Result<bool> {
    Ok(FROZEN.get(state)?.is_some())
}

fn revert_and_freeze(state: &mut dyn State, block: &mut Context, last_valid: BlockNumber) -> Result<()> {
    if !is_frozen(state)? {
        FROZEN.put(state, &last_valid);
        block.digest.push(ConsensusLog::Revert(last_valid + 1).to_item());
    }
    Ok(())
}

pub(crate) fn unfreeze(state: &mut dyn State) -> Result<()> {
    ensure!(FROZEN.take(state)?.is_some(), "parachains are not frozen");
    Ok(())
}

/// Closes the disputes that have been open for too long. Nobody is slashed, since nothing was proved.
pub(crate) fn time_out(state: &mut dyn State, now: BlockNumber) -> Result<()> {
    let Some(open) = OPEN.take(state)? else { return Ok(()) };
    let period = configuration::ACTIVE.load(state)?.dispute_time_out_blocks;
    let (expired, open): (Vec<_>, Vec<_>) = open.into_iter().partition(|(start, _)| now - start >= period);
    if !open.is_empty() {
        OPEN.put(state, &open);
    }
    for (_, subject) in expired {
        let dispute = DisputeState { concluded_at: Some(now), ..DISPUTES.load(state, &subject)? };
        DISPUTES.put(state, &subject, &dispute);
    }
    Ok(())
}

/// Forgets what is over `period` full sessions older than `session`, which is beginning.
pub(crate) fn prune(state: &mut dyn State, session: SessionIndex, period: u32) -> Result<()> {
    if session.0 <= period + 1 {
        return Ok(());
    }
    let target = SessionIndex(session.0 - period - 1);
    if LAST_PRUNED_SESSION.get(state)?.is_some() {
        // From the oldest entry on: the first target only sets the mark, which would strand session 0.
        let is_due = |subject: &Subject| subject.session() <= target;
        for subject in DISPUTES.keys_while(state, is_due)? {
            DISPUTES.remove(state, &subject);
        }
        for subject in settlement::PURSES.keys_while(state, is_due)? {
            settlement::PURSES.remove(state, &subject);
        }
        for subject in INCLUDED.keys_while(state, is_due)? {
            INCLUDED.remove(state, &subject);
        }
        OPEN.update(state, |open| open.retain(|(_, subject)| !is_due(subject)))?;
    }
    LAST_PRUNED_SESSION.put(state, &target);
    Ok(())
}
