//! Stake, session keys and the election of each session's validators.

use crate::{
    AccountId, Balance, HostConfiguration, KeyProof, SessionKeys,
    accounts::{self, ACCOUNTS},
    configuration, reports,
    screening::{ensure, rejected},
    sessions::{self, Seat},
    storage::{Map, Sink, Value},
};
use baton_primitives::{SessionIndex, runtime::Result, state::State};
use std::{cmp::Reverse, collections::BTreeSet};

pub(crate) const MAX_CANDIDATES: usize = 4096;

/// Who stands for election, in the order of registration. The elected keep that order.
pub(crate) const CANDIDATES: Value<Vec<AccountId>> = Value::new("staking/candidates");
const KEYS: Map<AccountId, SessionKeys> = Map::new("staking/keys/");
/// A key never changes hands, so what it signed in any session is charged to one account.
const KEY_OWNERS: Map<[u8; 32], AccountId> = Map::new("staking/key-owners/");

pub(crate) fn bond(state: &mut dyn State, who: &AccountId, amount: Balance) -> Result<()> {
    ensure!(amount > 0, "the amount is zero");
    let mut account = ACCOUNTS.or_default(state, who)?;
    account.debit(amount, "a bond")?;
    account.bonded = accounts::add(account.bonded, amount)?;
    ACCOUNTS.put(state, who, &account);
    Ok(())
}

pub(crate) fn unbond(state: &mut dyn State, who: &AccountId, amount: Balance) -> Result<()> {
    let config = configuration::ACTIVE.load(state)?;
    let mut account = ACCOUNTS.or_default(state, who)?;
    ensure!(amount > 0, "the amount is zero");
    ensure!(amount <= account.bonded, "only {} is bonded", account.bonded);
    account.bonded -= amount;
    ensure!(
        account.bonded >= config.min_validator_bond || !CANDIDATES.load(state)?.contains(who),
        "a candidate must keep {} bonded; chill first",
        config.min_validator_bond
    );
    account.unbonding = accounts::add(account.unbonding, amount)?;
    // The stake may already have elected the next session, which can be disputed for a full period after it.
    let free_from = sessions::CURRENT.load(state)?.0.saturating_add(config.dispute_period_sessions + 2);
    account.withdrawable_from = account.withdrawable_from.max(SessionIndex(free_from));
    ACCOUNTS.put(state, who, &account);
    Ok(())
}

pub(crate) fn withdraw(state: &mut dyn State, who: &AccountId) -> Result<()> {
    let mut account = ACCOUNTS.or_default(state, who)?;
    ensure!(account.unbonding > 0, "nothing is unbonding");
    ensure!(!reports::has_open(state, who)?, "the funds back a report that is not settled yet");
    let from = account.withdrawable_from;
    ensure!(sessions::CURRENT.load(state)? >= from, "the funds can be slashed until session {from}");
    account.balance = accounts::add(account.balance, std::mem::take(&mut account.unbonding))?;
    ACCOUNTS.put(state, who, &account);
    Ok(())
}

pub(crate) fn set_keys(
    state: &mut dyn State,
    who: &AccountId,
    keys: &SessionKeys,
    proof: &KeyProof,
) -> Result<()> {
    for (role, key) in keys.by_role() {
        let owner = KEY_OWNERS.get(state, &key)?.unwrap_or(*who);
        ensure!(owner == *who, "the {role} key belongs to {owner}");
    }
    if let Some(role) = keys.unproven(proof, who) {
        return Err(rejected!("the proof does not show that the {role} key has signed for {who}"));
    }
    put_keys(state, who, keys);
    Ok(())
}

pub(crate) fn put_keys(sink: &mut (impl Sink + ?Sized), who: &AccountId, keys: &SessionKeys) {
    for (_, key) in keys.by_role() {
        KEY_OWNERS.put(sink, &key, who);
    }
    KEYS.put(sink, who, keys);
}

/// Enters `who` for election. On a full list it takes the place of the smallest stake, if its own is larger.
pub(crate) fn validate(state: &mut dyn State, who: &AccountId) -> Result<()> {
    let least = configuration::ACTIVE.load(state)?.min_validator_bond;
    let bonded = ACCOUNTS.or_default(state, who)?.bonded;
    ensure!(bonded >= least, "a validator needs {least} bonded, and the account has {bonded}");
    ensure!(!reports::has_open(state, who)?, "the bond backs a report that is not settled yet");
    ensure!(KEYS.contains(state, who)?, "the account has no session keys");
    let mut candidates = CANDIDATES.load(state)?;
    ensure!(!candidates.contains(who), "the account already stands for election");
    if candidates.len() >= MAX_CANDIDATES {
        let outbid = stakes(state, &candidates)?.into_iter().min().filter(|(stake, _)| *stake < bonded);
        let (_, weakest) =
            outbid.ok_or_else(|| rejected!("{MAX_CANDIDATES} candidates stand, none with less stake"))?;
        candidates.retain(|candidate| *candidate != weakest);
    }
    candidates.push(*who);
    CANDIDATES.put(state, &candidates);
    Ok(())
}

/// Takes `who` off the list of candidates; false if it was not on it.
pub(crate) fn chill(state: &mut dyn State, who: &AccountId) -> Result<bool> {
    let mut candidates = CANDIDATES.load(state)?;
    let Some(position) = candidates.iter().position(|candidate| candidate == who) else { return Ok(false) };
    candidates.remove(position);
    CANDIDATES.put(state, &candidates);
    Ok(true)
}

fn stakes(state: &dyn State, accounts: &[AccountId]) -> Result<Vec<(Balance, AccountId)>> {
    accounts.iter().map(|who| Ok((ACCOUNTS.or_default(state, who)?.bonded, *who))).collect()
}

/// The `seats` largest stakes, in their given order. A tie goes to the earlier one.
pub(crate) fn winners<T>(candidates: Vec<(Balance, T)>, seats: u32) -> Vec<T> {
    let mut ranked: Vec<_> = candidates.into_iter().enumerate().collect();
    ranked.sort_by_key(|(_, (stake, _))| Reverse(*stake));
    ranked.truncate(seats as usize);
    ranked.sort_by_key(|(position, _)| *position);
    ranked.into_iter().map(|(_, (_, winner))| winner).collect()
}

/// Elects the set that follows `sitting`. Without any candidate the sitting validators stay on, and its offenders
/// too if there is nobody else: an empty set would end the chain.
pub(crate) fn elect(
    state: &dyn State,
    config: &HostConfiguration,
    sitting: &[Seat],
    offenders: &BTreeSet<AccountId>,
) -> Result<Vec<Seat>> {
    let mut eligible = stakes(state, &CANDIDATES.load(state)?)?;
    eligible.retain(|(stake, who)| *stake >= config.min_validator_bond && !offenders.contains(who));
    if eligible.is_empty() {
        let blameless: Vec<_> =
            sitting.iter().filter(|seat| !offenders.contains(&seat.account)).copied().collect();
        return Ok(if blameless.is_empty() { sitting.to_vec() } else { blameless });
    }
    let seat = |account| Ok(Seat { account, keys: KEYS.load(state, &account)? });
    winners(eligible, config.max_validators).into_iter().map(seat).collect()
}
