//! Baton beside its peers, on one thread. Each pair gets the same input, and must give the same result.

mod bus;
mod erasure;
mod grandpa;
mod quic;
mod runtime;
mod signatures;
mod table;
mod trie;

use parity_scale_codec::{Decode, Encode};
use std::process::ExitCode;

const GROUPS: [(&str, fn()); 7] = [
    ("erasure", erasure::compare),
    ("grandpa", grandpa::compare),
    ("signatures", signatures::compare),
    ("trie", trie::compare),
    ("runtime", runtime::compare),
    ("bus", bus::compare),
    ("quic", quic::compare),
];

/// The other side's type for the same bytes.
fn recode<T: Decode>(value: &impl Encode) -> T {
    T::decode(&mut &value.encode()[..]).expect("both sides have one encoding")
}

/// A distinct seed for each index.
fn seed(index: usize) -> [u8; 32] {
    baton_primitives::Hash::of(&index.to_le_bytes()).0
}

fn main() -> ExitCode {
    let chosen: Vec<_> = std::env::args().skip(1).collect();
    let names = GROUPS.map(|(name, _)| name);
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("there is no group {unknown:?}; choose from {}", names.join(", "));
        return ExitCode::from(2);
    }
    table::print_head();
    for (name, compare) in GROUPS {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            compare();
        }
    }
    ExitCode::SUCCESS
}
