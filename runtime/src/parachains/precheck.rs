//! New validation code waits until a supermajority of the validators has compiled it.
//!
//! The thresholds are Polkadot's. Over f votes against reject the code, votes start anew with each session, and code
//! that is undecided at the second session change is rejected.

use super::registry;
use crate::{
    Rules,
    screening::{ensure, rejected},
    sessions,
    storage::{Map, Value},
};
use baton_primitives::{
    ParaId, ValidatorIndex, byzantine_threshold,
    crypto::sr25519::Signature,
    parachain::{CodeHash, PvfCheckStatement},
    runtime::Result,
    state::State,
    supermajority,
};
use parity_scale_codec::{Decode, Encode};
use std::collections::{BTreeMap, BTreeSet};

const LIFETIME_SESSIONS: u32 = 2;
const MAX_LISTED_REJECTIONS: usize = 64;

const WAITING: Value<BTreeMap<(ParaId, Cause), CodeHash>> = Value::new("precheck/waiting");
const BALLOTS: Map<CodeHash, Ballot> = Map::new("precheck/ballots/");
/// For as long as the code is stored, it needs no second vote.
pub(super) const ACCEPTED: Map<CodeHash, ()> = Map::new("precheck/accepted/");
/// The latest, oldest first.
pub(crate) const REJECTED: Value<Vec<CodeHash>> = Value::new("precheck/rejected");

/// Why a para wants the code.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(super) enum Cause {
    /// Governance replaces its code.
    Upgrade,
    /// An included candidate replaces its code.
    OwnUpgrade,
    /// Last, since a rejection removes the para.
    Registration,
}

#[derive(Default, Encode, Decode)]
struct Ballot {
    /// Whether each voter of this session accepts.
    votes: BTreeMap<ValidatorIndex, bool>,
    session_changes: u32,
}

/// Puts code to the vote, in place of any that waits for the same cause. It must have been retained for this.
pub(super) fn propose(state: &mut dyn State, para: ParaId, cause: Cause, code: CodeHash) -> Result<()> {
    withdraw(state, para, cause)?;
    if !Rules::load(state)?.prechecks_code() || ACCEPTED.contains(state, &code)? {
        return enact(state, para, cause, code);
    }
    BALLOTS.update(state, &code, |_| {})?;
    WAITING.update(state, |waiting| _ = waiting.insert((para, cause), code))
}

/// Takes back an upgrade that waits, if there is one.
fn withdraw(state: &mut dyn State, para: ParaId, cause: Cause) -> Result<()> {
    let mut waiting = WAITING.or_default(state)?;
    let Some(code) = waiting.remove(&(para, cause)) else { return Ok(()) };
    if !waiting.values().any(|other| *other == code) {
        BALLOTS.remove(state, &code);
    }
    WAITING.put(state, &waiting);
    registry::release(state, code)
}

fn enact(state: &mut dyn State, para: ParaId, cause: Cause, code: CodeHash) -> Result<()> {
    match cause {
        Cause::Upgrade => registry::upgrade_with_next_session(state, para, code),
        Cause::OwnUpgrade => registry::upgrade_now(state, para, code),
        Cause::Registration => Ok(()),
    }
}

pub(crate) fn pending(state: &dyn State) -> Result<Vec<CodeHash>> {
    let codes: BTreeSet<_> = WAITING.or_default(state)?.into_values().collect();
    Ok(codes.into_iter().collect())
}

fn waiting_for(state: &dyn State, cause: Cause) -> Result<BTreeSet<ParaId>> {
    let waiting = WAITING.or_default(state)?.into_keys();
    Ok(waiting.filter(|(_, other)| *other == cause).map(|(para, _)| para).collect())
}

/// The paras whose first code is not accepted yet.
pub(super) fn unadmitted(state: &dyn State) -> Result<BTreeSet<ParaId>> {
    waiting_for(state, Cause::Registration)
}

/// The paras that wait for the vote on an upgrade of their own. They get no block meanwhile: nothing could tell them
/// at which one the code changes.
pub(crate) fn paused(state: &dyn State) -> Result<BTreeSet<ParaId>> {
    waiting_for(state, Cause::OwnUpgrade)
}

/// Verifies and counts a vote, and returns what identifies it.
pub(crate) fn vote(
    state: &mut dyn State,
    statement: &PvfCheckStatement,
    signature: &Signature,
) -> Result<Vec<u8>> {
    let PvfCheckStatement { accept, code, session: index, validator } = *statement;
    let mut ballot =
        BALLOTS.get(state, &code)?.ok_or_else(|| rejected!("code {code:#} waits for no vote"))?;
    let session = sessions::current(state)?;
    ensure!(index == session.index, "the vote is for session {index}, and this is {}", session.index);
    let key = session.info.validators.get(validator.get());
    let key = key.ok_or_else(|| rejected!("the session has no validator {validator}"))?;
    ensure!(ballot.votes.insert(validator, accept).is_none(), "validator {validator} has voted already");
    ensure!(key.verify(&statement.payload(), signature), "the vote's signature is wrong");

    let validators = session.validator_count();
    let needed = if accept { supermajority(validators) } else { byzantine_threshold(validators) + 1 };
    if ballot.votes.values().filter(|vote| **vote == accept).count() >= needed {
        decide(state, code, accept)?;
    } else {
        BALLOTS.put(state, &code, &ballot);
    }
    Ok((b"code-vote", index, validator, code).encode())
}

fn decide(state: &mut dyn State, code: CodeHash, is_accepted: bool) -> Result<()> {
    BALLOTS.remove(state, &code);
    if is_accepted {
        ACCEPTED.put(state, &code, &());
    } else {
        REJECTED.update(state, |rejected| {
            rejected.push(code);
            rejected.drain(..rejected.len().saturating_sub(MAX_LISTED_REJECTIONS));
        })?;
    }
    let (decided, waiting): (BTreeMap<_, _>, _) =
        WAITING.or_default(state)?.into_iter().partition(|(_, other)| *other == code);
    WAITING.put(state, &waiting);
    for (para, cause) in decided.into_keys() {
        match cause {
            _ if is_accepted => enact(state, para, cause, code)?,
            Cause::Upgrade | Cause::OwnUpgrade => registry::release(state, code)?,
            Cause::Registration => {
                withdraw(state, para, Cause::Upgrade)?;
                registry::remove(state, para)?;
            }
        }
    }
    Ok(())
}

/// Validator indices lose their meaning, so the votes start anew.
pub(crate) fn end_session(state: &mut dyn State) -> Result<()> {
    for code in pending(state)? {
        // A rejected registration takes its para's upgrade with it.
        let Some(ballot) = BALLOTS.get(state, &code)? else { continue };
        let session_changes = ballot.session_changes + 1;
        if session_changes < LIFETIME_SESSIONS {
            BALLOTS.put(state, &code, &Ballot { session_changes, ..Ballot::default() });
        } else {
            decide(state, code, false)?;
        }
    }
    Ok(())
}
