//! The two codes and their dimensions.

use crate::{Error, Result};
use baton_primitives::byzantine_threshold;
use std::{fmt, str::FromStr};

/// The erasure code that a chain uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Code {
    /// Polkadot's, byte for byte: an FFT code over GF(2^16), with k a power of two.
    Polkadot,
    /// A Vandermonde code over GF(2^8) with k = f + 1. The faster one for small sets.
    Matrix,
}

/// A name is not that of a code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown erasure code {0:?}; expected \"polkadot\" or \"matrix\"")]
pub struct UnknownCode(String);

/// How many chunks there are, and how many of them recover the data.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) total: usize,
    pub(crate) needed: usize,
}

impl Code {
    /// The largest validator set: each chunk needs its own element of the field.
    pub fn max_validators(self) -> usize {
        match self {
            Self::Polkadot => 1 << 16,
            Self::Matrix => 1 << 8,
        }
    }

    pub(crate) fn shape(self, validators: usize) -> Result<Shape> {
        if !(1..=self.max_validators()).contains(&validators) {
            return Err(Error::Validators { code: self, validators });
        }
        let most = byzantine_threshold(validators) + 1;
        let needed = match self {
            Self::Polkadot => 1 << most.ilog2(),
            Self::Matrix => most,
        };
        Ok(Shape { total: validators, needed })
    }

    /// A chunk is a whole number of symbols.
    pub(crate) fn symbol_bytes(self) -> usize {
        match self {
            Self::Polkadot => 2,
            Self::Matrix => 1,
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Polkadot => "polkadot",
            Self::Matrix => "matrix",
        })
    }
}

impl FromStr for Code {
    type Err = UnknownCode;

    fn from_str(name: &str) -> std::result::Result<Self, UnknownCode> {
        [Self::Polkadot, Self::Matrix]
            .into_iter()
            .find(|code| name.eq_ignore_ascii_case(&code.to_string()))
            .ok_or_else(|| UnknownCode(name.to_owned()))
    }
}
