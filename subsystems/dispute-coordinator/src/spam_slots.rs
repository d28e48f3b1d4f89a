//! The cap on disputes about candidates that may not exist.
//!
//! Votes against take a slot. Every dispute has one, and nobody can fill an honest validator's slots with the backing
//! votes and approvals that it signs all day. Once all of a candidate's backers are convicted, the slot is theirs instead:
//! nobody will conclude that dispute, and its accusers may be honest.

use crate::dispute::Subject;
use baton_primitives::{SessionIndex, ValidatorIndex};
use std::collections::BTreeMap;

/// For each voter in each session.
pub(crate) const SPAM_SLOTS: usize = 50;

#[derive(Default)]
pub(crate) struct SpamSlots {
    voters: BTreeMap<Subject, Vec<ValidatorIndex>>,
    used: BTreeMap<(SessionIndex, ValidatorIndex), usize>,
    pub(crate) total: usize,
}

impl SpamSlots {
    /// Whether the voter has a slot for this dispute, or a free one.
    pub(crate) fn has_room(&self, subject: Subject, voter: ValidatorIndex) -> bool {
        self.voters.get(&subject).is_some_and(|voters| voters.contains(&voter))
            || self.used.get(&(subject.session, voter)).is_none_or(|used| *used < SPAM_SLOTS)
    }

    /// Says whose slots a dispute takes from now on.
    pub(crate) fn set(&mut self, subject: Subject, voters: Vec<ValidatorIndex>) {
        for voter in self.voters.remove(&subject).unwrap_or_default() {
            let key = (subject.session, voter);
            self.total -= 1;
            if let Some(used) = self.used.remove(&key).filter(|used| *used > 1) {
                self.used.insert(key, used - 1);
            }
        }
        if !voters.is_empty() {
            voters.iter().for_each(|voter| *self.used.entry((subject.session, *voter)).or_default() += 1);
            self.total += voters.len();
            self.voters.insert(subject, voters);
        }
    }
}
