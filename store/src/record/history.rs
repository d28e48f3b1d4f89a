//! The entries of the signing record, and the rules for what may still be signed.

use baton_primitives::{
    BlockId, SessionIndex, Slot,
    grandpa::{RoundNumber, SetId, VoteKind},
    parachain::CandidateHash,
};
use parity_scale_codec::{Decode, Encode};
use std::{collections::BTreeMap, fmt};

/// How many entries are kept for each key and kind of duty.
const KEPT_ENTRIES: usize = 2048;
/// Disputes must also be this old to be dropped, since one session may have many. Age alone would not do: a vote on a
/// fork that is far ahead, and loses, would drop the sessions that the chain has yet to reach.
const KEPT_DISPUTE_SESSIONS: u64 = 32;
/// Stands for a duty that two merged records signed differently. Nothing that is ever signed equals it.
const CONTESTED: &[u8] = b"contested";

/// An occasion on which a key may sign only one thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[non_exhaustive]
pub enum Duty {
    Block { slot: Slot },
    Vote { set: SetId, round: RoundNumber, kind: VoteKind },
    Second { relay_parent: BlockId },
    Dispute { session: SessionIndex, candidate: CandidateHash },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(super) enum Kind {
    Block,
    Vote,
    Second,
    Dispute,
}

/// Orders the duties of one kind in time.
type Age = (u64, u64);

impl Duty {
    fn place(self) -> (Kind, Age) {
        match self {
            Self::Block { slot } => (Kind::Block, (slot.0, 0)),
            Self::Vote { set, round, .. } => (Kind::Vote, (set.0, round.0)),
            Self::Second { relay_parent } => (Kind::Second, (relay_parent.number.into(), 0)),
            Self::Dispute { session, .. } => (Kind::Dispute, (session.0.into(), 0)),
        }
    }
}

impl fmt::Display for Duty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Block { slot } => write!(f, "a block in slot {slot}"),
            Self::Vote { set, round, kind } => write!(f, "a {kind:?} in round {round} of set {set}"),
            Self::Second { relay_parent } => write!(f, "a seconding on {relay_parent}"),
            Self::Dispute { session, candidate } => {
                write!(f, "a dispute vote on {candidate:#} in session {session}")
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(super) enum Entry {
    Signed {
        key: [u8; 32],
        duty: Duty,
        content: Vec<u8>,
    },
    /// Entries up to this age were dropped.
    Dropped {
        key: [u8; 32],
        kind: Kind,
        age: Age,
    },
}

#[derive(Default)]
struct Lane {
    signed: BTreeMap<(Age, Duty), Vec<u8>>,
    dropped: Option<Age>,
}

#[derive(Default)]
pub(super) struct History(BTreeMap<([u8; 32], Kind), Lane>);

impl History {
    pub(super) fn signed(&self, key: [u8; 32], duty: Duty) -> Option<&[u8]> {
        let (kind, age) = duty.place();
        self.0.get(&(key, kind))?.signed.get(&(age, duty)).map(Vec::as_slice)
    }

    pub(super) fn has_voted(&self, key: [u8; 32]) -> bool {
        self.0.contains_key(&(key, Kind::Vote))
    }

    /// Whether a duty without an entry must be refused all the same.
    pub(super) fn is_too_old(&self, key: [u8; 32], duty: Duty) -> bool {
        let (kind, age) = duty.place();
        let Some(lane) = self.0.get(&(key, kind)) else { return false };
        // A voter never goes back to an earlier round: its later votes rest on what it had seen by then.
        let passed =
            kind == Kind::Vote && lane.signed.last_key_value().is_some_and(|((last, _), _)| age < *last);
        passed || Some(age) <= lane.dropped
    }

    pub(super) fn insert(&mut self, entry: Entry) {
        match entry {
            Entry::Dropped { key, kind, age } => {
                let lane = self.0.entry((key, kind)).or_default();
                lane.dropped = lane.dropped.max(Some(age));
            }
            Entry::Signed { key, duty, content } => {
                let (kind, age) = duty.place();
                let lane = self.0.entry((key, kind)).or_default();
                lane.signed.insert((age, duty), content);
                while let Some((&(oldest, _), _)) = lane.signed.first_key_value() {
                    let is_recent = kind == Kind::Dispute && oldest.0 + KEPT_DISPUTE_SESSIONS >= age.0;
                    if is_recent || lane.signed.len() <= KEPT_ENTRIES {
                        break;
                    }
                    lane.signed.pop_first();
                    lane.dropped = lane.dropped.max(Some(oldest));
                }
            }
        }
    }

    /// A history that allows only what both allow.
    pub(super) fn merged_with(&self, other: &Self) -> Self {
        let reconcile = |entry: Entry, other: &Self| match &entry {
            &Entry::Signed { key, duty, ref content } => match other.signed(key, duty) {
                Some(theirs) if theirs != content => {
                    Some(Entry::Signed { key, duty, content: CONTESTED.into() })
                }
                // An entry would let it be signed again, and the other's reason to refuse carries over.
                None if other.is_too_old(key, duty) => None,
                _ => Some(entry),
            },
            Entry::Dropped { .. } => Some(entry),
        };
        let ours = self.entries().filter_map(|entry| reconcile(entry, other));
        ours.chain(other.entries().filter_map(|entry| reconcile(entry, self))).collect()
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        self.0.iter().flat_map(|(&(key, kind), lane)| {
            let signed = lane.signed.iter().map(move |(&(_, duty), content)| Entry::Signed {
                key,
                duty,
                content: content.clone(),
            });
            lane.dropped.map(|age| Entry::Dropped { key, kind, age }).into_iter().chain(signed)
        })
    }
}

impl FromIterator<Entry> for History {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        let mut history = Self::default();
        entries.into_iter().for_each(|entry| history.insert(entry));
        history
    }
}
