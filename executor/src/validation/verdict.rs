//! The outcomes of validation.

use baton_primitives::parachain::ValidationResult;
use parity_scale_codec::{Decode, Encode};
use std::fmt::Display;

const MAX_REASON_CHARS: usize = 600;

/// What a validator may say about a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The code accepted the block. The result has yet to be compared with the candidate's commitments.
    Valid(ValidationResult),
    Invalid(Invalid),
    /// No ground for any vote.
    CouldNotCheck(LocalFault),
}

/// A failure that every validator meets. Its text is one short line, whatever the code put in it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    #[error("the validation code is unusable: {0}")]
    Code(String),
    #[error("the PoV is unusable: {0}")]
    Pov(String),
    #[error("the validation code trapped: {0}")]
    Trap(String),
    #[error("the validation code ran out of fuel")]
    OutOfFuel,
    #[error("the validation code went over the stack limit")]
    StackLimit,
    #[error("the validation code returned no valid result: {0}")]
    Result(String),
    #[error("the validation code ran out of CPU time, on a machine that runs at its usual speed")]
    OutOfTime,
}

/// A failure of this machine.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, thiserror::Error)]
#[non_exhaustive]
pub enum LocalFault {
    #[error("the validation worker missed its deadline")]
    Deadline,
    #[error("the validation worker failed: {0}")]
    Worker(String),
    #[error("compiled code could not be loaded: {0}")]
    Artifact(String),
    #[error("the executor failed: {0}")]
    Executor(String),
    /// For a backer, or on a machine that is slower than usual.
    #[error("the validation worker ran out of CPU time")]
    CpuTime,
}

/// A verdict other than valid.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    CouldNotCheck(#[from] LocalFault),
}

impl From<Result<ValidationResult, Failure>> for Verdict {
    fn from(outcome: Result<ValidationResult, Failure>) -> Self {
        match outcome {
            Ok(result) => Self::Valid(result),
            Err(Failure::Invalid(reason)) => Self::Invalid(reason),
            Err(Failure::CouldNotCheck(reason)) => Self::CouldNotCheck(reason),
        }
    }
}

impl Invalid {
    pub(super) fn code(reason: impl Display) -> Self {
        Self::Code(one_line(reason))
    }
}

impl LocalFault {
    pub(super) fn executor(reason: impl Display) -> Self {
        Self::Executor(one_line(reason))
    }
}

/// Reasons quote names and messages chosen by the code, and end up in logs and terminals.
pub(super) fn one_line(reason: impl Display) -> String {
    let printable = |character: char| if character.is_control() { ' ' } else { character };
    format!("{reason:#}").chars().take(MAX_REASON_CHARS).map(printable).collect()
}
