//! Faulty checkers that give honest nodes different counts.

use super::*;
use crate::support::play;
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{
        ApprovalMessage, AvailabilityDistributionMessage, GrandpaMessage, Received, wire::ApprovalGossip,
    },
};
use std::sync::{Arc, Mutex};

const FAULTY: Range<usize> = 11..16;

/// Stands for assignments that reach node 0 just before it approves, and the others just after they have.
fn hears_the_faulty_late() -> Changes {
    Changes::new().intercept(|wiring| {
        let (approvals, clock) = (wiring.sender::<ApprovalMessage>(), wiring.edges().clock.clone());
        move |message| {
            let ApprovalMessage::Gossip(all) = message else { return Verdict::Pass(message) };
            let is_faulty = |it: &Received<_>| {
                matches!(&it.message, ApprovalGossip::Assignment(it) if FAULTY.contains(&it.validator.get()))
            };
            let (late, punctual): (Vec<_>, _) = all.into_iter().partition(is_faulty);
            if !late.is_empty() {
                let (approvals, pause) = (approvals.clone(), clock.sleep(SLOT));
                tokio::task::spawn_local(async move {
                    pause.await;
                    approvals.send(ApprovalMessage::Gossip(late));
                });
            }
            Verdict::Pass(ApprovalMessage::Gossip(punctual))
        }
    })
}

/// The faulty cast no votes, so finality needs node 0. As a backer, it can cover no no-show itself.
#[test]
fn a_no_show_that_one_node_alone_has_counted_is_covered() {
    let scenario = FAULTY.fold(Scenario::new(16, 1), |it, node| it.misbehave(&[node], Misbehaviour::NoShow));
    let simulation = steady_as(&Scenario::new(16, 1), scenario, |genesis| {
        genesis.configuration.needed_approvals = 2;
    });
    let abstains = Changes::new().intercept_from::<GrandpaMessage, NetworkMessage, _>(|_| |_| Verdict::Drop);
    let simulation = (1..FAULTY.start).fold(simulation, |it, node| it.change(node, hears_the_faulty_late()));
    play(&FAULTY.fold(simulation, |it, node| it.change(node, abstains.clone())), async |network| {
        network.run_slots(26).await;
        let context = context(network).await;
        assert!(context.session.group(context.cores[0].group).contains(&ValidatorIndex(0)));
        assert!(network.metric(0, "polkadot_parachain_approvals_no_shows_total", &[]) > 0.0);
        assert!(network.finalized(0).number >= 16, "{:?}", network.lag());
    });
}

/// While `held` has a list, the checkers' gossip goes there.
fn hears_no_checker_while(held: &Arc<Mutex<Option<Vec<ApprovalMessage>>>>) -> Changes {
    let held = held.clone();
    Changes::new().intercept(move |_| {
        let held = held.clone();
        move |message| match (&message, &mut *held.lock().unwrap()) {
            (ApprovalMessage::Gossip(_), Some(list)) => {
                list.push(message);
                Verdict::Drop
            }
            _ => Verdict::Pass(message),
        }
    })
}

/// Node 0 gets the approvals of a candidate just before it stagnates, so its own check is still running then. The faulty
/// sign no votes or bitfields, so finality and the para both need node 0.
#[test]
fn a_check_that_begins_as_its_candidate_stagnates_gets_no_honest_backer_shunned() {
    let held = Arc::default();
    let simulation = steady(Scenario::new(16, 1), |genesis| {
        (genesis.configuration.needed_approvals, genesis.configuration.no_show_slots) = (2, 3);
    });
    let abstains =
        Changes::new()
            .intercept_from::<GrandpaMessage, NetworkMessage, _>(|_| |_| Verdict::Drop)
            .intercept_from::<AvailabilityDistributionMessage, NetworkMessage, _>(|_| |_| Verdict::Drop);
    let simulation = FAULTY.fold(simulation, |it, node| it.change(node, abstains.clone()));
    play(&simulation.change(0, hears_no_checker_while(&held)), async |network| {
        FAULTY.for_each(|node| network.mark_faulty(node));
        network.run_slots(6).await;
        network.set_validation_delay(0, SLOT / 3);
        let best = network.best(0);
        while network.best(0) == best {
            tokio::time::sleep(SLOT / 300).await;
        }
        tokio::time::sleep(SLOT - SLOT / 12).await;
        *held.lock().unwrap() = Some(Vec::new());
        tokio::time::sleep(SLOT * 20).await;
        let late = held.lock().unwrap().take().unwrap();
        for message in late {
            network.wiring(0).unwrap().sender().send(message);
        }
        tokio::time::sleep(SLOT / 6).await;
        assert_eq!(network.metric(0, "baton_approval_shunned_backers", &[]), 2.0);

        // The script's slots have fallen behind the clock.
        network.run_slots(26).await;
        let before = included(network)[0];
        network.run_slots(10).await;
        let gained = included(network)[0] - before;
        assert!(gained >= 8, "{gained} candidates in 10 slots");
    });
}
