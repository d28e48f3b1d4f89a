//! The examples do what they say.

use crate::support::{play, summary, within};
use baton::{
    Parachain,
    sim::{self, Scenario},
};

#[expect(dead_code, reason = "its main is a whole command line")]
#[path = "../../examples/own_parachain.rs"]
mod own_parachain;
#[path = "../../examples/simulated_network.rs"]
mod simulated_network;
#[path = "../../examples/subsystem_alone.rs"]
mod subsystem_alone;

/// The examples as they were released. They never change.
#[path = "../../releases/79a8db1/examples"]
mod released {
    #[expect(dead_code, reason = "it is a whole command line")]
    mod changed_node;
    #[expect(dead_code, reason = "its main is a whole command line")]
    pub(super) mod own_parachain;
    pub(super) mod simulated_network;
    pub(super) mod subsystem_alone;
}

#[test]
fn the_harness_example_passes() {
    subsystem_alone::main();
    released::subsystem_alone::main();
}

#[test]
fn the_network_example_passes() {
    simulated_network::main();
    released::simulated_network::main();
}

#[test]
fn the_example_parachain_is_included_and_finalized() {
    [own_parachain::counter(), released::own_parachain::counter()].into_iter().for_each(is_finalized);
}

fn is_finalized(counter: Parachain) {
    let (scenario, parachains) = (Scenario::new(4, 1), vec![counter]);
    let spec = sim::spec_for(&scenario, &parachains).unwrap();
    play(&sim::simulation_of(scenario, &spec, parachains).unwrap(), async |network| {
        let para = || summary(network, 0, network.finalized(0)).paras.remove(0);
        within!(network, 20, para().included >= 3);
        assert_eq!(*para().head, [para().included as u8]);
    });
}
