//! Who pays for a dispute, and who is paid.
//!
//! Rewards come out of the dispute's own slashes, so validators who stage one together always lose by it.

use super::{Subject, Verdict, verdict};
use crate::{
    AccountId, Balance, HostConfiguration, OffenceKind, Rules, accounts,
    sessions::ROSTERS,
    slashing::{self, Charge},
    storage::Map,
};
use baton_primitives::{Bitfield, parachain::DisputeState, runtime::Result, state::State};

/// What a dispute's losers have paid and its winners have not been given.
pub(super) const PURSES: Map<Subject, Balance> = Map::new("disputes/purses/");

/// The votes for and against.
fn sides(dispute: &DisputeState) -> [&Bitfield; 2] {
    [&dispute.validators_for, &dispute.validators_against]
}

/// Settles with the voters whom the step from `before` to `after` concerns: all at the conclusion, and then those who
/// come late.
pub(super) fn settle(
    state: &mut dyn State,
    config: &HostConfiguration,
    subject: Subject,
    before: Option<&DisputeState>,
    after: &DisputeState,
) -> Result<()> {
    let (rules, session) = (Rules::load(state)?, subject.session());
    let seats = ROSTERS.load(state, &session)?;
    let voters_since = |earlier: Option<&DisputeState>| -> [Vec<AccountId>; 2] {
        [0, 1].map(|side| {
            let is_new = |voter: &usize| !earlier.is_some_and(|earlier| sides(earlier)[side].get(*voter));
            let voters = sides(after)[side].ones().filter(is_new);
            voters.filter_map(|voter| seats.get(voter)).map(|seat| seat.account).collect()
        })
    };
    let is_late = before.is_some_and(|before| before.concluded_at.is_some());
    let reward = if is_late { config.late_dispute_reward } else { config.dispute_reward };
    if rules.pays_every_vote() {
        voters_since(before).iter().flatten().try_for_each(|voter| accounts::reward(state, voter, reward))?;
    }

    let [valid, invalid] = voters_since(before.filter(|before| verdict(before).is_some()));
    let (winners, losers, offence) = match verdict(after) {
        Some(Verdict::Valid) => (valid, invalid, OffenceKind::AgainstValid),
        Some(Verdict::Invalid) => (invalid, valid, OffenceKind::ForInvalid),
        Some(Verdict::Split) | None => return Ok(()),
    };
    let mut purse = PURSES.or_default(state, &subject)?;
    for account in losers {
        let charge = Charge { session, account, offence };
        let repeats = offence == OffenceKind::AgainstValid && !rules.pays_every_vote();
        let paid =
            if repeats { slashing::punish_each(state, charge) } else { slashing::punish(state, charge) };
        purse = purse.saturating_add(paid?);
    }
    if rules.pays_every_vote() {
        return Ok(());
    }
    let offenders = slashing::offenders(state)?;
    for winner in winners.iter().filter(|winner| !offenders.contains(winner)) {
        let share = reward.min(purse);
        purse -= share;
        accounts::reward(state, winner, share)?;
    }
    PURSES.put(state, &subject, &purse);
    Ok(())
}
