//! The examples do what they say.

use crate::support::{play, summary, within};
use baton::sim::{self, Scenario};

#[expect(dead_code, reason = "its main is a whole command line")]
#[path = "../../examples/own_parachain.rs"]
mod own_parachain;
#[path = "../../examples/simulated_network.rs"]
mod simulated_network;
#[path = "../../examples/subsystem_alone.rs"]
mod subsystem_alone;

#[test]
fn the_harness_example_passes() {
    subsystem_alone::main();
}

#[test]
fn the_network_example_passes() {
    simulated_network::main();
}

#[test]
fn the_example_parachain_is_included_and_finalized() {
    let (scenario, parachains) = (Scenario::new(4, 1), vec![own_parachain::counter()]);
    let spec = sim::spec_for(&scenario, &parachains).unwrap();
    play(&sim::simulation_of(scenario, &spec, parachains).unwrap(), async |network| {
        let para = || summary(network, 0, network.finalized(0)).paras.remove(0);
        within!(network, 20, para().included >= 3);
        assert_eq!(*para().head, [para().included as u8]);
    });
}
