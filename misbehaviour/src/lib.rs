//! Validators that break the protocol on purpose, for development chains and the simulator.
//!
//! Each is the ordinary node with some of its messages intercepted. The real subsystems know nothing of them.

mod backing;
mod checking;
mod equivocation;

use baton_erasure::Coder;
use baton_orchestrator::Changes;
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr, time::Duration};

/// How long an interceptor waits for the real subsystems that it asks.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Misbehaviour {
    /// Announces its approval assignments and never votes.
    NoShow,
    /// Serves neither chunks nor whole data to anyone.
    WithholdChunks,
    /// Backs candidates whose chunks are no encoding of their data.
    BadErasure,
    /// Backs candidates whose head is not what their code gives.
    BackInvalid,
    /// Finds every candidate that it checks invalid.
    DisputeValid,
    /// Authors two blocks in each of its slots.
    EquivocateBlocks,
    /// Casts two prevotes and two precommits in each round.
    EquivocateVotes,
}

impl Misbehaviour {
    pub const ALL: &[Self] = &[
        Self::NoShow,
        Self::WithholdChunks,
        Self::BadErasure,
        Self::BackInvalid,
        Self::DisputeValid,
        Self::EquivocateBlocks,
        Self::EquivocateVotes,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::NoShow => "no-show",
            Self::WithholdChunks => "withhold-chunks",
            Self::BadErasure => "bad-erasure",
            Self::BackInvalid => "back-invalid",
            Self::DisputeValid => "dispute-valid",
            Self::EquivocateBlocks => "equivocate-blocks",
            Self::EquivocateVotes => "equivocate-votes",
        }
    }

    /// What turns a node into such a validator. `coder` has the chain's erasure code.
    pub fn changes(self, coder: &Coder) -> Changes {
        match self {
            Self::NoShow => checking::no_show(),
            Self::WithholdChunks => checking::withhold_chunks(),
            Self::BadErasure => backing::bad_erasure(coder.clone()),
            Self::BackInvalid => backing::back_invalid(),
            Self::DisputeValid => checking::dispute_valid(),
            Self::EquivocateBlocks => equivocation::blocks(),
            Self::EquivocateVotes => equivocation::votes(),
        }
    }
}

impl fmt::Display for Misbehaviour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown misbehaviour {0:?}; choose from {all}", all = Misbehaviour::ALL.iter().map(|it| it.name()).collect::<Vec<_>>().join(", "))]
pub struct UnknownMisbehaviour(String);

impl FromStr for Misbehaviour {
    type Err = UnknownMisbehaviour;

    fn from_str(text: &str) -> Result<Self, UnknownMisbehaviour> {
        Self::ALL
            .iter()
            .copied()
            .find(|known| known.name() == text.trim())
            .ok_or_else(|| UnknownMisbehaviour(text.into()))
    }
}
