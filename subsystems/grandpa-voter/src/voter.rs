//! The rounds of one voter set, and when to vote in them. Time is the node's uptime.

use crate::{
    Round,
    round::{Commit, Outcome},
};
use baton_messages::{
    Voters,
    wire::{Topic, VoterStatus},
};
use baton_primitives::{
    BlockId, BlockNumber,
    crypto::ed25519::Public,
    grandpa::{RoundNumber, SetId, SignedVote, VoteKind, VoterSet},
};
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// A round in which nobody has anything to vote for starts all the same after this many gossip delays.
const IDLE_DELAYS: u32 = 48;

/// A round usually lasts a slot, which is six gossip delays.
const STUCK_DELAYS: u32 = 9;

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
    /// Still takes votes, which can lower its estimate or finalize more. `None` in the set's first round,
    /// and after [`Self::follow_justification`].
    pub(crate) previous: Option<Round>,
    /// Later rounds, as far as peers' answers have shown them.
    pub(crate) ahead: BTreeMap<RoundNumber, Round>,
    /// A supermajority has precommitted in the current round, so our votes in it are bound by no earlier one.
    pub(crate) is_unlocked: bool,
    /// The time in which a message is expected to reach everyone.
    gossip_delay: Duration,
    started: Duration,
    pub(crate) proposal: Option<SignedVote>,
    /// When we were done with each step of the current round, by voting or by being unable to.
    done: [Option<Duration>; 3],
    /// Since when more than f voters have prevoted, so that at least one honest voter wants this round.
    pressed_since: Option<Duration>,
    /// The height up to which we have handed out commits.
    pub(crate) committed: BlockNumber,
}

impl Voter {
    pub(crate) fn new(voters: &Voters, gossip_delay: Duration, now: Duration) -> Self {
        let set = Arc::new(voters.set.clone());
        Self {
            set: voters.id,
            number: RoundNumber(1),
            current: Round::new(set.clone(), voters.base),
            previous: None,
            ahead: BTreeMap::new(),
            is_unlocked: false,
            voters: set,
            gossip_delay,
            started: now,
            proposal: None,
            done: [None; 3],
            pressed_since: None,
            committed: 0,
        }
    }

    /// The rounds that take votes, oldest first.
    pub(crate) fn rounds(&self) -> impl Iterator<Item = (RoundNumber, &Round)> {
        let previous = self.previous.as_ref().map(|round| (RoundNumber(self.number.0 - 1), round));
        previous.into_iter().chain([(self.number, &self.current)])
    }

    pub(crate) fn topics(&self) -> Vec<Topic> {
        self.rounds().map(|(number, _)| Topic::Grandpa(self.set, number)).collect()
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

    pub(crate) fn last_outcome(&self) -> Option<Outcome> {
        self.previous.as_ref()?.outcome()
    }

    /// Our prevote in this round contains this block.
    pub(crate) fn last_estimate(&self) -> BlockId {
        self.last_outcome().map_or(self.current.base(), |last| last.higher_estimate)
    }

    /// Our precommit in this round contains this block.
    fn lock(&self) -> BlockId {
        let last = self.last_outcome().filter(|_| !self.is_unlocked);
        last.map_or(self.current.base(), |last| last.lower_estimate)
    }

    /// A voter that joined by a justification may vote below our lock, so we must not wait for more. The round's own
    /// precommits show what that justification did, and need nobody to keep it.
    pub(crate) fn unlock_if_stuck(&mut self, now: Duration) {
        self.is_unlocked |= self.is_stuck(now) && self.current.has_supermajority_of_precommits();
    }

    /// The block that our prevote builds on: the primary's if it lies between the last estimate and GHOST, and no
    /// less than our last `finalized` block.
    pub(crate) fn prevote_base(&self, finalized: BlockId) -> BlockId {
        let estimate = self.last_estimate();
        let acceptable = self.previous.as_ref().zip(self.proposal).filter(|(last, proposal)| {
            last.state().ghost.is_some_and(|ghost| last.descends(ghost, proposal.target))
                && last.descends(proposal.target, estimate)
        });
        let base = acceptable.map_or(estimate, |(_, proposal)| proposal.target);
        if base.number > finalized.number { base } else { finalized }
    }

    /// What to propose, if we are the primary.
    pub(crate) fn proposal_due(&self) -> Option<BlockId> {
        Some(self.last_estimate()).filter(|it| *it != self.current.base() && !self.is_done(VoteKind::Prevote))
    }

    /// When to prevote, if `target` is what we would vote for and `finalized` is our last finalized block.
    pub(crate) fn prevote_due(&mut self, target: BlockId, finalized: BlockId, now: Duration) -> Due {
        let grace = self.gossip_delay * 2;
        let last_made_progress =
            self.previous.as_ref().is_none_or(|last| last.state().finalized != Some(last.base()));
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
        let ghost = self.current.state().ghost.filter(|ghost| self.current.descends(*ghost, self.lock()))?;
        let settled = self.has_ended() || self.current.ghost_is_settled();
        Some((ghost, if settled { Due::Now } else { Due::at(prevoted + self.gossip_delay * 2, now) }))
    }

    /// Whether only our lock keeps us from precommitting.
    pub(crate) fn is_held_by_lock(&self) -> bool {
        !self.is_done(VoteKind::Precommit)
            && self.current.state().ghost.is_some_and(|ghost| !self.current.descends(ghost, self.lock()))
    }

    /// Whether the round is completable. Others may then need our votes at once, to get as far.
    pub(crate) fn has_ended(&self) -> bool {
        self.current.outcome().is_some_and(|outcome| outcome.is_proven)
    }

    /// Whether the round is completable and has finalized the last estimate, so that no older round matters.
    pub(crate) fn is_over(&self) -> bool {
        self.current.outcome().is_some_and(|it| it.is_proven && it.finalized.number >= self.lock().number)
    }

    pub(crate) fn is_stuck(&self, now: Duration) -> bool {
        now.saturating_sub(self.started) > self.gossip_delay * STUCK_DELAYS
    }

    /// Whether to ask a peer that makes this claim. Gossip usually brings us through the round before the peer's.
    pub(crate) fn is_behind(&self, claim: VoterStatus, now: Duration) -> bool {
        claim.set == self.set && claim.round.0 > self.number.0.saturating_add(u64::from(!self.is_stuck(now)))
    }

    /// The next block above `finalized` that one of the rounds proves final. The caller notes it in `committed`.
    pub(crate) fn next_commit(&self, finalized: BlockId) -> Option<(RoundNumber, Commit)> {
        let height = self.committed.max(finalized.number);
        let commits = self.rounds().filter_map(|(number, round)| Some((number, round.commit(height)?)));
        commits.max_by_key(|(_, commit)| commit.target.number)
    }

    /// Moves to the round after `number`, which is `completed`, or is the current one.
    pub(crate) fn enter_after(&mut self, number: RoundNumber, completed: Option<Round>, now: Duration) {
        let last = completed.as_ref().unwrap_or(&self.current);
        let base = last.state().finalized.unwrap_or(last.base());
        let left = self.enter(RoundNumber(number.0.saturating_add(1)), base, now);
        self.previous = Some(completed.unwrap_or(left));
    }

    /// Learns that round `number` has finalized `block`, and moves to it if it is a later one. Returns whether we did.
    ///
    /// The round before may have needed a prevote for a fork that this has discarded, and then nobody can show us that
    /// it ended. We need not know: over f honest precommits in the justification contain all that earlier rounds have
    /// finalized, so this round's estimate will too, whatever we vote in it.
    pub(crate) fn follow_justification(
        &mut self,
        number: RoundNumber,
        block: BlockId,
        now: Duration,
    ) -> bool {
        let is_later = number > self.number;
        if is_later {
            self.enter(number, block, now);
            self.previous = None;
        }
        self.is_unlocked |= number == self.number;
        is_later
    }

    /// Returns the round that we leave.
    fn enter(&mut self, number: RoundNumber, base: BlockId, now: Duration) -> Round {
        (self.number, self.is_unlocked) = (number, false);
        (self.started, self.proposal, self.done, self.pressed_since) = (now, None, [None; 3], None);
        std::mem::replace(&mut self.current, Round::new(self.voters.clone(), base))
    }
}
