//! Checking transactions for the pool, and the runtime's reasons in words.

use super::{WasmRuntime, rejected};
use baton_primitives::{
    Extrinsic, Hash,
    runtime::{Result, TaggedTransactionQueue, TransactionSource, ValidTransaction},
    state::State,
};
use parity_scale_codec::{Decode, Error, Input};
use std::fmt;

/// By their index in Substrate's `InvalidTransaction`.
const INVALID: [&str; 13] = [
    "this call is not allowed in a transaction",
    "the sender cannot pay the fee",
    "the transaction is not valid yet; its nonce may be too high",
    "the transaction is outdated; its nonce may be used",
    "the signature or proof is wrong",
    "the transaction's birth block is too old",
    "the transaction does not fit into the block",
    "the runtime refuses the transaction",
    "a mandatory call failed",
    "a mandatory call cannot be sent as a transaction",
    "the sender may not sign this",
    "the data that the signature implies cannot be determined",
    "the transaction has no authorized origin",
];
/// By their index in Substrate's `UnknownTransaction`.
const UNKNOWN: [&str; 3] = [
    "an account or other data that the transaction names cannot be found",
    "nothing accepts this call without a signature",
    "the runtime cannot tell whether the transaction is valid",
];

/// Substrate's `TransactionValidityError`. It decodes by position, so that a newer runtime's reasons do too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Refusal {
    undecided: bool,
    reason: u8,
    /// The runtime's own code, which one reason of each kind carries.
    code: Option<u8>,
}

impl Refusal {
    pub(super) const NO_ROOM: Self = Self { undecided: false, reason: 6, code: None };
}

impl Decode for Refusal {
    fn decode<I: Input>(input: &mut I) -> std::result::Result<Self, Error> {
        Ok(Self { undecided: bool::decode(input)?, reason: input.read_byte()?, code: input.read_byte().ok() })
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match if self.undecided { &UNKNOWN[..] } else { &INVALID }.get(usize::from(self.reason)) {
            Some(reason) => f.write_str(reason)?,
            None => write!(f, "the runtime refuses the transaction for its reason {}", self.reason)?,
        }
        self.code.map_or(Ok(()), |code| write!(f, " (code {code})"))
    }
}

impl TaggedTransactionQueue for WasmRuntime {
    fn validate_transaction(
        &self,
        state: &mut dyn State,
        at: Hash,
        source: TransactionSource,
        transaction: &Extrinsic,
    ) -> Result<ValidTransaction> {
        let validity: std::result::Result<_, Refusal> =
            self.query(state, "TaggedTransactionQueue_validate_transaction", (source, transaction, at))?;
        validity.map_err(rejected)
    }
}
