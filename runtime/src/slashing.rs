//! What an offender pays: part of its stake, its candidacy, and its voice while it still sits.

use crate::{
    AccountId, Balance, HostConfiguration,
    accounts::ACCOUNTS,
    configuration::{self, MILLION},
    sessions::{self, Seat},
    staking,
    storage::{Map, Value},
};
use baton_primitives::{SessionIndex, ValidatorIndex, byzantine_threshold, runtime::Result, state::State};
use parity_scale_codec::{Decode, Encode};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

const MAX_LISTED_SLASHES: usize = 4096;
/// An honest validator on a failing machine can lose dispute after dispute, so a session's cost has a ceiling.
const MAX_REPEATS: u32 = 4;

/// The latest slashes, oldest first.
pub(crate) const SLASHES: Value<Vec<Slash>> = Value::new("slashing/slashes");
const PUNISHED: Map<Charge, ()> = Map::new("slashing/punished/");
const REPEATS: Map<Charge, u32> = Map::new("slashing/repeats/");
/// In the order of their punishment. One is listed until an election has passed it over and it has no seat left.
const OFFENDERS: Value<Vec<AccountId>> = Value::new("slashing/offenders");
/// The first f offenders that sit in the current session, in ascending order.
pub(crate) const DISABLED: Value<Vec<ValidatorIndex>> = Value::new("slashing/disabled");

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OffenceKind {
    /// Two blocks in one slot.
    BabeEquivocation,
    /// Two votes in one step of a round.
    GrandpaEquivocation,
    /// Two candidates seconded on one relay parent.
    DoubleSeconding,
    /// Vouched for a candidate that a dispute found invalid.
    ForInvalid,
    /// Voted against a candidate that a dispute found valid.
    AgainstValid,
    /// Reported a candidate that further checkers found nothing wrong with.
    FalseReport,
}

impl OffenceKind {
    fn per_million(self, config: &HostConfiguration) -> u32 {
        match self {
            Self::BabeEquivocation | Self::GrandpaEquivocation | Self::DoubleSeconding => {
                config.slash_equivocation_per_million
            }
            Self::ForInvalid => config.slash_for_invalid_per_million,
            Self::AgainstValid => config.slash_against_valid_per_million,
            Self::FalseReport => MILLION,
        }
    }
}

/// A punishment that was carried out.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Slash {
    pub account: AccountId,
    pub offence: OffenceKind,
    /// The session of the offence.
    pub session: SessionIndex,
    pub amount: Balance,
}

/// What is punished together: all of one validator's offences of one kind in one session.
#[derive(Clone, Copy, Encode)]
pub(crate) struct Charge {
    pub(crate) session: SessionIndex,
    pub(crate) account: AccountId,
    pub(crate) offence: OffenceKind,
}

pub(crate) fn is_punished(state: &dyn State, charge: &Charge) -> Result<bool> {
    PUNISHED.contains(state, charge)
}

/// Slashes, chills and disables, unless the charge has been punished before. Returns the amount.
pub(crate) fn punish(state: &mut dyn State, charge: Charge) -> Result<Balance> {
    if is_punished(state, &charge)? {
        return Ok(0);
    }
    PUNISHED.put(state, &charge, &());
    let amount = slash(state, charge)?;

    let account = charge.account;
    staking::chill(state, &account)?;
    let mut offenders = OFFENDERS.or_default(state)?;
    if !offenders.contains(&account) {
        offenders.push(account);
        let seats = sessions::sitting(state)?;
        disable(state, offenders, &seats);
    }
    Ok(amount)
}

/// As [`punish`], for an offence that costs again when it is repeated. The caller names each incident once.
pub(crate) fn punish_each(state: &mut dyn State, charge: Charge) -> Result<Balance> {
    if !is_punished(state, &charge)? {
        return punish(state, charge);
    }
    let repeats = REPEATS.or_default(state, &charge)?;
    if repeats >= MAX_REPEATS {
        return Ok(0);
    }
    REPEATS.put(state, &charge, &(repeats + 1));
    slash(state, charge)
}

/// Takes the share of the stake that the offence costs, and returns it.
pub(crate) fn slash(state: &mut dyn State, charge: Charge) -> Result<Balance> {
    let Charge { session, account, offence } = charge;
    let per_million = offence.per_million(&configuration::ACTIVE.load(state)?);
    let mut amount: Balance = 0;
    ACCOUNTS.update(state, &account, |funds| {
        for stake in [&mut funds.bonded, &mut funds.unbonding] {
            let share = (u128::from(*stake) * u128::from(per_million) / u128::from(MILLION)) as Balance;
            *stake -= share;
            amount = amount.saturating_add(share);
        }
    })?;
    if amount == 0 && offence == OffenceKind::FalseReport {
        // The bond went with an earlier report.
        return Ok(0);
    }
    SLASHES.update(state, |slashes| {
        slashes.push(Slash { account, offence, session, amount });
        slashes.drain(..slashes.len().saturating_sub(MAX_LISTED_SLASHES));
    })?;
    Ok(amount)
}

pub(crate) fn offenders(state: &dyn State) -> Result<BTreeSet<AccountId>> {
    Ok(OFFENDERS.or_default(state)?.into_iter().collect())
}

/// Disables the offenders among a new session's `seats`, and lets go of those that will not sit again.
pub(crate) fn carry_over(state: &mut dyn State, seats: &[Seat], queued: &[Seat]) -> Result<()> {
    let mut offenders = OFFENDERS.or_default(state)?;
    offenders.retain(|offender| seats.iter().chain(queued).any(|seat| seat.account == *offender));
    disable(state, offenders, seats);
    Ok(())
}

fn disable(state: &mut dyn State, offenders: Vec<AccountId>, seats: &[Seat]) {
    let sitting =
        offenders.iter().filter_map(|offender| seats.iter().position(|seat| seat.account == *offender));
    let mut disabled: Vec<_> =
        sitting.take(byzantine_threshold(seats.len())).map(ValidatorIndex::at).collect();
    disabled.sort();
    DISABLED.put(state, &disabled);
    OFFENDERS.put(state, &offenders);
}
