//! A small token parachain: its validation code in WAT, and its collator.
//!
//! `validate.wat` describes the formats and holds the rules. The chain has no users, so transfers carry no
//! signatures and the collator makes them up: those of each block follow from the para's id and the block's number.
//! The state behind any head can therefore be rebuilt by replay, and the collator needs no storage.

mod collator;
mod ledger;
mod random;
#[cfg(test)]
mod tests;

pub use collator::{MIN_POV_BYTES, SampleCollator};

use baton_primitives::{
    Hash, ParaId,
    parachain::{HeadData, ValidationCode},
};
use ledger::Ledger;
use parity_scale_codec::{Decode, Encode};

/// What the relay chain keeps of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Head {
    pub number: u32,
    /// The hash of the parent's head data.
    pub parent_hash: Hash,
    pub state_root: Hash,
    /// The hash of the PoV's bytes, padding included.
    pub pov_hash: Hash,
}

impl From<Head> for HeadData {
    fn from(head: Head) -> Self {
        Self(head.encode().into())
    }
}

/// The code of every sample para, as plain Wasm.
pub fn validation_code() -> ValidationCode {
    assemble(include_str!("validate.wat"))
}

/// Code that runs until its fuel is gone, for trying out how validators cope.
pub fn never_halting_code() -> ValidationCode {
    assemble(
        r#"(module
          (memory (export "memory") 1)
          (global (export "__heap_base") i32 (i32.const 0))
          (func (export "validate_block") (param i32 i32) (result i64) (loop (br 0)) unreachable))"#,
    )
}

/// The head to register `para` with.
pub fn genesis_head(para: ParaId) -> HeadData {
    let state_root = Ledger::genesis(para).root();
    Head { number: 0, parent_hash: Hash::of_encoded(&para), state_root, pov_hash: Hash::default() }.into()
}

fn assemble(wat: &str) -> ValidationCode {
    ValidationCode(wat::parse_str(wat).expect("the WAT is part of this crate, and tested").into())
}
