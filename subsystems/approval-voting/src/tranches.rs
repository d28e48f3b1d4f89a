//! The checkers of one candidate in one block, and the rule that says when they are enough.

use baton_primitives::{
    Timestamp, ValidatorIndex,
    parachain::assignment::{TRANCHES_PER_SLOT, Tranche},
};
use std::time::Duration;

/// The counted tranches must have been open, and their assignments known, for this many tranches. In that time an
/// honest checker of one of them is heard.
const RIPENING_TRANCHES: Tranche = 2;

/// When things are due for a block.
#[derive(Clone, Copy)]
pub(crate) struct Timetable {
    /// When tranche 0 opens: at the start of the block's slot, or when honest checkers could first answer its call,
    /// if that is later. Else an author could hold the block back until the tranches of its friends are due.
    pub(crate) start: Timestamp,
    pub(crate) slot_duration: Duration,
    pub(crate) no_show: Duration,
    pub(crate) last_tranche: Tranche,
}

impl Timetable {
    pub(crate) fn offset(&self, tranche: Tranche) -> Duration {
        self.slot_duration.saturating_mul(tranche) / TRANCHES_PER_SLOT
    }

    /// Each wave of cover sets the tranches back by the time it took to notice the no-shows. Without that, all
    /// later tranches would be overdue at once.
    pub(crate) fn due(&self, tranche: Tranche, wave: u32) -> Timestamp {
        self.start + self.no_show.saturating_mul(wave) + self.offset(tranche)
    }
}

/// What a candidate needs.
#[derive(Clone, Copy)]
pub(crate) struct Quorum {
    pub(crate) needed_approvals: usize,
    /// What reports demand, on top of all the checkers in the tranches that hold the needed ones.
    pub(crate) extra_approvals: usize,
    pub(crate) validators: usize,
    pub(crate) non_backers: usize,
    pub(crate) backing_threshold: usize,
}

impl Quorum {
    /// More than a third include an honest checker. A report gets the checks that it paid for all the same.
    pub(crate) fn is_certain(&self, approvals: usize) -> bool {
        3 * approvals > self.validators && self.extra_approvals == 0
    }

    /// Whether the approvers and the backers together must include an honest validator.
    pub(crate) fn allows_last_resort(&self, approvals: usize) -> bool {
        approvals > 0 && approvals.saturating_add(self.backing_threshold) > self.validators / 3
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Approved,
    /// Enough checkers are at work, or others may yet announce themselves.
    Waiting,
    /// More checkers must announce themselves, in this wave of cover.
    Lacking {
        wave: u32,
    },
}

pub(crate) struct Assessment {
    pub(crate) progress: Progress,
    pub(crate) no_shows: usize,
    /// Covering the no-shows would take the whole set, so nobody waits for its tranche.
    pub(crate) calls_everyone: bool,
    /// When time alone may change the result.
    pub(crate) review_at: Option<Timestamp>,
}

impl Assessment {
    pub(crate) const APPROVED: Self =
        Self { progress: Progress::Approved, no_shows: 0, calls_everyone: false, review_at: None };

    /// Whether `time` has come; if not, the result is reviewed then.
    pub(crate) fn has_come(&mut self, time: Timestamp, now: Timestamp) -> bool {
        if time > now {
            self.review_at = Some(self.review_at.map_or(time, |other| other.min(time)));
        }
        time <= now
    }
}

#[derive(Clone, Copy)]
struct Checker {
    tranche: Tranche,
    validator: ValidatorIndex,
    heard: Timestamp,
    approved: bool,
}

#[derive(Default)]
pub(crate) struct Checkers {
    /// By tranche, then by validator. A few dozen are the rule, and a list of those is faster than any map.
    members: Vec<Checker>,
    approvals: usize,
}

impl Checkers {
    /// Of two assignments of one validator the earlier tranche counts, so the order of arrival does not matter.
    pub(crate) fn assign(&mut self, validator: ValidatorIndex, tranche: Tranche, now: Timestamp) {
        let checker = match self.members.iter().position(|it| it.validator == validator) {
            Some(known) if self.members[known].tranche <= tranche => return,
            Some(known) => Checker { tranche, ..self.members.remove(known) },
            None => Checker { tranche, validator, heard: now, approved: false },
        };
        let position = self.members.partition_point(|it| (it.tranche, it.validator) < (tranche, validator));
        self.members.insert(position, checker);
    }

    /// `None` if the validator has announced no assignment.
    pub(crate) fn has_approved(&self, validator: ValidatorIndex) -> Option<bool> {
        self.members.iter().find(|it| it.validator == validator).map(|it| it.approved)
    }

    /// Those that have announced an assignment and not approved.
    pub(crate) fn silent(&self) -> Vec<ValidatorIndex> {
        self.members.iter().filter(|it| !it.approved).map(|it| it.validator).collect()
    }

    pub(crate) fn approve(&mut self, validator: ValidatorIndex) {
        if let Some(checker) = self.members.iter_mut().find(|it| it.validator == validator && !it.approved) {
            checker.approved = true;
            self.approvals += 1;
        }
    }

    /// Takes whole tranches until they hold the needed checkers, then until they hold the extra ones, then one more for
    /// each no-show among those, and so on. Only tranches before `end` are taken.
    pub(crate) fn take_tranches(
        &self,
        end: Tranche,
        quorum: &Quorum,
        times: &Timetable,
        now: Timestamp,
    ) -> Assessment {
        let (mut result, mut latest) = (Assessment::APPROVED, None);
        let mut missing = quorum.needed_approvals.min(quorum.non_backers);
        let (mut wave, mut uncovered, mut taken, mut extra) = (0, 0, 0, quorum.extra_approvals);
        for members in self.members.chunk_by(|a, b| a.tranche == b.tranche) {
            let tranche = members[0].tranche;
            if tranche >= end || missing == 0 || !result.has_come(times.due(tranche, wave), now) {
                break;
            }
            latest = members.iter().map(|it| it.heard.max(times.due(tranche, wave))).chain(latest).max();
            for checker in members.iter().filter(|checker| !checker.approved) {
                if result.has_come(checker.heard.max(times.start) + times.no_show, now) {
                    result.no_shows += 1;
                    uncovered += 1;
                } else {
                    result.progress = Progress::Waiting;
                }
            }
            missing = missing.saturating_sub(if wave == 0 { members.len() } else { 1 });
            taken += members.len();
            if missing == 0 {
                missing = std::mem::take(&mut extra).min(quorum.non_backers.saturating_sub(taken));
            }
            if missing == 0 && uncovered > 0 {
                missing = std::mem::take(&mut uncovered);
                wave += 1;
            }
        }
        if missing > 0 {
            result.progress = Progress::Lacking { wave };
            result.calls_everyone = wave > 0 && taken + missing + uncovered >= quorum.validators;
        } else if let (Progress::Approved, Some(latest)) = (result.progress, latest)
            && !result.has_come(latest + times.offset(RIPENING_TRANCHES), now)
        {
            result.progress = Progress::Waiting;
        }
        result
    }

    pub(crate) fn assess(&self, quorum: &Quorum, times: &Timetable, now: Timestamp) -> Assessment {
        if quorum.is_certain(self.approvals) {
            return Assessment::APPROVED;
        }
        let mut result = self.take_tranches(Tranche::MAX, quorum, times, now);
        // In a small set a dead checker may have no cover. Backers and approvers then must include an honest one.
        if let Progress::Lacking { wave } = result.progress
            && quorum.allows_last_resort(self.approvals)
            && result.has_come(self.last_hope(wave, quorum, times), now)
        {
            result.progress = Progress::Approved;
        }
        result
    }

    /// The time after which no further approval can be expected.
    pub(crate) fn last_hope(&self, wave: u32, quorum: &Quorum, times: &Timetable) -> Timestamp {
        let silent = self.members.iter().filter(|it| !it.approved).map(|it| it.heard.max(times.start));
        let unheard = (self.members.len() < quorum.non_backers).then(|| times.due(times.last_tranche, wave));
        silent.chain(unheard).max().map_or(times.start, |latest| latest + times.no_show)
    }
}
