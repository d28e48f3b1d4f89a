//! The wasmtime settings under which code gives the same result on every machine.

use wasmtime::{Config, Trap, WasmFeatures};

/// All that code may use. A feature that a later wasmtime turns on stays off.
pub(crate) const FEATURES: WasmFeatures = WasmFeatures::FLOATS
    .union(WasmFeatures::MUTABLE_GLOBAL)
    .union(WasmFeatures::SIGN_EXTENSION)
    .union(WasmFeatures::SATURATING_FLOAT_TO_INT)
    .union(WasmFeatures::BULK_MEMORY)
    .union(WasmFeatures::CALL_INDIRECT_OVERLONG);

pub(crate) const PAGE_BYTES: u64 = 64 * 1024;

/// Code may use `stack_bytes` of the calling thread's stack.
pub(crate) fn deterministic_config(stack_bytes: usize) -> Config {
    let mut config = Config::new();
    config
        .wasm_features(WasmFeatures::all(), false)
        .wasm_features(FEATURES, true)
        .cranelift_nan_canonicalization(true)
        .max_wasm_stack(stack_bytes)
        // Nothing runs asynchronously, but wasmtime refuses a size below the one above.
        .async_stack_size(stack_bytes)
        .wasm_backtrace_max_frames(None)
        .generate_address_map(false);
    config
}

/// Whether code that hits `trap` here hits it on every machine.
pub(crate) fn is_deterministic(trap: Trap) -> bool {
    matches!(
        trap,
        Trap::UnreachableCodeReached
            | Trap::MemoryOutOfBounds
            | Trap::TableOutOfBounds
            | Trap::IndirectCallToNull
            | Trap::BadSignature
            | Trap::IntegerOverflow
            | Trap::IntegerDivisionByZero
            | Trap::BadConversionToInteger
    )
}
