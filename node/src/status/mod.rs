//! Answers "is this node doing its job, and if not, why?".
//!
//! The [`Monitor`] asks the subsystems once a slot, and keeps the newest [`Status`] for `/status`, `/ready` and the
//! metrics. So however often those are read, consensus is asked no more.

mod diagnosis;
mod duties;
mod finality;
mod gauges;
mod monitor;
mod seats;
#[cfg(test)]
mod tests;
mod text;

pub(crate) use monitor::{Latest, Monitor};

use baton_primitives::{BlockNumber, Hash};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) name: String,
    pub(crate) validator: bool,
    pub(crate) best: BlockNumber,
    pub(crate) finalized: BlockNumber,
    pub(crate) peers: usize,
    pub(crate) syncing: bool,
    pub(crate) signing: Signing,
    pub(crate) seat: Seat,
    pub(crate) duties: Vec<DutyCount>,
    /// The members of our backing group that are not connected, by index in the session.
    pub(crate) unreachable_group_members: Vec<u32>,
    /// Positive if our clock is ahead of the authors'. It includes the time that their blocks take to get here.
    pub(crate) clock_offset_seconds: f64,
    /// Empty unless finality lags.
    pub(crate) finality_waits_for: Vec<Wait>,
    /// Why `/ready` says no.
    pub(crate) not_ready: Vec<String>,
    /// All that is wrong, in words.
    pub(crate) problems: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "state", content = "reason")]
pub(crate) enum Signing {
    #[default]
    Listening,
    Allowed,
    Halted(String),
}

/// How our keys compare with the chain's in the newest session.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seat {
    pub(crate) session: u32,
    /// Among the parachain validators.
    pub(crate) index: Option<u32>,
    /// The roles in which the chain has a key that we hold.
    pub(crate) matching: Vec<String>,
    pub(crate) missing: Vec<String>,
}

/// Counted since the node started.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DutyCount {
    pub(crate) duty: String,
    pub(crate) due: u64,
    pub(crate) done: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "kind")]
pub(crate) enum Wait {
    Approval {
        number: BlockNumber,
        block: Hash,
        candidates: Vec<AwaitedCandidate>,
    },
    /// At least one of `candidates` is disputed.
    Dispute {
        number: BlockNumber,
        block: Hash,
        candidates: Vec<String>,
    },
    Votes {
        set: u64,
        round: u64,
        step: String,
        voters: Vec<String>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AwaitedCandidate {
    pub(crate) candidate: String,
    pub(crate) para: u32,
    pub(crate) approvals: usize,
    pub(crate) needed: usize,
    pub(crate) silent_checkers: Vec<u32>,
}
