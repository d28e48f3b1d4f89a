//! A candidate, with what holds for it on every fork.

use crate::{ledger::Place, tranches::Quorum};
use baton_primitives::{
    BlockNumber, CoreIndex, GroupIndex, ValidatorIndex,
    crypto::sr25519::Signature,
    parachain::{
        CandidateHash, CandidateReceipt, DisputeStatement, DisputeVote, PlacedCandidate, Session, ValidKind,
    },
};
use std::sync::Arc;

/// How far our own check of a candidate has come. It is shared by all forks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Check {
    Unwanted,
    Queued,
    Underway,
    /// It failed for now and will be tried again.
    Resting,
    Valid,
    Invalid,
}

pub(crate) struct SignedApproval {
    pub(crate) validator: ValidatorIndex,
    pub(crate) candidates: Vec<CandidateHash>,
    pub(crate) signature: Signature,
}

pub(crate) struct Candidate {
    pub(crate) receipt: CandidateReceipt,
    pub(crate) session: Arc<Session>,
    pub(crate) core: CoreIndex,
    pub(crate) group: GroupIndex,
    pub(crate) places: Vec<Place>,
    pub(crate) number: BlockNumber,
    pub(crate) check: Check,
    pub(crate) attempts: u32,
    /// Whether the last attempt could not recover it.
    pub(crate) lacks_data: bool,
    pub(crate) needed_approvals: usize,
    /// The most that reports on any fork have demanded.
    pub(crate) extra_approvals: usize,
    /// One for each approver and fork. Only a dispute reads them, so they are left in the order in which they came.
    pub(crate) approvals: Vec<Arc<SignedApproval>>,
    pub(crate) was_approved: bool,
}

impl Candidate {
    pub(crate) fn new(placed: &PlacedCandidate, session: &Arc<Session>, number: BlockNumber) -> Self {
        Self {
            receipt: placed.receipt.clone(),
            session: session.clone(),
            core: placed.core,
            group: placed.group,
            places: Vec::new(),
            number,
            check: Check::Unwanted,
            attempts: 0,
            lacks_data: false,
            needed_approvals: session.info.needed_approvals as usize,
            extra_approvals: 0,
            approvals: Vec::new(),
            was_approved: false,
        }
    }

    /// What it needs in a block of `session`, where `group` backed it.
    pub(crate) fn quorum(&self, session: &Session, group: GroupIndex) -> Quorum {
        let (validators, group_size) = (session.validator_count(), session.group(group).len());
        Quorum {
            needed_approvals: self.needed_approvals,
            extra_approvals: self.extra_approvals,
            validators,
            non_backers: validators.saturating_sub(group_size),
            backing_threshold: session.backing_threshold(group).min(group_size),
        }
    }

    /// Whether we have tried to execute it, and got no verdict. One that has only waited behind others is not to blame.
    pub(crate) fn defies_checking(&self) -> bool {
        let is_requeued = self.check == Check::Queued && self.attempts > 0;
        (is_requeued || matches!(self.check, Check::Underway | Check::Resting)) && !self.lacks_data
    }

    pub(crate) fn votes(&self) -> Vec<DisputeVote> {
        let votes = self.approvals.iter().map(|signed| {
            let SignedApproval { validator, ref candidates, signature } = **signed;
            let kind = match candidates.as_slice() {
                [_] => ValidKind::Approval,
                several => ValidKind::ApprovalOfSeveral(several.to_vec()),
            };
            DisputeVote { statement: DisputeStatement::Valid(kind), validator, signature }
        });
        let mut votes: Vec<_> = votes.collect();
        votes.sort_by_key(|vote| vote.validator);
        votes.dedup_by_key(|vote| vote.validator);
        votes
    }
}
