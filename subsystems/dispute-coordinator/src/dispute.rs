//! The votes on one candidate, and what follows from them.

use baton_primitives::{
    CoreIndex, SessionIndex, ValidatorIndex, byzantine_threshold,
    parachain::{CandidateHash, CandidateReceipt, DisputeState, DisputeStatement, DisputeVote, ValidKind},
    supermajority,
};
use parity_scale_codec::{Decode, Encode};
use std::collections::{BTreeMap, BTreeSet};

/// A candidate in its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) struct Subject {
    pub(crate) session: SessionIndex,
    pub(crate) candidate: CandidateHash,
}

/// How far a candidate has come on any fork that we know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) enum Seen {
    #[default]
    Never,
    Backed,
    Included,
}

/// What we know of a candidate besides its votes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Facts {
    /// Votes on chain come without it.
    pub(crate) receipt: Option<Box<CandidateReceipt>>,
    pub(crate) core: Option<CoreIndex>,
    pub(crate) seen: Seen,
    /// Some block has carried votes of its dispute.
    pub(crate) on_chain: bool,
    /// Everyone has acknowledged our vote.
    pub(crate) delivered: bool,
}

impl Facts {
    /// Returns whether anything was new.
    pub(crate) fn merge(&mut self, other: Self) -> bool {
        let merged = Self {
            receipt: self.receipt.clone().or(other.receipt),
            core: self.core.or(other.core),
            seen: self.seen.max(other.seen),
            on_chain: self.on_chain || other.on_chain,
            delivered: self.delivered || other.delivered,
        };
        std::mem::replace(self, merged) != *self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Valid,
    Invalid,
    /// Over a third on each side: the candidate counts as invalid, and nobody has lost.
    Split,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Standing {
    pub(crate) outcome: Option<Outcome>,
    /// An honest validator has voted.
    pub(crate) confirmed: bool,
    /// Nothing shows that the candidate exists.
    pub(crate) spam: bool,
    /// An enabled validator has voted against.
    pub(crate) raised: bool,
    /// Honest validators take part.
    pub(crate) active: bool,
    /// An honest validator has voted against.
    pub(crate) lost: bool,
    pub(crate) holds_finality: bool,
}

#[derive(Default)]
pub(crate) struct Dispute {
    pub(crate) facts: Facts,
    pub(crate) valid: BTreeMap<ValidatorIndex, DisputeVote>,
    pub(crate) invalid: BTreeMap<ValidatorIndex, DisputeVote>,
    pub(crate) standing: Standing,
    /// It has held finality for longer than honest validators need to conclude.
    pub(crate) is_overdue: bool,
    /// Even those who found the candidate valid have had time to finalize it since.
    pub(crate) is_long_overdue: bool,
    /// We have begun to send the votes of others, for want of our own.
    pub(crate) is_passed_on: bool,
    /// The accuser whose vote our latest letters carry.
    pub(crate) named_accuser: Option<ValidatorIndex>,
}

/// Old Wasm runtimes cannot read such a vote.
pub(crate) fn is_coalesced(vote: &DisputeVote) -> bool {
    matches!(vote.statement, DisputeStatement::Valid(ValidKind::ApprovalOfSeveral(_)))
}

impl Dispute {
    fn side(&self, valid: bool) -> &BTreeMap<ValidatorIndex, DisputeVote> {
        if valid { &self.valid } else { &self.invalid }
    }

    /// A backing vote takes the place of another valid vote, since a backer answers for more. A coalesced approval
    /// gives way to any other.
    pub(crate) fn is_news(&self, vote: &DisputeVote) -> bool {
        let held = self.side(vote.statement.is_valid()).get(&vote.validator);
        let worth = |vote: &DisputeVote| (vote.statement.is_backing(), !is_coalesced(vote));
        held.is_none_or(|held| worth(vote) > worth(held))
    }

    pub(crate) fn insert(&mut self, vote: DisputeVote) {
        let side = if vote.statement.is_valid() { &mut self.valid } else { &mut self.invalid };
        side.insert(vote.validator, vote);
    }

    pub(crate) fn votes(&self) -> impl Iterator<Item = &DisputeVote> {
        self.valid.values().chain(self.invalid.values())
    }

    pub(crate) fn backers(&self) -> impl Iterator<Item = ValidatorIndex> {
        self.valid.values().filter(|vote| vote.statement.is_backing()).map(|vote| vote.validator)
    }

    pub(crate) fn vote_count(&self) -> usize {
        self.valid.len() + self.invalid.len()
    }

    pub(crate) fn vote_of(&self, validator: ValidatorIndex) -> Option<&DisputeVote> {
        self.invalid.get(&validator).or(self.valid.get(&validator))
    }

    pub(crate) fn voter_count(&self) -> usize {
        self.valid.len() + self.invalid.keys().filter(|voter| !self.valid.contains_key(voter)).count()
    }

    pub(crate) fn missing_from(&self, chain: Option<&DisputeState>) -> Vec<DisputeVote> {
        let is_there = |vote: &DisputeVote, state: &DisputeState| {
            let side =
                if vote.statement.is_valid() { &state.validators_for } else { &state.validators_against };
            side.get(vote.validator.get())
        };
        self.votes().filter(|vote| !chain.is_some_and(|state| is_there(vote, state))).cloned().collect()
    }

    pub(crate) fn assess(&self, validators: usize, disabled: &BTreeSet<ValidatorIndex>) -> Standing {
        let (valid, invalid, faulty) =
            (self.valid.len(), self.invalid.len(), byzantine_threshold(validators));
        let outcome = if 3 * valid.min(invalid) > validators {
            Some(Outcome::Split)
        } else if invalid >= supermajority(validators) {
            Some(Outcome::Invalid)
        } else {
            (valid >= supermajority(validators)).then_some(Outcome::Valid)
        };
        let confirmed = self.facts.on_chain || self.voter_count() > faulty;
        let spam = !confirmed && self.facts.seen == Seen::Never;
        let lost = invalid > faulty && outcome != Some(Outcome::Valid);
        // Backers and approvers confirm any dispute, so who raised it is a separate question.
        let is_raised = self.invalid.keys().any(|voter| !disabled.contains(voter));
        // Nodes may differ on who is disabled. Once one may have taken part, and over f have voted, all do.
        let explicit = DisputeStatement::explicit(true);
        let is_taken_up = self.facts.on_chain
            || (confirmed
                && self
                    .valid
                    .values()
                    .any(|vote| vote.statement == explicit && !disabled.contains(&vote.validator)));
        Standing {
            outcome,
            confirmed,
            spam,
            raised: is_raised,
            active: !spam && (is_raised || is_taken_up),
            lost,
            holds_finality: lost || (!spam && is_raised && outcome.is_none()),
        }
    }
}
