//! Taking verified votes into the rounds: one by one, or as a whole round from a peer or from the disk.
//!
//! Every vote that is kept is also passed on, whether or not it supports a block here. Bases differ between nodes, and
//! any first vote can become half of an equivocation.

use crate::{Ancestry, Imported, Round, voter::Voter};
use baton_messages::wire::{CompletedRound, GrandpaVote};
use baton_primitives::{
    BlockId, BlockNumber,
    grandpa::{EquivocationProof, RoundNumber, SetId, SignedVote, VoteKind},
};
use std::time::Duration;

/// Nothing vouches for the base of a peer's round, and every block above it is read. One that is further below
/// finality is replaced by our own finalized block.
const MAX_BASE_AGE_BLOCKS: BlockNumber = 4096;

/// What some votes call for.
#[derive(Default)]
pub(crate) struct Intake {
    /// To pass on.
    pub(crate) kept: Vec<GrandpaVote>,
    pub(crate) proofs: Vec<EquivocationProof>,
    /// Their blocks must be fetched.
    pub(crate) unlinked: Vec<SignedVote>,
}

impl Intake {
    /// Returns whether the vote was kept.
    fn import(&mut self, into: &mut Round, message: GrandpaVote, chain: &impl Ancestry) -> bool {
        let GrandpaVote { set, round, kind, vote } = message;
        match into.import(kind, vote, chain) {
            Imported::Ignored => return false,
            Imported::Counted | Imported::OffBase => {}
            Imported::BlockUnknown => self.unlinked.push(vote),
            Imported::Equivocation(first) => {
                let (first, second) = ((first.target, first.signature), (vote.target, vote.signature));
                self.proofs.push(EquivocationProof { set, kind, round, offender: vote.voter, first, second });
            }
        }
        true
    }
}

impl Voter {
    /// Whether a vote would be kept, so that its signature is worth checking.
    pub(crate) fn wants(&self, message: &GrandpaVote) -> bool {
        let GrandpaVote { set, round, kind, ref vote } = *message;
        let is_wanted = match kind {
            VoteKind::PrimaryProposal => {
                round == self.number && vote.voter == self.primary() && self.proposal.is_none()
            }
            _ => self.rounds().any(|(number, votes)| number == round && !votes.knows(kind, vote)),
        };
        set == self.set && is_wanted
    }

    /// Whether a vote would prove an equivocation.
    pub(crate) fn is_second(&self, message: &GrandpaVote) -> bool {
        let has_first = |round: &Round| round.vote_of(message.kind, &message.vote.voter).is_some();
        self.wants(message)
            && self.rounds().any(|(number, round)| number == message.round && has_first(round))
    }

    pub(crate) fn import(&mut self, message: GrandpaVote, chain: &impl Ancestry, intake: &mut Intake) {
        if !self.wants(&message) {
            return;
        }
        if message.kind == VoteKind::PrimaryProposal {
            self.proposal = Some(message.vote);
            intake.kept.push(message);
        } else if self.round_mut(message.round).is_some_and(|round| intake.import(round, message, chain)) {
            intake.kept.push(message);
        }
    }

    /// Counts the votes whose blocks have arrived.
    pub(crate) fn link_waiting(&mut self, chain: &impl Ancestry) {
        self.previous.iter_mut().chain([&mut self.current]).for_each(|round| round.link_waiting(chain));
    }

    /// Takes in a peer's round, and moves past it if it has ended. Returns whether we did.
    pub(crate) fn catch_up(
        &mut self,
        completed: &CompletedRound,
        finalized: BlockId,
        chain: &impl Ancestry,
        now: Duration,
        intake: &mut Intake,
    ) -> bool {
        votes_of(self.set, completed).for_each(|vote| self.import(vote, chain, intake));
        if completed.round < self.number {
            return false;
        }
        let is_recent = completed.base.number.saturating_add(MAX_BASE_AGE_BLOCKS) >= finalized.number;
        let base = if is_recent { completed.base } else { finalized };
        let round = self.assemble(&CompletedRound { base, ..completed.clone() }, chain, intake);
        let has_ended = |round: &Round| round.outcome().is_some_and(|outcome| outcome.is_proven);
        let ended = if has_ended(&round) && round.state().finalized.is_some() {
            Some(round)
        } else if self.is_stuck(now) {
            // The peer may have left without voting, on a precommit for a fork that we can never get. The heights end
            // the round even so, but then nothing bears out the peer's base.
            let from_ours = CompletedRound { base: finalized, ..summary(completed.round, &round) };
            Some(self.replay(&from_ours, chain, &mut Intake::default())).filter(has_ended)
        } else {
            None
        };
        let Some(round) = ended else { return false };
        intake.kept = votes_of(self.set, &summary(completed.round, &round)).collect();
        self.enter_after(completed.round, Some(round), now);
        true
    }

    /// A peer's round, which is ours or a later one, with the votes that we hold for it.
    fn assemble(&mut self, completed: &CompletedRound, chain: &impl Ancestry, intake: &mut Intake) -> Round {
        if completed.round == self.number {
            // The peer may have left out votes that we hold, and gossip does not bring those again.
            let all = CompletedRound { base: completed.base, ..summary(self.number, &self.current) };
            self.replay(&all, chain, &mut Intake::default())
        } else if let Some(all) = self.merge_ahead(completed, chain, intake) {
            let round = self.replay(&all, chain, &mut Intake::default());
            intake.unlinked.extend(round.unlinked());
            round
        } else {
            let mut unfetched = Intake::default();
            let round = self.replay(completed, chain, &mut unfetched);
            intake.proofs.append(&mut unfetched.proofs);
            round
        }
    }

    /// Adds a later round's votes to those of earlier answers; `None` unless it is one of the last two that honest
    /// voters have reached. Only these votes have their blocks fetched. A voter that could name ever new ones would use
    /// up its allowance of blocks, and leave none for the vote that others have counted.
    fn merge_ahead(
        &mut self,
        completed: &CompletedRound,
        chain: &impl Ancestry,
        intake: &mut Intake,
    ) -> Option<CompletedRound> {
        if self.voters.weight_of(completed.precommits.iter().map(|vote| &vote.voter))
            < self.voters.threshold()
        {
            return None;
        }
        self.ahead.entry(completed.round).or_insert_with(|| Round::new(self.voters.clone(), completed.base));
        let last = *self.ahead.keys().next_back()?;
        self.ahead.retain(|number, _| last.0 - number.0 <= 1);
        let (round, mut merged) = (self.ahead.get_mut(&completed.round)?, Intake::default());
        votes_of(self.set, completed).for_each(|vote| _ = merged.import(round, vote, chain));
        intake.proofs.append(&mut merged.proofs);
        Some(CompletedRound { base: completed.base, ..summary(completed.round, round) })
    }

    /// Moves past a round that we ourselves have completed and stored.
    pub(crate) fn resume(
        &mut self,
        stored: &CompletedRound,
        chain: &impl Ancestry,
        now: Duration,
        intake: &mut Intake,
    ) {
        let round = self.replay(stored, chain, intake);
        if round.outcome().is_some_and(|outcome| outcome.is_proven) || round.state().completable {
            intake.kept.extend(votes_of(self.set, stored));
            self.enter_after(stored.round, Some(round), now);
        }
    }

    fn replay(&self, completed: &CompletedRound, chain: &impl Ancestry, intake: &mut Intake) -> Round {
        let mut round = Round::new(self.voters.clone(), completed.base);
        votes_of(self.set, completed).for_each(|vote| _ = intake.import(&mut round, vote, chain));
        round
    }

    /// The last completed round, for a peer or for the disk.
    pub(crate) fn completed_round(&self) -> Option<CompletedRound> {
        self.previous.as_ref().map(|round| summary(RoundNumber(self.number.0 - 1), round))
    }

    /// The current round as far as it has come, for the disk.
    pub(crate) fn open_round(&self) -> CompletedRound {
        summary(self.number, &self.current)
    }
}

fn summary(number: RoundNumber, round: &Round) -> CompletedRound {
    let [prevotes, precommits] = [VoteKind::Prevote, VoteKind::Precommit].map(|kind| round.votes(kind));
    CompletedRound { round: number, base: round.base(), prevotes, precommits }
}

pub(crate) fn votes_of(set: SetId, completed: &CompletedRound) -> impl Iterator<Item = GrandpaVote> {
    let prevotes = completed.prevotes.iter().map(|vote| (VoteKind::Prevote, *vote));
    let votes = prevotes.chain(completed.precommits.iter().map(|vote| (VoteKind::Precommit, *vote)));
    votes.map(move |(kind, vote)| GrandpaVote { set, round: completed.round, kind, vote })
}
