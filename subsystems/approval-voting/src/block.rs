//! An unfinalized block, with the candidates that it included.

use crate::inclusion::Inclusion;
use baton_messages::wire::{Approval, AssignmentKind};
use baton_primitives::{
    BlockId, CoreIndex, Hash, Slot, ValidatorIndex,
    babe::Randomness,
    parachain::{CandidateHash, Session},
};
use std::{collections::BTreeSet, sync::Arc};

pub(crate) struct Block {
    pub(crate) id: BlockId,
    pub(crate) parent: Hash,
    pub(crate) slot: Slot,
    pub(crate) story: Randomness,
    /// Whether another block has the same story.
    pub(crate) equivocated: bool,
    pub(crate) records_approvals: bool,
    pub(crate) session: Arc<Session>,
    pub(crate) inclusions: Vec<Inclusion>,
    /// The core of each inclusion again, since every assignment looks through them.
    pub(crate) cores: Vec<CoreIndex>,
    /// Our index in the session, if we hold its keys.
    pub(crate) us: Option<ValidatorIndex>,
    /// Our VRFs have yet to say whether we are among its checkers.
    pub(crate) awaits_tickets: bool,
    pub(crate) certificates: BTreeSet<(ValidatorIndex, AssignmentKind)>,
    pub(crate) unapproved: usize,
}

impl Block {
    /// The candidates that an approval names; `None` if its bits do not fit this block.
    pub(crate) fn named_by(&self, approval: &Approval) -> Option<Vec<CandidateHash>> {
        let named = approval.candidates.ones().map(|position| Some(self.inclusions.get(position)?.candidate));
        (approval.candidates.len() == self.inclusions.len()).then(|| named.collect())?
    }

    pub(crate) fn is_news(&self, approval: &Approval) -> bool {
        !self.holds_for_all(approval, |inclusion| inclusion.is_approver(approval.validator))
    }

    pub(crate) fn is_assigned(&self, approval: &Approval) -> bool {
        self.holds_for_all(approval, |inclusion| inclusion.has_approved(approval.validator).is_some())
    }

    fn holds_for_all(&self, approval: &Approval, test: impl Fn(&Inclusion) -> bool) -> bool {
        approval.candidates.ones().all(|at| self.inclusions.get(at).is_some_and(&test))
    }
}
