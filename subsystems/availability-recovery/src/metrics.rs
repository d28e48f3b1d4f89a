use baton_messages::Recovered;
use baton_orchestrator::Metrics as Registry;
use prometheus::{Histogram, IntCounter, IntCounterVec};

pub(crate) struct Metrics {
    pub(crate) started: IntCounter,
    finished: IntCounterVec,
    pub(crate) duration: Histogram,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            started: registry.counter("baton_availability_recoveries_started_total", "Recoveries that began"),
            finished: registry.counters(
                "polkadot_parachain_availability_recovery_recoveries_finished",
                "Recoveries that ended, by result",
                &["result"],
            ),
            duration: registry
                .timer("polkadot_parachain_availability_recovery_time_total", "Time that a recovery took"),
        }
    }

    pub(crate) fn count(&self, recovered: &Recovered) {
        let label = match recovered {
            Recovered::Data(_) => "success",
            Recovered::BadEncoding => "invalid",
            Recovered::Unavailable => "failure",
        };
        self.finished.with_label_values(&[label]).inc();
    }
}
