use baton_orchestrator::Metrics as Registry;
use prometheus::{IntCounter, IntCounterVec, IntGauge};

pub(crate) struct Metrics {
    pub(crate) opened: IntCounter,
    pub(crate) concluded: IntCounterVec,
    pub(crate) votes: IntCounterVec,
    pub(crate) participations: IntCounter,
    pub(crate) stored_votes: IntGauge,
    pub(crate) spam_slots: IntGauge,
    pub(crate) disabled: IntGauge,
    pub(crate) unacknowledged: IntGauge,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            opened: registry
                .counter("polkadot_parachain_candidate_disputes_total", "Disputes that we learned of"),
            concluded: registry.counters(
                "polkadot_parachain_candidate_dispute_concluded",
                "Concluded disputes",
                &["validity"],
            ),
            votes: registry.counters(
                "polkadot_parachain_candidate_dispute_votes",
                "Dispute votes that we took in",
                &["validity"],
            ),
            participations: registry
                .counter("baton_dispute_participations_total", "Our attempts to check a disputed candidate"),
            stored_votes: registry.gauge("baton_dispute_stored_votes", "Dispute votes that we hold"),
            spam_slots: registry.gauge("baton_dispute_spam_slots_used", "Spam slots in use, over all voters"),
            disabled: registry.gauge(
                "baton_dispute_disabled_validators",
                "Validators of the newest session whose disputes are ignored",
            ),
            unacknowledged: registry.gauge(
                "baton_dispute_unacknowledged_votes",
                "Our votes that await acknowledgement, once for each recipient",
            ),
        }
    }
}
