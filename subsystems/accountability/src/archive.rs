//! The votes of the latest rounds, on disk.

use baton_messages::wire::GrandpaVote;
use baton_primitives::{
    Hash,
    grandpa::{RoundNumber, SetId, SignedVote, VoteKind},
};
use baton_store::{Batch, Database, DiskError, Table};
use std::{collections::BTreeSet, sync::Arc};

pub(crate) type Round = (SetId, RoundNumber);

const ROUNDS: Table<Round, ()> = Table::new("accountability/round");
/// Votes are stored as they come, a batch under its hash, so that nothing is ever rewritten.
const VOTES: Table<(Round, Hash), Vec<(VoteKind, SignedVote)>> = Table::new("accountability/votes");

pub(crate) struct Archive {
    db: Arc<dyn Database>,
    window_rounds: usize,
    rounds: BTreeSet<Round>,
}

impl Archive {
    pub(crate) fn new(db: Arc<dyn Database>, window_rounds: usize) -> Self {
        Self { db, window_rounds, rounds: BTreeSet::new() }
    }

    pub(crate) fn load(&mut self) -> Result<(), DiskError> {
        self.rounds = ROUNDS.all(&*self.db)?.into_iter().map(|(round, ())| round).collect();
        Ok(())
    }

    pub(crate) fn rounds(&self) -> usize {
        self.rounds.len()
    }

    pub(crate) fn keep(&mut self, votes: &[GrandpaVote]) -> Result<(), DiskError> {
        let mut batch = Batch::default();
        for same_round in votes.chunk_by(|a, b| (a.set, a.round) == (b.set, b.round)) {
            let round = (same_round[0].set, same_round[0].round);
            let votes = same_round.iter().map(|it| (it.kind, it.vote)).collect();
            VOTES.put(&mut batch, &(round, Hash::of_encoded(&votes)), &votes);
            if self.rounds.insert(round) {
                ROUNDS.put(&mut batch, &round, &());
            }
        }
        while self.rounds.len() > self.window_rounds
            && let Some(oldest) = self.rounds.pop_first()
        {
            ROUNDS.remove(&mut batch, &oldest);
            VOTES
                .starting_with(&*self.db, &oldest)?
                .iter()
                .for_each(|(key, _)| VOTES.remove(&mut batch, key));
        }
        self.db.write(batch)
    }

    pub(crate) fn votes(&self, round: Round) -> Result<Vec<(VoteKind, SignedVote)>, DiskError> {
        let mut votes: Vec<_> =
            VOTES.starting_with(&*self.db, &round)?.into_iter().flat_map(|(_, votes)| votes).collect();
        votes.sort_by_key(|(kind, vote)| (*kind, vote.voter, vote.target));
        votes.dedup();
        Ok(votes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use baton_primitives::{BlockId, crypto::ed25519::Pair, grandpa::Vote};
    use baton_store::Disk;

    #[test]
    fn votes_outlive_a_restart_and_leave_with_the_window() {
        let (disk, set) = (Disk::in_memory(), SetId(0));
        let keep = |number| {
            let (round, kind) = (RoundNumber(number), VoteKind::Prevote);
            let vote = Vote { kind, target: BlockId::default() }.sign(round, set, &Pair::from_seed(&[1; 32]));
            let mut archive = Archive::new(disk.db.clone(), 3);
            archive.load().unwrap();
            archive.keep(&[GrandpaVote { set, round, kind, vote }; 2]).unwrap();
            archive
        };
        let archive = (254..=258).map(keep).collect::<Vec<_>>().pop().unwrap();
        let held: Vec<_> =
            (254..=258).map(|round| archive.votes((set, RoundNumber(round))).unwrap().len()).collect();
        assert_eq!(held, [0, 0, 1, 1, 1]);
    }
}
