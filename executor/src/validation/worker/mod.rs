//! Validation in other processes, so that code which breaks out of wasmtime finds no keys.
//!
//! A worker starts with an empty environment and one socket to the node, and then gives up all system calls but
//! those for memory and that socket. Code, artifacts and PoVs all come through it.
//!
//! Workers that run code live long and keep it loaded. Each compilation gets a new worker that has run nothing:
//! one para's code can then never shape another's artifact, and the compiler's memory goes back to the system.

mod cpu_time;
mod pool;
mod process;
pub(super) mod protocol;
mod serve;
mod setbacks;
mod speed;
pub(super) mod system;

pub use pool::{PoolConfig, WorkerPool};
pub use serve::worker_main;
