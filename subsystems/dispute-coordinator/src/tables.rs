//! What outlives a restart.

use crate::dispute::{Facts, Subject};
use baton_primitives::{
    Hash, SessionIndex, ValidatorIndex,
    parachain::{DisputeVote, Session},
};
use baton_store::{Batch, Database, DiskError, Table};
use std::collections::VecDeque;

/// Each with the validators that the finalized chain has disabled.
pub(crate) const SESSIONS: Table<SessionIndex, (Session, Vec<ValidatorIndex>)> =
    Table::new("disputes/session");
pub(crate) const DISPUTES: Table<Subject, Facts> = Table::new("disputes/dispute");
/// By voter, and whether the vote is for the candidate.
pub(crate) const VOTES: Table<(Subject, ValidatorIndex, bool), DisputeVote> = Table::new("disputes/vote");
/// Every candidate that a block has shown, with its backing votes. Few are ever disputed, so they stay on disk.
pub(crate) const SIGHTINGS: Table<Subject, (Facts, Vec<DisputeVote>)> = Table::new("disputes/sighting");
/// Every block on which a candidate could be backed, with the hash of the validators of its children's session.
pub(crate) const RELAY_PARENTS: Table<(SessionIndex, Hash), Hash> = Table::new("disputes/relay-parent");

/// A session may have a hundred thousand sightings, so they are removed by the first byte of their hash.
const SLICES_PER_SWEEP: usize = 32;

/// Removes the sightings and relay parents of pruned sessions, a few at a time.
#[derive(Default)]
pub(crate) struct Sweeper(VecDeque<(SessionIndex, u8)>);

impl Sweeper {
    pub(crate) fn add(&mut self, session: SessionIndex) {
        self.0.extend((0..=u8::MAX).map(|slice| (session, slice)));
    }

    /// The session's own entry goes last, so a restart finds it and sweeps again.
    pub(crate) fn sweep(&mut self, db: &dyn Database, batch: &mut Batch) -> Result<(), DiskError> {
        // A backlog, as after a stall, is worked off faster.
        let slices = self.0.len().min(SLICES_PER_SWEEP + self.0.len() / SLICES_PER_SWEEP);
        for (session, slice) in self.0.drain(..slices) {
            for (subject, _) in SIGHTINGS.starting_with(db, &(session, slice))? {
                SIGHTINGS.remove(batch, &subject);
            }
            for (block, _) in RELAY_PARENTS.starting_with(db, &(session, slice))? {
                RELAY_PARENTS.remove(batch, &block);
            }
            if slice == u8::MAX {
                SESSIONS.remove(batch, &session);
            }
        }
        Ok(())
    }
}
