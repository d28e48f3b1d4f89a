use baton_messages::Validity;
use baton_orchestrator::Metrics as Registry;
use prometheus::{Histogram, IntCounterVec, IntGauge};

pub(crate) struct Metrics {
    requests: IntCounterVec,
    pub(crate) waiting: IntGauge,
    pub(crate) duration: Histogram,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            requests: registry.counters(
                "polkadot_parachain_validation_requests_total",
                "Candidates checked, by result",
                &["validity"],
            ),
            waiting: registry.gauge("baton_validation_waiting_jobs", "Candidates that wait to be checked"),
            duration: registry.timer(
                "polkadot_parachain_candidate_validation_validate_from_exhaustive",
                "Time to check one candidate",
            ),
        }
    }

    pub(crate) fn count(&self, validity: &Validity) {
        let label = match validity {
            Validity::Valid => "valid",
            Validity::Invalid(_) => "invalid",
            Validity::CouldNotCheck(_) => "validation failure",
        };
        self.requests.with_label_values(&[label]).inc();
    }
}
