//! Filtering and importing the statement sets of a block.

use super::{
    COUNTS, DISPUTES, INCLUDED, OPEN, Subject, Verdict, has_honest_opponent, revert_and_freeze, settlement,
    verdict,
};
use crate::{
    HostConfiguration,
    block::Context,
    reports,
    screening::{Room, ensure, rejected},
    sessions::SESSIONS,
};
use baton_primitives::{
    Bitfield, SessionIndex, byzantine_threshold,
    parachain::{CandidateHash, DisputeState, DisputeStatementSet, DisputeVote},
    runtime::Result,
    state::State,
};
use parity_scale_codec::Encode;
use std::collections::BTreeSet;

/// Holds all votes of the largest validator set, and leaves most of a block to parachains and transactions.
const MAX_DISPUTE_BYTES: usize = 2 * 1024 * 1024;

#[derive(Default)]
pub(crate) struct Provided {
    /// The sets that passed the filters, each with its new votes alone.
    pub(crate) accepted: Vec<DisputeStatementSet>,
    /// The disputes that these sets opened.
    pub(crate) initiated: Vec<(SessionIndex, CandidateHash)>,
}

/// A set that passed the filters, and its dispute without and with it.
struct Checked {
    set: DisputeStatementSet,
    before: Option<DisputeState>,
    after: DisputeState,
}

pub(crate) fn provide(
    state: &mut dyn State,
    block: &mut Context,
    config: &HostConfiguration,
    offered: Vec<DisputeStatementSet>,
) -> Result<Provided> {
    let (mut provided, mut seen, mut room) = (Provided::default(), BTreeSet::new(), Room(MAX_DISPUTE_BYTES));
    let mut last_valid = None;
    for set in offered {
        let (mode, session, candidate) = (block.mode, set.session, set.candidate);
        let (subject, item) = (Subject::new(session, candidate), format_args!("dispute of {candidate:#}"));
        if !mode.keeps(!seen.contains(&subject), item, "the block has two sets of votes on it")? {
            continue;
        }
        let checked = filter(state, block, config, set).and_then(|checked| {
            let bytes = checked.set.encoded_size();
            room.take(bytes).and_then(|()| block.room.take(bytes)).map(|()| checked)
        });
        let Some(checked) = mode.screen(item, checked)? else { continue };
        seen.insert(subject);
        if has_honest_opponent(&checked.after) && !checked.before.as_ref().is_some_and(has_honest_opponent) {
            last_valid = last_valid.into_iter().chain(INCLUDED.get(state, &subject)?).min();
            reports::close(state, &subject)?;
        }
        if checked.before.is_none() {
            provided.initiated.push((session, candidate));
        }
        provided.accepted.push(import(state, block, config, checked)?);
    }
    // A chain freezes once, so of several lost candidates the earliest must decide how far it goes back.
    if let Some(last_valid) = last_valid {
        revert_and_freeze(state, block, last_valid)?;
    }
    for (session, candidate) in &provided.initiated {
        tracing::debug!(%session, %candidate, "a dispute reached the chain");
    }
    Ok(provided)
}

fn side<'a>(dispute: &'a mut DisputeState, vote: &DisputeVote) -> &'a mut Bitfield {
    if vote.statement.is_valid() { &mut dispute.validators_for } else { &mut dispute.validators_against }
}

fn filter(
    state: &dyn State,
    block: &Context,
    config: &HostConfiguration,
    set: DisputeStatementSet,
) -> Result<Checked> {
    let DisputeStatementSet { candidate, session, votes: offered } = set;
    let info =
        SESSIONS.get(state, &session)?.ok_or_else(|| rejected!("session {session} cannot be disputed"))?.info;
    let validators = info.validators.len();
    let before = DISPUTES.get(state, &Subject::new(session, candidate))?;
    let mut after = before.clone().unwrap_or_else(|| DisputeState {
        validators_for: Bitfield::zeros(validators),
        validators_against: Bitfield::zeros(validators),
        start: block.number,
        concluded_at: None,
    });
    if let Some(concluded_at) = after.concluded_at {
        let last_accepted = concluded_at.saturating_add(config.post_conclusion_acceptance_blocks);
        ensure!(block.number <= last_accepted, "it concluded too long ago, in block {concluded_at}");
    }

    let mode = block.mode;
    let (mut fresh, mut claims) = (Vec::new(), Vec::new());
    for vote in offered {
        let item = format_args!("vote of validator {}", vote.validator);
        let claim = vote.claim(candidate, session, &info.validators);
        if mode.keeps(vote.validator.get() < validators, item, "the session has no such validator")?
            && mode.keeps(claim.is_some(), item, "it is about other candidates")?
            && mode.keeps(
                !side(&mut after, &vote).get(vote.validator.get()),
                item,
                "it is on chain already",
            )?
        {
            claims.extend(claim);
            fresh.push(vote);
        }
    }
    // Repeats go only now, so that a forged vote cannot push out the real one.
    let mut votes = Vec::new();
    for (vote, signed) in fresh.into_iter().zip(mode.verify("votes", &claims)?) {
        let item = format_args!("vote of validator {}", vote.validator);
        if mode.keeps(signed, item, "the signature is wrong")?
            && mode.keeps(!side(&mut after, &vote).set(vote.validator.get(), true), item, "it is repeated")?
        {
            votes.push(vote);
        }
    }

    let DisputeState { validators_for, validators_against, .. } = &after;
    ensure!(!votes.is_empty(), "it brings no new vote");
    ensure!(validators_for.count_ones() > 0 && validators_against.count_ones() > 0, "it has only one side");
    let voters =
        (0..validators).filter(|&index| validators_for.get(index) || validators_against.get(index)).count();
    ensure!(
        voters > byzantine_threshold(validators),
        "it is unconfirmed, with {voters} of {validators} voting"
    );
    Ok(Checked { set: DisputeStatementSet { candidate, session, votes }, before, after })
}

fn import(
    state: &mut dyn State,
    block: &Context,
    config: &HostConfiguration,
    Checked { set, before, mut after }: Checked,
) -> Result<DisputeStatementSet> {
    let subject = Subject::new(set.session, set.candidate);
    if before.is_none() {
        OPEN.push(state, &(after.start, subject))?;
    }
    if let Some(outcome) = verdict(&after) {
        if after.concluded_at.is_none() {
            after.concluded_at = Some(block.number);
            OPEN.update(state, |open| open.retain(|(_, other)| *other != subject))?;
        }
        count(state, before.as_ref().and_then(verdict), outcome)?;
    }
    settlement::settle(state, config, subject, before.as_ref(), &after)?;
    DISPUTES.put(state, &subject, &after);
    Ok(set)
}

fn count(state: &mut dyn State, earlier: Option<Verdict>, outcome: Verdict) -> Result<()> {
    COUNTS.update(state, |counts| match (earlier, outcome) {
        (None, Verdict::Valid) => counts.valid += 1,
        (None, _) => counts.invalid += 1,
        (Some(Verdict::Valid), Verdict::Split) => {
            counts.valid -= 1;
            counts.invalid += 1;
        }
        (Some(_), _) => {}
    })
}
