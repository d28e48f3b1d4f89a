//! What validation code may use. These decide validity, so all validators of a chain must have the same.

use parity_scale_codec::{Decode, Encode};

/// The depth of the call stack. A frame counts its locals, its highest operand stack and its length.
pub const MAX_STACK_UNITS: u32 = 65_536;
pub const MAX_TABLE_ELEMENTS: u64 = 65_536;
/// The size of an encoded `ValidationResult`.
pub const MAX_RESULT_BYTES: usize = 16 * 1024 * 1024;

/// The limits of one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Limits {
    /// About one for each instruction. Host functions are charged too.
    pub fuel: u64,
    /// Memory in pages of 64 KiB, the input included.
    pub memory_pages: u16,
}

impl Default for Limits {
    fn default() -> Self {
        Self { fuel: 10_000_000_000, memory_pages: 4096 }
    }
}

impl Limits {
    pub fn with_fuel(self, fuel: u64) -> Self {
        Self { fuel, ..self }
    }
}
