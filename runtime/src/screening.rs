//! What becomes of a bad item: a builder leaves it out, and an executor rejects the block.
//!
//! Both run the same checks in the same order, and nothing is written for an item before it has passed them all.
//! So a block that was built always executes, and to the same state.

use baton_primitives::{
    crypto::sr25519::{self, Claim},
    runtime::{Result, RuntimeError},
};
use std::fmt::Display;

/// A [`RuntimeError::Rejected`] with a formatted reason.
macro_rules! rejected {
    ($($reason:tt)+) => {
        baton_primitives::runtime::RuntimeError::Rejected(format!($($reason)+))
    };
}

/// Returns a rejection unless the condition holds.
macro_rules! ensure {
    ($holds:expr, $($reason:tt)+) => {
        if !$holds {
            return Err($crate::screening::rejected!($($reason)+));
        }
    };
}

pub(crate) use {ensure, rejected};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Build,
    Execute,
}

impl Mode {
    /// The value of a check that passed, or `None` for an item to leave out. A local fault is always an error.
    pub(crate) fn screen<T>(self, item: impl Display, check: Result<T>) -> Result<Option<T>> {
        match (check, self) {
            (Ok(value), _) => Ok(Some(value)),
            (Err(RuntimeError::Rejected(reason)), Self::Build) => {
                tracing::debug!(%item, %reason, "left out of the block");
                Ok(None)
            }
            (Err(RuntimeError::Rejected(reason)), Self::Execute) => Err(rejected!("{item}: {reason}")),
            (Err(fault), _) => Err(fault),
        }
    }

    /// Whether to keep an item, which has `flaw` unless it is `sound`.
    pub(crate) fn keeps(self, sound: bool, item: impl Display, flaw: &str) -> Result<bool> {
        Ok(sound || self.screen::<()>(item, Err(rejected!("{flaw}")))?.is_some())
    }

    /// Whether each signature holds. Only a builder needs to find out which ones do not.
    pub(crate) fn verify(self, items: &str, claims: &[Claim]) -> Result<Vec<bool>> {
        if self == Self::Build {
            return Ok(sr25519::verify_each(claims));
        }
        ensure!(claims.is_empty() || sr25519::verify_all(claims), "{items}: a signature is wrong");
        Ok(vec![true; claims.len()])
    }
}

/// The bytes that a block still has room for.
pub(crate) struct Room(pub(crate) usize);

impl Room {
    pub(crate) fn check(&self, bytes: usize) -> Result<()> {
        ensure!(bytes <= self.0, "it takes {bytes} bytes, and the block has room for {}", self.0);
        Ok(())
    }

    pub(crate) fn take(&mut self, bytes: usize) -> Result<()> {
        self.check(bytes)?;
        self.0 -= bytes;
        Ok(())
    }
}
