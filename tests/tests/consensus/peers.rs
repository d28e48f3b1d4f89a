//! Peers that are far away, forge, or move.

use crate::support::{Switch, count, play, warnings, with_epochs, within};
use baton::{
    Changes, Verdict,
    messages::{
        GrandpaMessage, NetworkMessage,
        wire::{Discovery, Gossip, SharedRecord, protocol},
    },
    primitives::crypto::{KeyType, sr25519::Public},
    sim::{self, Links, Scenario},
    store::Table,
};
use parity_scale_codec::Encode;

const FAULTS: &str = "baton_network_peer_faults_total";

/// While on, the node's own votes go out with signatures for another block.
fn forger(forging: &Switch) -> Changes {
    let forging = forging.clone();
    Changes::new().intercept_from::<GrandpaMessage, NetworkMessage, _>(move |wiring| {
        let (forging, keystore) = (forging.clone(), wiring.edges().keystore.clone());
        move |mut message| {
            if let NetworkMessage::Publish(gossip) = &mut message {
                for item in gossip.iter_mut().filter(|_| forging.is_on()) {
                    if let Gossip::Vote(own) = item
                        && keystore.grandpa(&own.vote.voter).is_some()
                    {
                        own.vote.target.hash.0[0] ^= 1;
                    }
                }
            }
            Verdict::Pass(message)
        }
    })
}

#[test]
fn slow_links() {
    let (mut scenario, forging) = (Scenario::new(4, 1), Switch::new(false));
    let links = &mut scenario.links;
    (links.latency_ms, links.jitter_ms, links.duplication, links.reordering) = (3500, 500, 0.3, 0.3);
    play(&sim::simulation(scenario).unwrap().change(3, forger(&forging)), async |network| {
        within!(network, 80, (0..5).all(|node| network.finalized(node).number >= 15));
        assert!((0..5).all(|node| network.metric(node, FAULTS, &[("severity", "malicious")]) == 0.0));

        network.mark_faulty(3);
        forging.set(true);
        within!(network, 30, network.metric(0, FAULTS, &[("reason", "bad_vote_signature")]) >= 2.0);
        assert_eq!(warnings(0, "bad_vote_signature"), 1);
        assert_eq!(warnings(0, "A peer broke the protocol"), 1);
        forging.set(false);
        network.set_links(Links::default());
        network.expect_progress(50).await;
    });
}

#[test]
fn moved_validator() {
    const MOVED: usize = 5;
    const ADDRESS_BOOK: Table<Public, SharedRecord> = Table::new("network-bridge/records");
    play(&with_epochs(7, 3, 100), async |network| {
        let statements =
            || count(network, MOVED, "polkadot_parachain_candidate_backing_signed_statements_total");
        within!(network, 15, statements() > 0);
        let key = Public(network.wiring(MOVED).unwrap().edges().keystore.public_keys(KeyType::DISCOVERY)[0]);
        let known_to = |node| ADDRESS_BOOK.get(&*network.disk(node).open().db, &key).unwrap().unwrap();
        let old = known_to(0);
        network.crash(MOVED);
        network.change_port(MOVED);
        network.start(MOVED);
        let others = || (0..network.nodes()).filter(|node| *node != MOVED);
        within!(network, 3, others().all(|node| known_to(node).record.addresses != old.record.addresses));
        let new = known_to(0);

        network.run_slots(1).await;
        let stale = |node| {
            network.metric(
                node,
                "baton_network_dropped_total",
                &[("reason", "stale_or_foreign_address_record")],
            )
        };
        let before: Vec<_> = others().map(stale).collect();
        let late = Discovery::Records(vec![old]).encode();
        assert!(others().all(|node| network.inject(
            usize::from(node == 0),
            node,
            protocol::DISCOVERY,
            late.clone()
        )));
        within!(network, 1, others().zip(&before).all(|(node, before)| stale(node) > *before));
        within!(network, 4, statements() > 0);
        assert!(others().all(|node| known_to(node) == new));
        network.expect_progress(15).await;
    });
}
