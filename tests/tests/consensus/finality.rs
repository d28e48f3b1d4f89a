//! GRANDPA when its voters see different things.

use crate::support::{
    PRECOMMITS, Switch, chain, change_each, count, play, round, simulation, with_epochs, within,
};
use baton::{
    Changes, Verdict,
    messages::{AuthorMessage, ChainMessage, GrandpaMessage, Received, SyncMessage, wire::VoterStatus},
    primitives::{
        babe::PreDigest,
        grandpa::{RoundNumber, SetId, VoteKind},
    },
};
use std::time::Duration;

#[test]
fn split_rounds() {
    let split = Switch::new(true);
    let deaf = split.withholds_votes(|vote| vote.round.0 == 3 && vote.kind == VoteKind::Precommit);
    // A justification would bring the round's precommits too.
    let unproved = split.drops::<SyncMessage, _>(|it| matches!(it, ChainMessage::ImportJustification { .. }));
    play(&change_each(simulation(4, 0), [1, 2], &deaf.and(unproved)), async |network| {
        network.crash(3);
        let rounds = || [0, 1, 2].map(|node| round(network, node));
        within!(network, 30, rounds() == [3, 2, 2]);
        network.run_slots(5).await;
        assert_eq!(rounds(), [3, 2, 2]);
        split.set(false);
        within!(network, 10, rounds()[0] > 3 && rounds() == [rounds()[0]; 3]);

        within!(network, 100, round(network, 0) >= 50);
        network.start(3);
        within!(network, 6, rounds() == [round(network, 3); 3]);
        network.crash(2);
        network.expect_progress(15).await;
    });
}

#[test]
fn a_peer_that_claims_a_late_round_and_never_proves_it_keeps_nobody_behind() {
    // Each status that node 3 hears comes just after one from the liar, node 2, which sits on every request.
    let liar = Changes::new().intercept(|_| {
        |message| match message {
            GrandpaMessage::CatchUpRequest(_) => Verdict::Delay(message, Duration::from_secs(3600)),
            other => Verdict::Pass(other),
        }
    });
    play(&simulation(4, 0).change(2, liar), async |network| {
        network.crash(3);
        let peer = network.peer(2);
        let status = VoterStatus { set: SetId(0), round: RoundNumber(1_000_000) };
        let outpaced = Changes::new().intercept(move |wiring| {
            let voter = wiring.sender::<GrandpaMessage>();
            move |message| {
                if matches!(message, GrandpaMessage::Status(_)) {
                    voter.send(GrandpaMessage::Status(Received { peer, message: status }));
                }
                Verdict::Pass(message)
            }
        });
        network.set_changes(3, outpaced);
        within!(network, 30, round(network, 0) >= 10);
        network.start(3);
        within!(network, 15, round(network, 3) == round(network, 0));
    });
}

#[test]
fn estimate_off_best() {
    let (held, first_is_idle) = (Switch::new(true), Switch::new(false));
    let idle = |switch: &Switch| {
        switch.drops::<AuthorMessage, _>(|message| matches!(message, ChainMessage::AuthoringBase { .. }))
    };
    let unheard =
        held.withholds_votes(|vote| vote.kind == VoteKind::Precommit && vote.vote.target.number > 0);
    let simulation = change_each(with_epochs(4, 0, 1000), 0..4, &unheard).change(0, idle(&first_is_idle));
    play(&change_each(simulation, [1, 2], &idle(&held)), async |network| {
        // Node 0 alone builds fork A, and node 3 alone builds fork B.
        network.partition(&[3], false);
        within!(network, 60, network.best(0).number == 1);
        first_is_idle.set(true);
        let a = network.best(0);
        within!(network, 20, (0..3).all(|node| count(network, node, PRECOMMITS) > round(network, node)));
        let weight = |node| {
            let headers = chain(network, node, network.best(node));
            headers.iter().filter(|header| PreDigest::of(header).unwrap().is_primary()).count()
        };
        within!(network, 400, weight(3) > weight(0));

        network.heal();
        within!(network, 20, (0..3).all(|node| network.best(node) == network.best(3)));
        assert_ne!(chain(network, 0, network.best(0))[0].id(), a);
        assert!((0..4).all(|node| network.finalized(node).number == 0));

        held.set(false);
        first_is_idle.set(false);
        within!(network, 10, (0..4).all(|node| network.finalized(node).number > 0));
        assert!((0..4).all(|node| chain(network, node, network.best(node))[0].id() == a));
        network.expect_progress(15).await;
    });
}
