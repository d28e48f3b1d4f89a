//! Whole networks on one thread, in virtual time, replayable from a seed.
//!
//! The nodes are the production ones: the same actors, overseer, runtime, cryptography and Wasm. Only the edges
//! differ: the clock, the transport, the disk and the compute pool are simulated, and all their faults and the order
//! in which actors run follow from the seed. A monitor that shares no code with the subsystems checks the
//! invariants all through a run.
//!
//! This crate does not know how a node is put together; a [`Blueprint`] tells it. Use it through `baton::sim`.

mod adversary;
mod blueprint;
mod edges;
mod errands;
mod monitor;
mod network;
mod progress;
mod report;
mod run;
mod scenario;
mod skip;

pub use blueprint::{Blueprint, ChainFacts, Errand, Machine, Role};
pub use edges::{DiskFault, DiskSnapshot, SimDisk};
pub use monitor::{Invariant, Violation};
pub use network::Network;
pub use run::{Outcome, Simulation};
pub use scenario::{Adversary, Fault, FaultKind, Links, Misbehaving, Move, Scenario, ScenarioError};
