//! Baton, a Polkadot-style relay-chain validator made of independent actors.
//!
//! This crate is the `baton` binary and the library that embeds it:
//!
//! - [`Program`] is the whole command line, with your own [`Changes`] and [`Parachain`]s;
//! - [`Node`] is one running node;
//! - [`Harness`] runs one of the [`subsystems`] alone;
//! - [`sim`] runs whole networks in virtual time.

mod assembly;
mod base_path;
mod bench;
mod cli;
mod database;
mod dev;
mod http;
mod informant;
mod keys;
mod node;
mod pallets;
mod parachain;
mod rpc;
pub mod sim;
mod slash_reporter;
mod spec;
mod status;
mod systemd;

pub use actix;
pub use baton_messages as messages;
pub use baton_misbehaviour::Misbehaviour;
pub use baton_orchestrator as orchestrator;
pub use baton_orchestrator::{Changes, Harness, Verdict, Wiring};
pub use baton_primitives as primitives;
pub use baton_runtime as runtime;
pub use baton_sample_parachain as sample_parachain;
pub use baton_store as store;
pub use cli::Program;
pub use node::{Node, NodeConfig, NodeError, Validation};
pub use parachain::Parachain;
pub use rpc::{Origins, RpcConfig};
pub use spec::{ChainSpec, Consensus, RelayCode, SpecError};

/// The real subsystems.
pub mod subsystems {
    pub use baton_accountability as accountability;
    pub use baton_approval_voting as approval_voting;
    pub use baton_aura_author as aura_author;
    pub use baton_availability_distribution as availability_distribution;
    pub use baton_availability_recovery as availability_recovery;
    pub use baton_availability_store as availability_store;
    pub use baton_babe_author as babe_author;
    pub use baton_candidate_backing as candidate_backing;
    pub use baton_candidate_validation as candidate_validation;
    pub use baton_chain as chain;
    pub use baton_code_prechecker as code_prechecker;
    pub use baton_collator as collator;
    pub use baton_dispute_coordinator as dispute_coordinator;
    pub use baton_duplicate_blocks as duplicate_blocks;
    pub use baton_fisherman as fisherman;
    pub use baton_grandpa_voter as grandpa_voter;
    pub use baton_network_bridge as network_bridge;
    pub use baton_pow_miner as pow_miner;
    pub use baton_runtime_api as runtime_api;
    pub use baton_sync as sync;
    pub use baton_transaction_pool as transaction_pool;
}
