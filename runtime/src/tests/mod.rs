//! The runtime through its interface, on a real trie with real signatures.

mod attestations;
mod binding;
mod blocks;
mod chain;
mod disputes;
mod genesis;
mod inclusion;
mod offences;
mod precheck;
mod reports;
mod rules;
mod settlement;
mod transactions;
