//! Balances and nonces.

use crate::{
    AccountId,
    screening::{ensure, rejected},
    storage::Map,
};
use baton_primitives::{SessionIndex, runtime::Result, state::State};
use parity_scale_codec::{Decode, Encode};
use serde::{Deserialize, Serialize};

/// An amount, in the smallest unit.
pub type Balance = u64;
/// How many calls an account has made.
pub type Nonce = u32;

/// Accounts are never removed, so a nonce is never used twice.
pub(crate) const ACCOUNTS: Map<AccountId, Account> = Map::new("accounts/");

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Account {
    /// What the account can spend.
    pub balance: Balance,
    /// Its stake in elections.
    pub bonded: Balance,
    /// Former stake, which can still be slashed.
    pub unbonding: Balance,
    /// The session from which `unbonding` can be withdrawn.
    pub withdrawable_from: SessionIndex,
    /// The nonce of its next call.
    pub nonce: Nonce,
}

impl Account {
    pub(crate) fn debit(&mut self, amount: Balance, purpose: &str) -> Result<()> {
        ensure!(
            amount <= self.balance,
            "the balance of {} is too low for {purpose} of {amount}",
            self.balance
        );
        self.balance -= amount;
        Ok(())
    }
}

pub(crate) fn add(held: Balance, amount: Balance) -> Result<Balance> {
    held.checked_add(amount).ok_or_else(|| rejected!("adding {amount} to {held} overflows a balance"))
}

pub(crate) fn transfer(
    state: &mut dyn State,
    from: &AccountId,
    to: &AccountId,
    amount: Balance,
) -> Result<()> {
    ensure!(amount > 0, "the amount is zero");
    let mut sender = ACCOUNTS.or_default(state, from)?;
    sender.debit(amount, "a transfer")?;
    ACCOUNTS.put(state, from, &sender);
    let mut recipient = ACCOUNTS.or_default(state, to)?;
    recipient.balance = add(recipient.balance, amount)?;
    ACCOUNTS.put(state, to, &recipient);
    Ok(())
}

/// Pays funds that come from no account.
pub(crate) fn reward(state: &mut dyn State, to: &AccountId, amount: Balance) -> Result<()> {
    ACCOUNTS.update(state, to, |account| account.balance = account.balance.saturating_add(amount))
}
