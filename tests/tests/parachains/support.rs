//! Setting up a network, and reading its chain.

use baton::{
    Changes, Parachain,
    messages::{BlockContext, RuntimeApiMessage},
    primitives::{
        BlockId, Hash, ParaId, SessionIndex,
        crypto::{development_uri, sr25519::Pair},
        parachain::PlacedCandidate,
    },
    runtime::{AccountId, ChainSummary, Genesis, OffenceKind, query},
    sim::{self, Network, Scenario, Simulation},
};
use std::{
    ops::Range,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

pub(crate) const SLOT: Duration = Duration::from_secs(6);
pub(crate) const NO_SHOW_SLOTS: u32 = 3;
pub(crate) const PARA: ParaId = ParaId(2000);

pub(crate) const APPROVED: &str = "baton_para_candidates_approved_total";
pub(crate) const CHECKS: &str = "polkadot_parachain_approvals_produced_total";
pub(crate) const CONCLUDED: &str = "polkadot_parachain_candidate_dispute_concluded";
pub(crate) const DISPUTES: &str = "polkadot_parachain_candidate_disputes_total";
pub(crate) const NO_SHOWS: &str = "polkadot_parachain_approvals_no_shows_total";
pub(crate) const REVERTED: &str = "baton_reverted_blocks_total";

/// One long session, in which the first group backs the first para throughout. Unless the scenario seats others,
/// that is validators 0 to 2 of 7, and 0 and 1 of 4 or 10.
pub(crate) fn steady(scenario: Scenario, adjust: impl FnOnce(&mut Genesis)) -> Simulation {
    let paras: Vec<_> =
        (PARA.0..).take(scenario.paras).map(|id| Parachain::sample(ParaId(id), scenario.pov_bytes)).collect();
    let mut spec = sim::spec_for(&scenario, &paras).unwrap();
    let genesis = spec.built_in_genesis().unwrap();
    genesis.epoch_length_slots = scenario.epoch_slots.unwrap_or(1000);
    genesis.configuration.group_rotation_blocks = 0;
    genesis.configuration.no_show_slots = NO_SHOW_SLOTS;
    adjust(genesis);
    sim::simulation_of(scenario, &spec, paras).unwrap()
}

/// Leaves each slot to its secondary author.
pub(crate) fn without_forks(genesis: &mut Genesis) {
    genesis.babe_c = (1, 1_000_000_000);
}

pub(crate) fn change_each(
    simulation: Simulation,
    nodes: Range<usize>,
    changes: impl Fn(usize) -> Changes,
) -> Simulation {
    nodes.fold(simulation, |simulation, node| simulation.change(node, changes(node)))
}

/// Runs a script, during which no invariant may break.
pub(crate) fn play(simulation: Simulation, script: impl AsyncFnOnce(&Network)) {
    let seed = std::env::var("BATON_SEED").map_or(1, |seed| seed.parse().expect("BATON_SEED is a number"));
    assert_eq!(simulation.script(seed, script).violations, []);
}

/// Runs the network until the condition holds, and fails if that takes more than so many slots.
macro_rules! within {
    ($network:expr, $slots:expr, $condition:expr) => {
        assert!(
            $network.run_until($slots, || $condition).await,
            "by slot {}, with lags {:?} and violations {:?}, not yet: {}",
            $network.slot(),
            $network.lag(),
            $network.violations(),
            stringify!($condition),
        )
    };
}
pub(crate) use within;

/// Lets a script turn a fault on and off.
#[derive(Clone)]
pub(crate) struct Switch(Arc<AtomicBool>);

impl Switch {
    pub(crate) fn new(on: bool) -> Self {
        Self(Arc::new(on.into()))
    }

    pub(crate) fn set(&self, on: bool) {
        self.0.store(on, Ordering::Relaxed);
    }

    pub(crate) fn is_on(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// A list that interceptors and a script share.
#[derive(Clone)]
pub(crate) struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T: Clone> Log<T> {
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    pub(crate) fn push(&self, entry: T) {
        self.0.lock().unwrap().push(entry);
    }

    pub(crate) fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    pub(crate) fn matching(&self, wanted: impl Fn(&T) -> bool) -> Vec<T> {
        self.0.lock().unwrap().iter().filter(|entry| wanted(entry)).cloned().collect()
    }

    pub(crate) fn any(&self, wanted: impl Fn(&T) -> bool) -> bool {
        self.0.lock().unwrap().iter().any(wanted)
    }
}

/// A development validator's account key, which is also its key for parachain duties.
pub(crate) fn key(validator: usize) -> Pair {
    Pair::from_uri(&development_uri(validator).parse().unwrap())
}

pub(crate) fn accounts(validators: impl IntoIterator<Item = usize>) -> Vec<AccountId> {
    validators.into_iter().map(AccountId::development).collect()
}

pub(crate) fn total(network: &Network, nodes: Range<usize>, name: &str, labels: &[(&str, &str)]) -> f64 {
    nodes.map(|node| network.metric(node, name, labels)).sum()
}

pub(crate) fn summary_at(network: &Network, node: usize, block: Hash) -> ChainSummary {
    query::summary(&network.state(node, block).unwrap()).unwrap()
}

/// The chain that node 0 has finalized.
pub(crate) fn summary(network: &Network) -> ChainSummary {
    summary_at(network, 0, network.finalized(0).hash)
}

/// Asserts that the finalized chain has slashed and disabled these validators, for this offence, and no others.
pub(crate) fn assert_punished(network: &Network, validators: &[usize], offence: OffenceKind) {
    assert_eq!(network.slashed(), validators);
    let (chain, offenders) = (summary(network), accounts(validators.iter().copied()));
    assert!(
        chain.slashed.iter().all(|slash| slash.offence == offence && slash.amount > 0),
        "{:?}",
        chain.slashed
    );
    let sitting: Vec<_> = chain.validators.into_iter().filter(|it| offenders.contains(it)).collect();
    assert_eq!(chain.disabled, sitting);
}

pub(crate) async fn context(network: &Network, node: usize, at: Hash) -> BlockContext {
    let runtime = network.wiring(node).unwrap().sender();
    runtime.ask(SLOT, |reply| RuntimeApiMessage::Context { at, reply }).await.unwrap().unwrap()
}

pub(crate) struct Inclusion {
    pub(crate) block: BlockId,
    pub(crate) session: SessionIndex,
    pub(crate) candidate: PlacedCandidate,
}

/// Runs until node 0 has a new best block that includes a candidate: a quarter into that block's slot.
pub(crate) async fn next_inclusion(network: &Network) -> Inclusion {
    for _ in 0..10 {
        let before = network.best(0);
        within!(network, 10, network.best(0) != before);
        let block = network.best(0);
        let context = context(network, 0, block.hash).await;
        if let Some(candidate) = context.included.into_iter().next() {
            return Inclusion { block, session: context.own_session.index, candidate };
        }
    }
    panic!("ten blocks included no candidate");
}
