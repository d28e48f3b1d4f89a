//! Bytes, hashes and signatures against those of Polkadot's own crates.

mod babe;
mod parachain;
mod trie;

use baton_primitives::text;
use serde_json::Value;

fn load(name: &str) -> Value {
    serde_json::from_slice(
        &std::fs::read(format!("{}/../tests/vectors/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap(),
    )
    .unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    text::from_hex(value.as_str().unwrap()).unwrap()
}

fn array<const N: usize>(value: &Value) -> [u8; N] {
    bytes(value).try_into().unwrap()
}
