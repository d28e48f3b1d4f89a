//! The rounds of one voter set, and when to vote in them. Time is the node's uptime.

use crate::{Ancestry, Round};
use baton_messages::{
    Voters,
    wire::{CompletedRound, Topic},
};
use baton_primitives::{
    BlockId,
    crypto::ed25519::Public,
    grandpa::{RoundNumber, SetId, SignedVote, VoteKind, VoterSet},
};
use std::{sync::Arc, time::Duration};

/// A round in which nobody has anything to vote for starts all the same after this many gossip delays.
const IDLE_DELAYS: u32 = 48;

/// When a step is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Due {
    Now,
    At(Duration),
}

impl Due {
    fn at(time: Duration, now: Duration) -> Self {
        if time <= now { Self::Now } else { Self::At(time) }
    }
}

pub(crate) struct Voter {
    pub(crate) set: SetId,
    pub(crate) voters: Arc<VoterSet>,
    pub(crate) number: RoundNumber,
    pub(crate) current: Round,
    /// Still takes votes, which can lower its estimate or finalize more. `None` in the set's first round.
    pub(crate) previous: Option<Round>,
    /// The time in which a message is expected to reach everyone.
    gossip_delay: Duration,
    pub(crate) started: Duration,
    pub(crate) proposal: Option<SignedVote>,
    /// When we were done with each step of the current round, by voting or by being unable to.
    done: [Option<Duration>; 3],
    /// Since when more than f voters have prevoted, so that at least one honest voter wants this round.
    pressed_since: Option<Duration>,
}

impl Voter {
    pub(crate) fn new(voters: &Voters, gossip_delay: Duration, now: Duration) -> Self {
        let set = Arc::new(voters.set.clone());
        Self {
            set: voters.id,
            number: RoundNumber(1),
            current: Round::new(set.clone(), voters.base),
            previous: None,
            voters: set,
            gossip_delay,
            started: now,
            proposal: None,
            done: [None; 3],
            pressed_since: None,
        }
    }

    pub(crate) fn topics(&self) -> Vec<Topic> {
        let previous = self.previous.as_ref().map(|_| RoundNumber(self.number.0 - 1));
        previous.into_iter().chain([self.number]).map(|round| Topic::Grandpa(self.set, round)).collect()
    }

    pub(crate) fn round_mut(&mut self, number: RoundNumber) -> Option<&mut Round> {
        match self.number.0.checked_sub(number.0) {
            Some(0) => Some(&mut self.current),
            Some(1) => self.previous.as_mut(),
            _ => None,
        }
    }

    pub(crate) fn primary(&self) -> Public {
        let voters = self.voters.voters();
        voters[(self.number.0 % voters.len() as u64) as usize].0
    }

    pub(crate) fn is_done(&self, step: VoteKind) -> bool {
        self.done[step as usize].is_some()
    }

    pub(crate) fn set_done(&mut self, step: VoteKind, now: Duration) {
        self.done[step as usize] = Some(now);
    }

    /// Every vote of ours in this round must contain this block.
    pub(crate) fn last_estimate(&self) -> BlockId {
        self.previous.as_ref().and_then(|round| round.state().estimate).unwrap_or(self.current.base())
    }

    /// The block that our prevote builds on: the primary's if it lies between the last estimate and GHOST.
    pub(crate) fn prevote_base(&self) -> BlockId {
        let estimate = self.last_estimate();
        let acceptable = self.previous.as_ref().zip(self.proposal).filter(|(last, proposal)| {
            last.state().ghost.is_some_and(|ghost| last.descends(ghost, proposal.target))
                && last.descends(proposal.target, estimate)
        });
        acceptable.map_or(estimate, |(_, proposal)| proposal.target)
    }

    /// When to prevote, if `target` is what we would vote for and `finalized` is our last finalized block.
    pub(crate) fn prevote_due(&mut self, target: BlockId, finalized: BlockId, now: Duration) -> Due {
        let grace = self.gossip_delay * 2;
        let state = self.previous.as_ref().map(Round::state);
        let last_made_progress =
            self.previous.as_ref().is_none_or(|last| state.and_then(|it| it.finalized) != Some(last.base()));
        let awaits_primary = self.last_estimate().number > finalized.number && self.proposal.is_none();
        // Without the pause, voters on different forks would run through rounds as fast as the network allows.
        let eager = if last_made_progress && !awaits_primary { self.started } else { self.started + grace };
        let own_wish = if target.number > finalized.number {
            eager
        } else {
            self.started + self.gossip_delay * IDLE_DELAYS
        };
        let pressed = self.pressed_since(now).map(|since| since + grace);
        Due::at(pressed.map_or(own_wish, |pressed| pressed.min(own_wish)), now)
    }

    pub(crate) fn pressed_since(&mut self, now: Duration) -> Option<Duration> {
        if self.current.participation(VoteKind::Prevote)
            > self.voters.total_weight() - self.voters.threshold()
        {
            self.pressed_since.get_or_insert(now);
        }
        self.pressed_since
    }

    /// What to precommit and when; `None` until we have prevoted and the GHOST contains the last estimate.
    pub(crate) fn precommit_due(&self, now: Duration) -> Option<(BlockId, Due)> {
        let prevoted =
            self.done[VoteKind::Prevote as usize].filter(|_| !self.is_done(VoteKind::Precommit))?;
        let state = self.current.state();
        let ghost = state.ghost.filter(|ghost| self.current.descends(*ghost, self.last_estimate()))?;
        let settled = state.completable || self.current.ghost_is_settled();
        Some((ghost, if settled { Due::Now } else { Due::at(prevoted + self.gossip_delay * 2, now) }))
    }

    /// Whether the round is completable and has finalized the last estimate, so that no older round matters.
    pub(crate) fn is_over(&self) -> bool {
        let state = self.current.state();
        state.completable && state.finalized.is_some_and(|block| block.number >= self.last_estimate().number)
    }

    /// Moves to the round after `number`, which is `completed`, or is the current one.
    pub(crate) fn enter_after(&mut self, number: RoundNumber, completed: Option<Round>, now: Duration) {
        let last = completed.as_ref().unwrap_or(&self.current);
        let next = Round::new(self.voters.clone(), last.state().finalized.unwrap_or(last.base()));
        let left = std::mem::replace(&mut self.current, next);
        self.previous = Some(completed.unwrap_or(left));
        self.number = RoundNumber(number.0.saturating_add(1));
        (self.started, self.proposal, self.done, self.pressed_since) = (now, None, [None; 3], None);
    }

    /// The last completed round, for a peer or for the disk.
    pub(crate) fn completed_round(&self) -> Option<CompletedRound> {
        self.previous.as_ref().map(|round| CompletedRound {
            round: RoundNumber(self.number.0 - 1),
            base: round.base(),
            prevotes: round.votes(VoteKind::Prevote),
            precommits: round.votes(VoteKind::Precommit),
        })
    }

    /// The round that verified votes add up to, if they complete it.
    pub(crate) fn replay(&self, completed: &CompletedRound, chain: &impl Ancestry) -> Option<Round> {
        let mut round = Round::new(self.voters.clone(), completed.base);
        for (kind, vote) in votes_of(completed) {
            round.import(kind, *vote, chain);
        }
        round.state().completable.then_some(round)
    }
}

pub(crate) fn votes_of(round: &CompletedRound) -> impl Iterator<Item = (VoteKind, &SignedVote)> {
    let prevotes = round.prevotes.iter().map(|vote| (VoteKind::Prevote, vote));
    prevotes.chain(round.precommits.iter().map(|vote| (VoteKind::Precommit, vote)))
}
