//! One candidate in one block, with its two draws of checkers.
//!
//! The first draw is by the block's story. An author that makes two blocks with one story learns the checkers from
//! the first and can put anything into the second. So both then need a second draw as well, whose VRF also covers the
//! block's hash. A validator that is in both draws checks once.
//!
//! Reports lengthen the first draw. Either cause reopens an approved candidate, and the tranches are then called one
//! after another from that moment, since by the block's own time they are all overdue.

use crate::tranches::{Assessment, Checkers, Progress, Quorum, Timetable};
use baton_messages::wire::AssignmentKind;
use baton_primitives::{
    CoreIndex, GroupIndex, Timestamp, ValidatorIndex,
    crypto::sr25519::VrfOutput,
    parachain::{CandidateHash, assignment::Tranche},
};
use std::{collections::BTreeSet, sync::Arc};

/// An assignment of ours that is not announced yet.
#[derive(Clone)]
pub(crate) struct Ticket {
    pub(crate) tranche: Tranche,
    pub(crate) kind: AssignmentKind,
    pub(crate) output: Arc<VrfOutput>,
}

#[derive(Default)]
struct Draw {
    checkers: Checkers,
    /// Kept after approval, since a report may yet call for it.
    ticket: Option<Ticket>,
}

impl Draw {
    /// Our assignment, if it is in tranche 0. That is announced whatever the others have said.
    fn unconditional(&self) -> Option<AssignmentKind> {
        self.ticket.as_ref().filter(|ticket| ticket.tranche == 0).map(|ticket| ticket.kind)
    }

    /// Our assignment to a later tranche, if it must be announced now. If it must later, `result` is reviewed then.
    fn call(
        &self,
        result: &mut Assessment,
        quorum: &Quorum,
        times: &Timetable,
        now: Timestamp,
    ) -> Option<AssignmentKind> {
        let ticket = self.ticket.as_ref().filter(|ticket| ticket.tranche > 0)?;
        if result.calls_everyone {
            return Some(ticket.kind);
        }
        // Checkers of our own or a later tranche do not excuse us: those might all be an attacker's.
        let before_us = self.checkers.take_tranches(ticket.tranche, quorum, times, now);
        let Progress::Lacking { wave } = before_us.progress else { return None };
        result.has_come(times.due(ticket.tranche, wave), now).then_some(ticket.kind)
    }
}

pub(crate) struct Inclusion {
    pub(crate) candidate: CandidateHash,
    pub(crate) core: CoreIndex,
    pub(crate) group: GroupIndex,
    pub(crate) approved: bool,
    /// Restarted whenever the candidate is reopened.
    pub(crate) times: Timetable,
    /// When honest checkers could first answer. No report or twin moves it, or a series of them would hold the block.
    pub(crate) waits_since: Timestamp,
    /// The same, or when its approval was last taken back.
    pub(crate) unapproved_since: Timestamp,
    pub(crate) no_shows: usize,
    pub(crate) review_at: Option<Timestamp>,
    by_story: Draw,
    /// Counted even before we have seen the other block, since gossip does not repeat what we have.
    by_hash: Draw,
    approvers: Vec<ValidatorIndex>,
}

impl Inclusion {
    pub(crate) fn new(
        candidate: CandidateHash,
        core: CoreIndex,
        group: GroupIndex,
        times: Timetable,
    ) -> Self {
        Self {
            candidate,
            core,
            group,
            approved: false,
            times,
            waits_since: times.start,
            unapproved_since: times.start,
            no_shows: 0,
            review_at: None,
            by_story: Draw::default(),
            by_hash: Draw::default(),
            approvers: Vec::new(),
        }
    }

    fn draw_of(&mut self, kind: AssignmentKind) -> &mut Draw {
        if matches!(kind, AssignmentKind::Equivocation(_)) { &mut self.by_hash } else { &mut self.by_story }
    }

    pub(crate) fn give_ticket(&mut self, us: ValidatorIndex, ticket: Ticket) {
        let draw = self.draw_of(ticket.kind);
        if draw.checkers.has_approved(us).is_none() {
            draw.ticket = Some(ticket);
        }
    }

    pub(crate) fn ticket(&self, kind: AssignmentKind) -> Option<&Ticket> {
        self.by_story.ticket.iter().chain(&self.by_hash.ticket).find(|ticket| ticket.kind == kind)
    }

    pub(crate) fn assign(
        &mut self,
        validator: ValidatorIndex,
        kind: AssignmentKind,
        tranche: Tranche,
        is_us: bool,
        now: Timestamp,
    ) {
        let has_approved = self.is_approver(validator);
        let draw = self.draw_of(kind);
        draw.checkers.assign(validator, tranche, now);
        draw.ticket.take_if(|_| is_us);
        if has_approved {
            draw.checkers.approve(validator);
        }
    }

    /// Returns whether it is the validator's first approval.
    pub(crate) fn approve(&mut self, validator: ValidatorIndex) -> bool {
        let is_first = !self.is_approver(validator);
        self.approvers.extend(is_first.then_some(validator));
        self.by_story.checkers.approve(validator);
        self.by_hash.checkers.approve(validator);
        is_first
    }

    pub(crate) fn is_approver(&self, validator: ValidatorIndex) -> bool {
        self.approvers.contains(&validator)
    }

    /// `None` if the validator has announced no assignment.
    pub(crate) fn has_approved(&self, validator: ValidatorIndex) -> Option<bool> {
        self.by_story.checkers.has_approved(validator).or(self.by_hash.checkers.has_approved(validator))
    }

    pub(crate) fn approvals(&self) -> usize {
        self.approvers.len()
    }

    /// Those that have announced an assignment and not approved.
    pub(crate) fn silent(&self) -> Vec<ValidatorIndex> {
        let silent = self.by_story.checkers.silent().into_iter().chain(self.by_hash.checkers.silent());
        silent.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Our assignments to tranche 0 that are not announced yet.
    pub(crate) fn unconditional(&self) -> impl Iterator<Item = AssignmentKind> {
        self.by_story.unconditional().into_iter().chain(self.by_hash.unconditional())
    }

    /// Whether the checkers are enough, and which of our assignments to later tranches must be announced now.
    pub(crate) fn assess(
        &self,
        quorum: &Quorum,
        equivocated: bool,
        now: Timestamp,
    ) -> (Assessment, Vec<AssignmentKind>) {
        if quorum.is_certain(self.approvals()) {
            return (Assessment::APPROVED, Vec::new());
        }
        let times = &self.times;
        let mut result = self.by_story.checkers.assess(quorum, times, now);
        let mut called = Vec::from_iter(self.by_story.call(&mut result, quorum, times, now));
        // More than a third include an honest checker, however well they were foreseen.
        if equivocated && 3 * self.approvers.len() <= quorum.validators {
            let quorum = &Quorum { extra_approvals: 0, ..*quorum };
            let mut second = self.assess_second_draw(quorum, times, now);
            called.extend(self.by_hash.call(&mut second, quorum, times, now));
            result.no_shows += second.no_shows;
            result.review_at = result.review_at.into_iter().chain(second.review_at).min();
            if result.progress == Progress::Approved {
                result.progress = second.progress;
            }
        }
        (result, called)
    }

    fn assess_second_draw(&self, quorum: &Quorum, times: &Timetable, now: Timestamp) -> Assessment {
        let checkers = &self.by_hash.checkers;
        let mut result = checkers.assess(quorum, times, now);
        // Only those who have seen both blocks draw again. If they are too few, all of them must do.
        if let Progress::Lacking { wave } = result.progress
            && checkers.silent().is_empty()
            && result.has_come(checkers.last_hope(wave, quorum, times), now)
        {
            result.progress = Progress::Approved;
        }
        result
    }
}
