//! What the tests share.

use baton::{
    primitives::{
        Hash,
        babe::Epoch,
        codec,
        crypto::{Keystore, development_uri},
    },
    sim::{Network, Simulation},
};
use std::time::Duration;

pub(crate) const SLOT: Duration = Duration::from_secs(6);

/// `BATON_TEST_SEED` runs the tests from another seed.
pub(crate) fn seed() -> u64 {
    std::env::var("BATON_TEST_SEED").map_or(1, |seed| seed.parse().expect("BATON_TEST_SEED is a number"))
}

pub(crate) fn keystore(validator: usize) -> Keystore {
    Keystore::with_session_keys(&development_uri(validator).parse().unwrap()).unwrap()
}

/// The current and the next epoch, in a node's state after `block`.
pub(crate) fn epochs(network: &Network, node: usize, block: Hash) -> [Epoch; 2] {
    let mut state = network.state(node, block).unwrap();
    ["BabeApi_current_epoch", "BabeApi_next_epoch"]
        .map(|method| codec::decode(&network.chain().runtime.call(&mut state, method, &[]).unwrap()).unwrap())
}

/// Runs a script that must break no invariant.
#[track_caller]
pub(crate) fn play(simulation: &Simulation, script: impl AsyncFnOnce(&Network)) {
    assert_eq!(simulation.script(seed(), script).violations, []);
}

/// Runs the network until a condition holds, and fails if that takes more than so many slots.
macro_rules! within {
    ($network:expr, $slots:expr, $condition:expr) => {
        assert!(
            $network.run_until($slots, || $condition).await,
            "by slot {}, with lags {:?} and violations {:?}, not yet: {}",
            $network.slot(),
            $network.lag(),
            $network.violations(),
            stringify!($condition),
        )
    };
}
pub(crate) use within;
