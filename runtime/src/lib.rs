//! The built-in relay runtime: sessions, stake, the para registry, scheduling, inclusion, disputes and offences.
//!
//! [`BuiltIn`] holds nothing. All it knows is in the state that each call is given, starting from
//! [`Genesis::storage`]. A block is a timestamp, the parachains inherent, and then signed [`Call`]s and offence
//! reports. Building and executing run the same code: where the builder leaves an item out, the executor rejects
//! the block. What it does depends on the chain's [`Rules`].

mod accounts;
mod api;
mod attestations;
mod authorship;
mod binding;
mod block;
mod call;
mod configuration;
mod disputes;
mod finality;
mod genesis;
mod keys;
mod offences;
mod parachains;
pub mod query;
mod reports;
mod rules;
mod screening;
mod sessions;
mod slashing;
mod staking;
mod storage;
mod transaction;

pub use accounts::{Account, Balance, Nonce};
pub use api::BuiltIn;
pub use attestations::RecordedApproval;
pub use call::Call;
pub use configuration::{HostConfiguration, InvalidSetting};
pub use genesis::{BalanceGenesis, Genesis, ParaGenesis, ValidatorGenesis};
pub use keys::{AccountId, AddressError, KeyProof, SessionKeys};
pub use query::{ChainSummary, DisputeCounts, ParaSummary};
pub use reports::OpenReport;
pub use rules::Rules;
pub use slashing::{OffenceKind, Slash};
pub use transaction::{MAX_REPORTED_HEADER_BYTES, MAX_TRANSACTION_BYTES};

/// The layout of the state trie and of extrinsics roots.
pub const LAYOUT: baton_primitives::trie::Layout = baton_primitives::trie::Layout::V1;

#[cfg(test)]
mod tests;
