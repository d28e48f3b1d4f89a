//! The votes that ours rest on, on disk.
//!
//! A faulty voter may have sent one of them to us alone. If a crash lost it, nobody could ever see why we voted as we
//! did, and the round would not complete.

use crate::{
    GrandpaVoter,
    intake::{Intake, votes_of},
    round::Outcome,
};
use baton_messages::wire::CompletedRound;
use baton_primitives::{
    BlockId,
    crypto::ed25519::Public,
    grandpa::{SetId, VoteKind},
};
use baton_store::{DiskError, Duty, Table};

const LAST_ROUND: Table<(), (SetId, CompletedRound)> = Table::new("grandpa/last-round");
/// The round of our last precommit, or of a later vote without a lock, as it was then.
const OPEN_ROUND: Table<(), (SetId, CompletedRound)> = Table::new("grandpa/open-round");

/// What the disk has of the current round's grounds.
#[derive(Default)]
pub(crate) struct Stored {
    last_outcome: Option<Outcome>,
    /// The last block for which we know that it and those grounds are flushed.
    flushed: Option<BlockId>,
}

impl GrandpaVoter {
    pub(crate) fn resume_from_disk(&mut self, intake: &mut Intake) -> Result<(), DiskError> {
        let (Some(voter), db) = (&mut self.voter, &*self.edges.disk.db) else { return Ok(()) };
        if let Some((_, last)) = LAST_ROUND.get(db, &())?.filter(|(set, _)| *set == voter.set) {
            voter.resume(&last, &self.blocks, self.edges.clock.uptime(), intake);
        }
        Ok(())
    }

    /// A restart can put us before the round of our last precommit, and there are several ways back into it.
    pub(crate) fn resume_open_round(&mut self, intake: &mut Intake) -> Result<(), DiskError> {
        if let Some((voter, (set, open))) =
            self.voter.as_mut().zip(OPEN_ROUND.get(&*self.edges.disk.db, &())?)
        {
            votes_of(set, &open).for_each(|vote| voter.import(vote, &self.blocks, intake));
        }
        Ok(())
    }

    pub(crate) fn store_last_round(&mut self) -> Result<(), DiskError> {
        let Some(voter) = &self.voter else { return Ok(()) };
        self.stored = Stored { last_outcome: voter.last_outcome(), flushed: None };
        voter
            .completed_round()
            .map_or(Ok(()), |last| LAST_ROUND.write(&*self.edges.disk.db, &(), &(voter.set, last)))
    }

    /// Whether the stored open round explains a vote by `key` in a later round than ours.
    fn has_voted_later(&self, key: Public) -> Result<bool, DiskError> {
        let stored = self.voter.as_ref().zip(OPEN_ROUND.get(&*self.edges.disk.db, &())?);
        Ok(stored.is_some_and(|(voter, (set, CompletedRound { round, .. }))| {
            let is_signed = |kind| self.edges.record.signed(key.0, Duty::Vote { set, round, kind }).is_some();
            (set, round) > (voter.set, voter.number)
                && (is_signed(VoteKind::Prevote) || is_signed(VoteKind::Precommit))
        }))
    }

    /// Flushes the block that we are about to vote for, and the votes that entitle us to.
    pub(crate) fn make_durable(
        &mut self,
        key: Public,
        kind: VoteKind,
        target: BlockId,
    ) -> Result<(), DiskError> {
        if self.voter.as_ref().is_some_and(|voter| voter.last_outcome() != self.stored.last_outcome) {
            self.store_last_round()?;
        }
        if let Some(voter) = self.voter.as_ref().filter(|it| kind == VoteKind::Precommit || it.is_unlocked)
            && !self.has_voted_later(key)?
        {
            OPEN_ROUND.write(&*self.edges.disk.db, &(), &(voter.set, voter.open_round()))?;
            self.stored.flushed = None;
        }
        if self.stored.flushed.replace(target) == Some(target) { Ok(()) } else { self.edges.disk.db.flush() }
    }
}
