//! Who belongs to the adversary, and what it may do.

use serde::{Deserialize, Serialize};
use std::fmt;

/// Validators and peers without keys under one mind, which sees the whole network and never stops.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Adversary {
    pub validators: Vec<usize>,
    /// Peers without keys.
    pub strangers: usize,
    /// When each is made, against whom and in which form follows from the seed.
    pub moves: Vec<Move>,
}

impl Adversary {
    /// Those of its validators that back forgeries. They sit in one group.
    pub fn backers(&self) -> &[usize] {
        let forges = self.makes(Move::BackInvalid) || self.makes(Move::BadErasure);
        &self.validators[..if forges { self.validators.len().min(2) } else { 0 }]
    }

    pub(crate) fn makes(&self, kind: Move) -> bool {
        self.moves.contains(&kind)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Move {
    /// Talks to chosen peers only.
    Select,
    /// Talks to chosen peers late.
    Delay,
    /// Sends again what anyone has said.
    Repeat,
    /// Keeps a run of its own blocks to itself, with all that it says meanwhile, and releases them together.
    Withhold,
    /// Sends changed messages in honest validators' names.
    Impersonate,
    /// Casts no vote, or one that no honest voter would.
    OddVotes,
    /// Casts different votes for different peers.
    TwoVotes,
    /// Gives different peers different blocks for a slot.
    TwoBlocks,
    /// Makes further versions of its old blocks, and sends them or just the proof.
    OldBlocks,
    /// Builds a fork in its past slots, with replayed transactions.
    PrivateFork,
    /// Sends blocks with a wrong seal, claim, state or body.
    BadBlocks,
    /// Authors empty blocks.
    Censor,
    /// Claims blocks, finality and rounds that do not exist.
    FalseClaims,
    /// Pushes unsigned blocks of future slots, or with unknown parents.
    EarlyHeaders,
    NoAnswers,
    SlowAnswers,
    PartialAnswers,
    StaleAnswers,
    FalseAnswers,
    /// Backs candidates whose head is not what their code gives, at once or just before a run of its own slots.
    BackInvalid,
    /// Likewise, candidates whose chunks are no encoding of their data.
    BadErasure,
    TwoSecondings,
    /// Announces all its assignments at once, and approves unseen.
    ApproveAnything,
    /// Announces assignments and never approves.
    NoShow,
    /// Disputes waiting, included, final and invented candidates.
    FalseDisputes,
    /// Claims to hold every chunk.
    FalseBitfields,
    /// Strangers advertise collations that they do not have.
    FalseCollations,
    /// Takes node keys that sort first or last.
    GrindKeys,
    /// Drops its connections; strangers come back with new keys.
    Reconnect,
}

impl Move {
    /// The moves that go well together, by what they aim at.
    pub(super) const FAMILIES: [&[Self]; 5] = {
        use Move::*;
        [
            &[OddVotes, TwoVotes, TwoBlocks, Withhold, Select, Delay, Repeat, Impersonate, FalseAnswers],
            &[TwoBlocks, OldBlocks, PrivateFork, BadBlocks, Withhold, Censor, OddVotes],
            &[
                FalseClaims,
                EarlyHeaders,
                NoAnswers,
                SlowAnswers,
                PartialAnswers,
                StaleAnswers,
                FalseAnswers,
                GrindKeys,
                Reconnect,
            ],
            &[
                BackInvalid,
                BadErasure,
                ApproveAnything,
                Withhold,
                TwoBlocks,
                SlowAnswers,
                FalseAnswers,
                Impersonate,
            ],
            &[
                FalseDisputes,
                FalseCollations,
                TwoSecondings,
                NoShow,
                FalseBitfields,
                Delay,
                NoAnswers,
                FalseAnswers,
                GrindKeys,
                Reconnect,
            ],
        ]
    };
    /// The families before this one need no paras.
    pub(super) const FIRST_PARA_FAMILY: usize = 3;
}

impl fmt::Display for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Serialize::serialize(self, f)
    }
}
