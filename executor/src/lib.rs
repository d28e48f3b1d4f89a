//! Wasm execution on wasmtime, with Substrate's calling convention.
//!
//! [`validation`] runs parachain validation code, and [`relay`] a Polkadot SDK relay runtime. The other modules hold
//! what both need: the heap allocator, the host functions that use no state, compressed blobs, and a cache of
//! compiled code.

mod allocator;
mod artifacts;
pub mod compression;
mod engine;
mod host;
mod load;
pub mod relay;
pub mod validation;

pub use load::{LoadError, load_code};
pub use validation::{
    Failure, InProcess, Invalid, Limits, LocalFault, PoolConfig, Validator, Verdict, WorkerPool, worker_main,
};
