//! Baton as a host of runtimes and clients that others wrote. `.ci/polkadot` fetches those and runs these tests.

mod network;
mod simulated;
mod specs;
#[expect(dead_code, reason = "the tests of real processes use the rest")]
#[path = "../processes/support.rs"]
mod support;

use std::path::{Path, PathBuf};

/// A published chain spec. No test may start a node on one of them that Baton can run.
fn published(name: &str) -> PathBuf {
    let folder =
        std::env::var("BATON_CHAIN_SPECS").expect("BATON_CHAIN_SPECS names the folder of chain specs");
    Path::new(&folder).join(name).with_extension("json")
}

fn runtime_cache() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("compiled-runtimes")
}
