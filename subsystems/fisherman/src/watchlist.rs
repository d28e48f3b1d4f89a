//! The candidates that can still be reported, and what we know of each.

use baton_primitives::{
    BlockId, BlockNumber, Hash,
    parachain::{CandidateHash, CandidateReport, Complaint, PlacedCandidate, Session},
};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

const MAX_WATCHED: usize = 16_384;
/// Each attempt follows a new block, which shows that we are not cut off ourselves.
pub(crate) const ATTEMPTS_UNTIL_UNAVAILABLE: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Valid,
    Invalid,
    Unavailable,
    /// A local fault, which says nothing about the candidate.
    CouldNotCheck,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Queued,
    Running,
    /// Until the next block.
    Resting,
    Valid,
    Bad(Complaint),
}

#[derive(Clone)]
pub(crate) struct Task {
    pub(crate) candidate: PlacedCandidate,
    pub(crate) session: Arc<Session>,
}

struct Watched {
    task: Task,
    number: BlockNumber,
    /// The blocks that include it and are not discarded.
    blocks: BTreeSet<Hash>,
    is_final: bool,
    stage: Stage,
    failed_recoveries: u32,
    /// What the pool last said to its report.
    answer: Option<Result<(), String>>,
}

pub(crate) struct Watchlist {
    report_unavailable: bool,
    watched: BTreeMap<CandidateHash, Watched>,
}

impl Watchlist {
    pub(crate) fn new(report_unavailable: bool) -> Self {
        Self { report_unavailable, watched: BTreeMap::new() }
    }

    pub(crate) fn watch(&mut self, block: BlockId, task: Task) {
        let hash = task.candidate.receipt.hash();
        if self.watched.len() >= MAX_WATCHED && !self.watched.contains_key(&hash) {
            return;
        }
        let watched = self.watched.entry(hash).or_insert(Watched {
            task,
            number: block.number,
            blocks: BTreeSet::new(),
            is_final: false,
            stage: Stage::Queued,
            failed_recoveries: 0,
            answer: None,
        });
        watched.blocks.insert(block.hash);
    }

    /// Forgets what no child of this leaf could report, and gives failed checks another try.
    pub(crate) fn on_leaf(&mut self, number: BlockNumber, window_blocks: BlockNumber) {
        self.watched.retain(|_, watched| number < watched.number.saturating_add(window_blocks));
        for watched in self.watched.values_mut().filter(|watched| watched.stage == Stage::Resting) {
            watched.stage = Stage::Queued;
        }
    }

    pub(crate) fn on_finalized(&mut self, newly_final: &[BlockId], discarded: &[Hash]) {
        let newly_final: BTreeSet<_> = newly_final.iter().map(|block| block.hash).collect();
        let discarded: BTreeSet<_> = discarded.iter().collect();
        self.watched.retain(|_, watched| {
            watched.is_final |= !watched.blocks.is_disjoint(&newly_final);
            watched.blocks.retain(|block| !discarded.contains(block));
            !watched.blocks.is_empty()
        });
    }

    /// Unfinalized candidates go first, since those can still be reverted, and the oldest of them.
    pub(crate) fn start_next(&mut self) -> Option<(CandidateHash, Task)> {
        let queued = self.watched.iter_mut().filter(|(_, watched)| watched.stage == Stage::Queued);
        let (hash, watched) = queued.min_by_key(|(_, it)| (it.is_final, it.failed_recoveries, it.number))?;
        watched.stage = Stage::Running;
        Some((*hash, watched.task.clone()))
    }

    pub(crate) fn conclude(&mut self, hash: &CandidateHash, outcome: Outcome) {
        let Some(watched) = self.watched.get_mut(hash) else { return };
        watched.failed_recoveries += u32::from(outcome == Outcome::Unavailable);
        watched.stage = match outcome {
            Outcome::Valid => Stage::Valid,
            Outcome::Invalid => Stage::Bad(Complaint::Invalid),
            Outcome::Unavailable
                if self.report_unavailable && watched.failed_recoveries >= ATTEMPTS_UNTIL_UNAVAILABLE =>
            {
                Stage::Bad(Complaint::Unavailable)
            }
            Outcome::Unavailable | Outcome::CouldNotCheck => Stage::Resting,
        };
    }

    /// Oldest first, since reverting that one takes the others with it.
    pub(crate) fn reports(&self) -> Vec<CandidateReport> {
        let reports = self.watched.iter().filter_map(|(&candidate, watched)| match watched.stage {
            // No dispute can bear this out; only finality that stays away does.
            Stage::Bad(Complaint::Unavailable) if watched.is_final => None,
            Stage::Bad(complaint) => Some((
                watched.number,
                CandidateReport { session: watched.task.session.index, candidate, complaint },
            )),
            _ => None,
        });
        let mut reports: Vec<_> = reports.collect();
        reports.sort_by_key(|(number, _)| *number);
        reports.into_iter().map(|(_, report)| report).collect()
    }

    /// Returns whether the answer is another than the last.
    pub(crate) fn note_answer(&mut self, hash: &CandidateHash, answer: &Result<(), String>) -> bool {
        self.watched
            .get_mut(hash)
            .is_some_and(|it| it.answer.replace(answer.clone()).as_ref() != Some(answer))
    }
}
