//! Faulty checkers that give honest nodes different counts.

use super::*;
use crate::support::play;
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{ApprovalMessage, GrandpaMessage, Received, wire::ApprovalGossip},
};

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
