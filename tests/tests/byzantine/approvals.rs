//! Faulty backers and checkers against approval voting.

use crate::support::{SLOT, play, within};
use baton::{
    Changes, Misbehaviour, Parachain, Verdict,
    messages::{BackingMessage, BlockContext, ChainMessage, RuntimeApiMessage, ValidationMessage, Validity},
    primitives::{ParaId, Slot, babe::PreDigest},
    runtime::Genesis,
    sim::{self, Network, Scenario, Simulation},
};
use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

const PARA: ParaId = ParaId(2000);
const APPROVED: &str = "baton_para_candidates_approved_total";
const STAGNANT: &str = "baton_approval_stagnant_forks";

/// One long session with secondary slots only, in which the last two validators forge every block of [`PARA`].
fn with_forgers(validators: usize, paras: usize, adjust: impl FnOnce(&mut Genesis)) -> Simulation {
    let scenario = Scenario::new(validators, paras)
        .misbehave(&[validators - 2, validators - 1], Misbehaviour::BackInvalid);
    let paras: Vec<_> = (PARA.0..).take(paras).map(|id| Parachain::sample(ParaId(id), 1024)).collect();
    let mut spec = sim::spec_for(&scenario, &paras).unwrap();
    let genesis = spec.built_in_genesis().unwrap();
    (genesis.epoch_length_slots, genesis.babe_c) = (2000, (1, 1_000_000_000));
    genesis.configuration.group_rotation_blocks = 0;
    adjust(genesis);
    sim::simulation_of(scenario, &spec, paras).unwrap()
}

fn change_each(simulation: Simulation, nodes: Range<usize>, changes: &Changes) -> Simulation {
    nodes.fold(simulation, |simulation, node| simulation.change(node, changes.clone()))
}

/// Every check of a candidate of [`PARA`] ends like this.
fn always_finds(validity: Validity) -> Changes {
    Changes::new().intercept(move |_| {
        let validity = validity.clone();
        move |message| match message {
            ValidationMessage::Validate { receipt, reply, .. } if receipt.descriptor.para_id == PARA => {
                reply.send(validity.clone());
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

fn backs_only_while(on: &Arc<AtomicBool>) -> Changes {
    let on = on.clone();
    Changes::new().intercept(move |_| {
        let on = on.clone();
        move |message| match message {
            BackingMessage::Advertisement(_) if !on.load(Relaxed) => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    })
}

async fn best_context(network: &Network, node: usize) -> BlockContext {
    let (runtime, at) = (network.wiring(node).unwrap().sender(), network.best(node).hash);
    runtime.ask(SLOT, |reply| RuntimeApiMessage::Context { at, reply }).await.unwrap().unwrap()
}

/// Has one forgery backed, and returns just before a run of `slots` slots that belong to the `faulty`. Secondary
/// authors are public, so they can wait for that.
async fn back_before_own_slots(network: &Network, faulty: Range<usize>, slots: u64, backing: &AtomicBool) {
    faulty.clone().for_each(|node| network.mark_faulty(node));
    network.run_slots(8).await;
    let next = PreDigest::of(&network.header(0, network.best(0).hash).unwrap()).unwrap().slot().next();
    let chain = network.wiring(0).unwrap().sender();
    let epoch =
        chain.ask(SLOT, |reply| ChainMessage::AuthoringBase { slot: next, reply }).await.unwrap().epoch;
    let is_theirs = |ahead: u64| faulty.contains(&epoch.secondary_author(Slot(next.0 + ahead)).unwrap());
    let ahead = (2..1000).find(|first| (*first..first + slots).all(is_theirs)).unwrap();
    network.run_slots(ahead - 2).await;
    backing.store(true, Relaxed);
    network.run_slots(1).await;
    backing.store(false, Relaxed);
    network.run_slots(1).await;
    assert_eq!(best_context(network, 0).await.backed.len(), 1);
}

#[test]
fn a_withheld_block_is_checked_by_honest_validators() {
    let backing = Arc::default();
    let simulation = change_each(with_forgers(16, 1, |_| {}), 11..14, &always_finds(Validity::Valid));
    play(&change_each(simulation, 14..16, &backs_only_while(&backing)), async |network| {
        back_before_own_slots(network, 11..16, 3, &backing).await;
        network.partition(&[11, 12, 13, 14, 15], false);
        network.run_slots(2).await;
        assert_eq!([0, 11].map(|node| network.metric(node, APPROVED, &[])), [0.0, 1.0]);
        network.heal();
        within!(network, 20, [14, 15].iter().all(|backer| network.slashed().contains(backer)));
    });
}

/// One approval is enough, and everyone is in tranche 0. While the honest listen, only the faulty checker speaks.
#[test]
fn a_block_that_comes_while_the_honest_restart_is_checked_before_it_is_final() {
    let backing = Arc::default();
    let simulation = with_forgers(10, 1, |genesis| {
        (genesis.configuration.needed_approvals, genesis.configuration.min_modulo_samples) = (1, 5);
    });
    let simulation = simulation.change(7, always_finds(Validity::Valid));
    play(&change_each(simulation, 8..10, &backs_only_while(&backing)), async |network| {
        back_before_own_slots(network, 7..10, 1, &backing).await;
        for node in 0..7 {
            network.stop(node).await;
            network.start(node);
            network.set_validation_delay(node, SLOT);
        }
        within!(network, 3, network.metric(7, APPROVED, &[]) == 1.0);
        within!(network, 25, [8, 9].iter().all(|backer| network.slashed().contains(backer)));
    });
}

/// The honest stand for validators whose compiler never finishes with the para's code.
fn uncheckable(paras: usize) -> Simulation {
    let stuck = always_finds(Validity::CouldNotCheck("the validation worker missed its deadline".into()));
    change_each(with_forgers(7, paras, |_| {}), 0..5, &stuck)
}

#[test]
fn finality_goes_around_a_candidate_that_cannot_be_checked() {
    let backing = Arc::default();
    play(&change_each(uncheckable(1), 5..7, &backs_only_while(&backing)), async |network| {
        back_before_own_slots(network, 5..7, 0, &backing).await;
        within!(network, 25, (0..5).all(|node| network.metric(node, STAGNANT, &[]) > 0.0));
        let stalled = network.finalized(0).number;
        within!(network, 30, (0..5).all(|node| network.finalized(node).number > stalled + 20));
        assert!(network.slashed().is_empty());
    });
}

#[test]
fn backers_that_try_again_and_again_stall_the_chain_only_once() {
    play(&uncheckable(2), async |network| {
        within!(network, 35, network.metric(0, STAGNANT, &[]) > 0.0);
        network.run_slots(5).await;
        let (stalled, mut attempts) = (network.finalized(0).number, 0);
        for _ in 0..50 {
            network.run_slots(1).await;
            attempts += best_context(network, 0)
                .await
                .backed
                .iter()
                .filter(|it| it.receipt.descriptor.para_id == PARA)
                .count();
        }
        assert!(attempts >= 5, "{attempts}");
        assert!(network.finalized(0).number >= stalled + 45, "{:?}", network.lag());
        assert!(network.last_included(ParaId(PARA.0 + 1)) >= stalled + 40);
    });
}
