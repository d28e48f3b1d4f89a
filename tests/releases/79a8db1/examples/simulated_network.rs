//! Four validators in virtual time. Two of them get everything for their voter a second late.

use baton::{
    Changes, Verdict,
    messages::GrandpaMessage,
    sim::{self, Scenario},
};
use std::time::Duration;

pub(crate) fn main() {
    let late = Changes::new()
        .intercept(|_| |message: GrandpaMessage| Verdict::Delay(message, Duration::from_secs(1)));
    let simulation = sim::simulation(Scenario::new(4, 1)).unwrap().change(2, late.clone()).change(3, late);

    let outcome = simulation.script(7, async |network| {
        network.run_slots(8).await;
        network.crash(0);
        network.expect_progress(20).await;
    });
    assert_eq!(outcome.violations, []);
    println!("finalized #{}, digest {}", outcome.finalized, outcome.digest);
}
