//! What the bridge shows to Prometheus. No label holds text from a peer.

use baton_orchestrator::Metrics as Registry;
use prometheus::{IntCounter, IntCounterVec, IntGauge};

pub(crate) struct Metrics {
    pub(crate) peers: IntGauge,
    pub(crate) authorities: IntGauge,
    pub(crate) connected_authorities: IntGauge,
    pub(crate) topics: IntGauge,
    pub(crate) stored_bytes: IntGauge,
    pub(crate) bytes_in: IntCounter,
    pub(crate) bytes_out: IntCounter,
    pub(crate) gossip_received: IntCounter,
    pub(crate) gossip_repaired: IntCounter,
    pub(crate) faults: IntCounterVec,
    pub(crate) bans: IntCounterVec,
    dropped: IntCounterVec,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        let bytes = registry.counters(
            "baton_network_bytes_total",
            "Payload bytes, but not of responses that we serve",
            &["direction"],
        );
        Self {
            peers: registry.gauge("substrate_sub_libp2p_peers_count", "Connected peers"),
            authorities: registry
                .gauge("baton_network_authorities", "Other authorities in the current session"),
            connected_authorities: registry.gauge(
                "baton_network_connected_authorities",
                "Other authorities in the current session that are connected",
            ),
            topics: registry.gauge("baton_network_gossip_topics", "Joined gossip topics"),
            stored_bytes: registry
                .gauge("baton_network_gossip_stored_bytes", "Memory that stored gossip takes"),
            bytes_in: bytes.with_label_values(&["in"]),
            bytes_out: bytes.with_label_values(&["out"]),
            gossip_received: registry.counter(
                "baton_network_gossip_received_total",
                "Gossip messages received, duplicates included",
            ),
            gossip_repaired: registry.counter(
                "baton_network_gossip_repaired_total",
                "Gossip messages that came by repair and proved valid",
            ),
            faults: registry.counters(
                "baton_network_peer_faults_total",
                "Faults of peers",
                &["reason", "severity"],
            ),
            bans: registry.counters(
                "baton_network_bans_total",
                "Bans, by the peer's discovery key or `none`",
                &["authority"],
            ),
            dropped: registry.counters(
                "baton_network_dropped_total",
                "Messages that the bridge dropped",
                &["reason"],
            ),
        }
    }

    pub(crate) fn dropped(&self, reason: &'static str, count: u64) {
        self.dropped.with_label_values(&[reason]).inc_by(count);
    }
}
