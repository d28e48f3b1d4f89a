//! The runtime through its interface, on a real trie with real signatures.

mod attestations;
mod blocks;
mod chain;
mod disputes;
mod genesis;
mod inclusion;
mod offences;
mod reports;
mod transactions;
