//! Mines blocks by proof of work. It needs no key.
//!
//! The miner has a block built on the best chain, and tries nonces for it in batches on the compute pool. It takes
//! a new block when the chain grows, and twice in each block time, so that its timestamp and transactions stay fresh.

mod actor;

pub use actor::PowMiner;
pub use baton_authoring::Buses;

use baton_primitives::pow::Algorithm;
use std::{sync::Arc, time::Duration};

#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    pub algorithm: Arc<dyn Algorithm>,
    pub block_time: Duration,
    /// The most nonces to try in one block time; `None` keeps one core busy.
    pub hashes_per_block_time: Option<u64>,
}

impl Config {
    pub fn new(algorithm: Arc<dyn Algorithm>, block_time: Duration) -> Self {
        Self { algorithm, block_time, hashes_per_block_time: None }
    }
}
