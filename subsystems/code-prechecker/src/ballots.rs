//! What we think of each pending code, and when it next needs work.

use baton_primitives::{BlockNumber, SessionIndex, parachain::CodeHash};
use std::collections::BTreeMap;

/// Further pending code waits until some of this is decided.
const MAX_BALLOTS: usize = 256;
/// How long after one attempt the next is made. A verdict is also kept this long after its code was last seen,
/// since leaves of different forks take turns.
const REPEAT_AFTER_BLOCKS: BlockNumber = 10;

/// A leaf's height, and the session of its children.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) number: BlockNumber,
    pub(crate) session: SessionIndex,
}

#[derive(Default)]
struct Ballot {
    accept: Option<bool>,
    last_attempt: Option<Moment>,
    last_seen: BlockNumber,
    /// The pool did not take our last vote.
    is_refused: bool,
}

#[derive(Default)]
pub(crate) struct Ballots(BTreeMap<CodeHash, Ballot>);

impl Ballots {
    /// Notes the code that is pending at a leaf.
    pub(crate) fn observe(&mut self, pending: &[CodeHash], now: Moment) {
        self.0.retain(|code, ballot| {
            pending.contains(code) || now.number < ballot.last_seen.saturating_add(REPEAT_AFTER_BLOCKS)
        });
        for code in pending {
            if self.0.len() < MAX_BALLOTS || self.0.contains_key(code) {
                self.0.entry(*code).or_default().last_seen = now.number;
            }
        }
    }

    /// The code that has waited longest for an attempt, with our verdict if we have one. It counts as attempted.
    pub(crate) fn next_due(&mut self, now: Moment) -> Option<(CodeHash, Option<bool>)> {
        let is_due = |ballot: &Ballot| {
            let pause = if ballot.is_refused { 1 } else { REPEAT_AFTER_BLOCKS };
            ballot.last_attempt.is_none_or(|last| {
                last.session != now.session || now.number >= last.number.saturating_add(pause)
            })
        };
        let due = self.0.iter_mut().filter(|(_, ballot)| ballot.last_seen == now.number && is_due(ballot));
        let (code, ballot) = due.min_by_key(|(_, ballot)| ballot.last_attempt.map(|last| last.number))?;
        (ballot.last_attempt, ballot.is_refused) = (Some(now), false);
        Some((*code, ballot.accept))
    }

    /// The pool may follow a fork that does not have the code yet, and a para may be waiting, so the next block brings
    /// another attempt.
    pub(crate) fn note_refusal(&mut self, code: CodeHash) {
        if let Some(ballot) = self.0.get_mut(&code) {
            ballot.is_refused = true;
        }
    }

    pub(crate) fn judge(&mut self, code: CodeHash, accept: bool) {
        if let Some(ballot) = self.0.get_mut(&code) {
            ballot.accept = Some(accept);
        }
    }
}
