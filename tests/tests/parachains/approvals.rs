//! Checkers that are silent, slow or restarted.

use crate::{faults::hold_finality, support::*};
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{
        ApprovalMessage, NetworkMessage, Received,
        wire::{ApprovalGossip, AssignmentKind, Gossip},
    },
    primitives::Hash,
    sim::{Network, Scenario},
};
use std::time::Duration;

/// An assignment or approval that a checker made itself.
#[derive(Clone)]
struct Said {
    checker: usize,
    at: Duration,
    message: ApprovalGossip,
}

impl Said {
    fn kind(&self) -> Option<AssignmentKind> {
        if let ApprovalGossip::Assignment(it) = &self.message { Some(it.kind) } else { None }
    }
}

/// Records what a checker says. While `muted`, no approval gossip leaves it.
fn record(checker: usize, said: &Log<Said>, muted: &Switch) -> Changes {
    let (said, muted) = (said.clone(), muted.clone());
    Changes::new().intercept_from::<ApprovalMessage, NetworkMessage, _>(move |wiring| {
        let (said, muted, clock) = (said.clone(), muted.clone(), wiring.edges().clock.clone());
        move |message| {
            let NetworkMessage::Publish(gossip) = &message else { return Verdict::Pass(message) };
            for item in gossip {
                let (author, message) = match item {
                    Gossip::Approval(message @ ApprovalGossip::Assignment(it)) => (it.validator, message),
                    Gossip::Approval(message @ ApprovalGossip::Approval(it)) => (it.validator, message),
                    _ => continue,
                };
                if author.get() == checker {
                    said.push(Said { checker, at: clock.uptime(), message: message.clone() });
                }
            }
            if muted.is_on() { Verdict::Drop } else { Verdict::Pass(message) }
        }
    })
}

fn has_announced(said: &Log<Said>, checker: usize, block: Hash) -> bool {
    said.any(|it| it.checker == checker && it.message.block() == block && it.kind().is_some())
}

fn has_approved(said: &Log<Said>, checker: usize, block: Hash) -> bool {
    said.any(|it| it.checker == checker && it.message.block() == block && it.kind().is_none())
}

fn deliver(network: &Network, said: &[Said]) {
    for node in 0..10 {
        let received = |it: &Said| Received { peer: network.peer(it.checker), message: it.message.clone() };
        network
            .wiring(node)
            .unwrap()
            .sender()
            .send(ApprovalMessage::Gossip(said.iter().map(received).collect()));
    }
}

async fn is_approved(network: &Network, node: usize, inclusion: &Inclusion) -> bool {
    let question = |reply| ApprovalMessage::ApprovedPrefix { chain: vec![inclusion.block], reply };
    network.wiring(node).unwrap().sender().ask(SLOT, question).await.unwrap() == 1
}

/// The checkers cannot hear each other, so all of them check. The script chooses what is heard.
#[test]
fn silent_checker() {
    let (said, muted) = (Log::new(), Switch::new(true));
    let simulation = steady(Scenario::new(10, 1), without_forks);
    play(change_each(simulation, 0..10, |node| record(node, &said, &muted)), async |network| {
        for _ in 0..10 {
            let inclusion = next_inclusion(network).await;
            let block = inclusion.block;
            within!(network, 1, (2..10).all(|checker| has_approved(&said, checker, block.hash)));
            let mut all = said.matching(|it| it.message.block() == block.hash);
            let first: Vec<_> = all.iter().filter(|it| it.kind() == Some(AssignmentKind::Modulo)).collect();
            let last = all.iter().rfind(|it| it.kind().is_some()).unwrap();
            if first.len() < 3 || last.at < first[0].at + SLOT / 15 {
                deliver(network, &all);
                continue;
            }
            let (silent, approvers) = (first[0].checker, [first[1].checker, first[2].checker, last.checker]);
            all.retain(|it| approvers.contains(&it.checker) || (it.checker == silent && it.kind().is_some()));
            deliver(network, &all);

            network.run_slots(u64::from(NO_SHOW_SLOTS) - 1).await;
            assert!(!is_approved(network, 0, &inclusion).await);
            assert!(network.finalized(0).number < block.number);
            // Steps fall a moment before the timer, hence one more.
            let mut steps = 0..5;
            network.run_until(2, || steps.next().is_none()).await;
            assert!(is_approved(network, 0, &inclusion).await);
            assert!(network.metric(0, NO_SHOWS, &[]) >= 1.0);
            within!(network, 2, (0..10).all(|node| network.finalized(node).number >= block.number));
            return;
        }
        panic!("no block had three checkers in tranche 0 and one later");
    });
}

/// Two of the four checkers are silent, so the other two are not over a third, and no tranche is left to cover.
#[test]
fn silent_checker_with_every_non_backer_in_tranche_zero() {
    let (said, muted) = (Log::new(), Switch::new(false));
    let scenario =
        Scenario::new(7, 1).misbehave(&[3], Misbehaviour::NoShow).misbehave(&[4], Misbehaviour::NoShow);
    let simulation = steady(scenario, |genesis| {
        without_forks(genesis);
        genesis.configuration.min_modulo_samples = 3;
    });
    play(change_each(simulation, 0..7, |node| record(node, &said, &muted)), async |network| {
        let inclusion = next_inclusion(network).await;
        let about_block = || said.matching(|it| it.message.block() == inclusion.block.hash);
        network.run_slots(u64::from(NO_SHOW_SLOTS) - 1).await;
        let heard = about_block();
        assert_eq!(heard.iter().filter(|it| it.kind() == Some(AssignmentKind::Modulo)).count(), 4);
        assert!(!is_approved(network, 0, &inclusion).await);
        within!(network, 3, (0..7).all(|node| network.finalized(node).number >= inclusion.block.number));
        assert_eq!(about_block().len(), heard.len());
    });
}

fn checker_restart(second_is_needed: bool) {
    let (said, muted, held) = (Log::new(), Switch::new(false), Switch::new(true));
    let simulation = steady(Scenario::new(7, 1), without_forks);
    let changes = |node| record(node, &said, &muted).and(hold_finality(&held));
    play(change_each(simulation, 0..7, changes), async |network| {
        let delay_checks = |delay| (3..7).for_each(|node| network.set_validation_delay(node, delay));
        delay_checks(SLOT / 2);
        let (inclusion, first, second) = loop {
            assert!(network.slot() < 30, "every checker always announced");
            let inclusion = next_inclusion(network).await;
            let announced = |node: &usize| has_announced(&said, *node, inclusion.block.hash);
            if let Some((first, second)) = (3..7).find(announced).zip((3..7).find(|node| !announced(node))) {
                break (inclusion, first, second);
            }
        };
        let block = inclusion.block.hash;
        assert!(!has_approved(&said, first, block));
        network.crash(first);
        network.crash(second);
        delay_checks(Duration::ZERO);
        // With their approvals unheard, the remaining checkers become no-shows that need cover.
        muted.set(second_is_needed);
        network.run_slots(1).await;
        muted.set(false);
        let others = (3..7).filter(|node| second_is_needed && ![first, second].contains(node));
        others.clone().for_each(|node| network.crash(node));

        network.start(first);
        if !second_is_needed {
            within!(network, 8, has_approved(&said, first, block));
        }
        network.start(second);
        if second_is_needed {
            within!(network, 8, has_approved(&said, first, block) && has_approved(&said, second, block));
        } else {
            // It signs again, for later blocks.
            within!(
                network,
                15,
                network.metric(second, "polkadot_parachain_assignments_produced", &[]) > 0.0
            );
            assert!(is_approved(network, second, &inclusion).await);
        }
        others.for_each(|node| network.start(node));
        held.set(false);
        network.expect_progress(15).await;
        assert_eq!(has_announced(&said, second, block), second_is_needed);
    });
}

#[test]
fn checker_restart_when_the_second_is_still_needed() {
    checker_restart(true);
}

#[test]
fn checker_restart_when_the_second_is_no_longer_needed() {
    checker_restart(false);
}

#[test]
fn mass_restart() {
    let (said, muted, held) = (Log::new(), Switch::new(false), Switch::new(true));
    let simulation = steady(Scenario::new(10, 1), |genesis| genesis.epoch_length_slots = 10);
    let changes = |node| record(node, &said, &muted).and(hold_finality(&held));
    play(change_each(simulation, 0..10, changes), async |network| {
        within!(network, 8, network.metric(0, APPROVED, &[]) >= 2.0);
        for node in 5..10 {
            network.stop(node).await;
        }
        held.set(false);
        network.run_slots(10).await;
        assert_eq!(network.finalized(0).number, 0);
        within!(network, 5, summary_at(network, 0, network.best(0).hash).session.0 > 0);
        for node in 0..5 {
            network.stop(node).await;
        }
        let before = said.take();
        (0..10).for_each(|node| network.start(node));
        network.expect_progress(20).await;

        let after = said.take();
        let repeated_at = |old: &Said| after.iter().position(|it| it.message == old.message);
        assert!(before.iter().filter(|it| it.kind().is_none()).count() >= 6);
        for approval in before.iter().filter(|it| it.kind().is_none()) {
            let of_duty =
                |it: &&Said| it.checker == approval.checker && it.message.block() == approval.message.block();
            let assignment = before.iter().find(of_duty).unwrap();
            assert!(repeated_at(assignment).unwrap() < repeated_at(approval).unwrap());
        }
        within!(network, 8, network.lag().last() <= Some(&2));
    });
}

#[test]
fn slow_validation() {
    /// A message comes by its row and by its column; the third copy is room for repair.
    const MOST_COPIES: f64 = 3.0;
    let published = Log::new();
    let counting = published.clone();
    let count = Changes::new().intercept(move |_| {
        let published = counting.clone();
        move |message| {
            if let NetworkMessage::Publish(gossip) = &message {
                published.push(gossip.len());
            }
            Verdict::Pass(message)
        }
    });
    play(steady(Scenario::new(10, 1), |_| {}).change(0, count), async |network| {
        (6..10).for_each(|node| network.set_validation_delay(node, SLOT * (NO_SHOW_SLOTS + 1)));
        let mut received_before = 0.0;
        for blocks in [10, 20, 30, 40] {
            within!(network, 15, network.best(0).number >= blocks);
            let received = network.metric(0, "baton_network_gossip_received_total", &[]);
            let copies = (received - received_before) / published.take().iter().sum::<usize>() as f64;
            assert!((0.5..=MOST_COPIES).contains(&copies), "{copies} copies of each message");
            received_before = received;
        }
        assert!(network.metric(0, NO_SHOWS, &[]) > 0.0);
        let worst = network.lag().into_iter().max().unwrap();
        assert!((NO_SHOW_SLOTS..=3 * NO_SHOW_SLOTS).contains(&worst), "{:?}", network.lag());
        (6..10).for_each(|node| network.set_validation_delay(node, Duration::ZERO));
        within!(network, 15, network.lag().iter().rev().take(3).all(|lag| *lag < NO_SHOW_SLOTS));
        assert_eq!(total(network, 0..10, DISPUTES, &[]), 0.0);
    });
}
