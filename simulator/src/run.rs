//! Runs a scenario, or a script, from a seed.

use crate::{
    Blueprint, DiskFault, Fault, FaultKind, Links, Network, Role, Scenario, Violation,
    adversary::Mind,
    errands::Errands,
    monitor::{History, Watch},
    report,
};
use baton_orchestrator::{Changes, Config, Harness, Placement};
use baton_primitives::{BlockNumber, Hash};
use futures::future::{join, select};
use serde::Serialize;
use std::{collections::BTreeMap, pin::pin, sync::Arc};

/// A network to simulate. One can be run many times, also from several threads.
#[derive(Clone)]
pub struct Simulation {
    scenario: Scenario,
    blueprint: Arc<dyn Blueprint>,
    changes: BTreeMap<usize, Changes>,
}

/// The result of a run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    pub seed: u64,
    /// Covers every message, timer and job, with its time. One seed and one build always give one digest.
    pub digest: Hash,
    /// The highest block that an honest node finalized.
    pub finalized: BlockNumber,
    pub violations: Vec<Violation>,
    /// How long the run lasted.
    pub slots: u64,
    /// The validators that the finalized chain has slashed.
    pub slashed: Vec<usize>,
    #[serde(skip)]
    pub(crate) history: History,
}

impl Outcome {
    /// A self-contained HTML page about the run.
    pub fn report(&self) -> String {
        report::page(self)
    }
}

impl Simulation {
    /// `blueprint` must describe the chain that `scenario` asks for.
    pub fn new(scenario: Scenario, blueprint: Arc<dyn Blueprint>) -> Self {
        Self { scenario, blueprint, changes: BTreeMap::new() }
    }

    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    /// Adds changes to a node. It still counts as honest, so whatever they break is reported.
    #[must_use]
    pub fn change(mut self, node: usize, changes: Changes) -> Self {
        let known = self.changes.remove(&node).unwrap_or_default();
        self.changes.insert(node, known.and(changes));
        self
    }

    /// Runs the scenario's faults, stops them, and waits for finality and the paras to advance.
    pub fn run(&self, seed: u64) -> Outcome {
        self.script(seed, async |network| {
            let mut clones = BTreeMap::new();
            for slot in 0..=self.scenario.slots {
                for (index, fault) in self.scenario.faults.iter().enumerate() {
                    if slot == fault.from_slot {
                        clones.insert(index, begin(fault, network));
                    }
                    if slot == fault.until_slot.unwrap_or(self.scenario.slots) {
                        self.end(fault, &clones.remove(&index).unwrap_or_default(), network);
                    }
                }
                if slot < self.scenario.slots {
                    network.run_slots(1).await;
                }
            }
            network.note("the faults stop".into());
            network.set_links(Links { loss: 0.0, ..self.scenario.links });
            (0..self.scenario.nodes()).for_each(|node| self.restart(node, network));
            match self.scenario.adversary {
                Some(_) => network.expect_endurance(self.scenario.recovery_slots).await,
                None => network.expect_progress(self.scenario.recovery_slots).await,
            }
        })
    }

    /// Starts the scenario's nodes, with its misbehaviours, adversary and links, and hands them to `script` in place of
    /// its faults.
    pub fn script(&self, seed: u64, script: impl AsyncFnOnce(&Network)) -> Outcome {
        Harness::run(async {
            let mut overseer = Config::new(Placement::CurrentThread);
            overseer.queue_capacity = self.scenario.queue_capacity.unwrap_or(overseer.queue_capacity);
            let network = Network::new(self.blueprint.clone(), overseer, self.scenario.links, seed);
            let idle_slots =
                if network.chain.paras.is_empty() { 0 } else { self.blueprint.slots_without_paras() };
            let mind = self.populate(&network, idle_slots > 0, seed);
            if idle_slots > 0 {
                network.skip_slots(idle_slots, self.scenario.validators).await;
            }
            let adversary = async {
                if let Some(mind) = mind {
                    mind.play().await
                }
            };
            select(pin!(script(&network)), pin!(join(adversary, Errands::run(&network, &self.scenario))))
                .await;
            (0..network.nodes()).for_each(|node| network.audit(node));
            let (slots, slashed, digest) = (network.slot(), network.slashed(), network.trace.digest());
            let mut seen = network.monitor.lock();
            let (violations, history) =
                (std::mem::take(&mut seen.violations), std::mem::take(&mut seen.history));
            Outcome {
                seed,
                digest,
                finalized: seen.highest_finalized().number,
                violations,
                slots,
                slashed,
                history,
            }
        })
    }

    /// With `honest_at_first`, misbehaviour begins at a node's second start.
    fn populate<'a>(&'a self, network: &'a Network, honest_at_first: bool, seed: u64) -> Option<Mind<'a>> {
        let mut later = Vec::new();
        let validators = (0..self.scenario.validators).map(Role::Validator);
        let collators = network.chain.paras.iter().copied().map(Role::Collator);
        let fisherman = self.scenario.fisherman_bond.map(|_| Role::Fisherman);
        for (node, role) in validators.chain(collators).chain(fisherman).enumerate() {
            let own = self.changes.get(&node).cloned().unwrap_or_default();
            let mut changes = own.clone();
            let listed: Vec<_> =
                self.scenario.misbehaving.iter().filter(|entry| entry.validators.contains(&node)).collect();
            for entry in &listed {
                network.note(format!("validator {node} misbehaves: {}", entry.kind));
                changes = changes.and(entry.kind.changes(&network.chain.coder));
            }
            network.add(role, if honest_at_first { own } else { changes.clone() });
            if !listed.is_empty() {
                later.extend(honest_at_first.then_some((node, changes)));
                network.mark_faulty(node);
            }
        }
        let nodes = 0..network.nodes();
        let mind = self.scenario.adversary.as_ref().map(|plan| {
            let keys = (0..self.scenario.validators).map(|node| network.keystore(node)).collect();
            network.monitor.lock().watch = Some(Watch::new(&self.scenario, &network.chain, keys));
            Mind::enlist(network, plan, seed)
        });
        nodes.for_each(|node| network.start(node));
        for (node, changes) in later {
            network.set_changes(node, changes);
        }
        mind
    }

    /// Starts a node again, unless it has left for good.
    fn restart(&self, node: usize, network: &Network) {
        if self.scenario.struck_by(FaultKind::Departure, network.slot()).all(|gone| gone != node) {
            network.start(node);
        }
    }

    fn end(&self, fault: &Fault, clones: &[usize], network: &Network) {
        network.note(format!("{} ends", fault.kind));
        match fault.kind {
            FaultKind::Partition | FaultKind::OneWayPartition => {
                network.set_partition(&fault.nodes, fault.kind == FaultKind::OneWayPartition, false);
            }
            FaultKind::BadLinks => network.set_links(self.scenario.links),
            FaultKind::ClonedKeys => clones.iter().for_each(|&clone| network.crash(clone)),
            _ => {}
        }
        for &node in &fault.nodes {
            match fault.kind {
                FaultKind::Crash => self.restart(node, network),
                FaultKind::FullDisk => {
                    // A node that has met the full disk may not have ended yet.
                    if network.disk(node).is_failing() {
                        network.crash(node);
                    }
                    network.disk(node).clear_faults();
                    self.restart(node, network);
                }
                FaultKind::ClockSkew => network.set_clock_offset(node, 0),
                FaultKind::Slow => network.set_slowdown(node, 1),
                // A node that saw its key in use elsewhere signs nothing until its operator restarts it.
                FaultKind::ClonedKeys => {
                    network.crash(node);
                    network.start(node);
                }
                _ => {}
            }
        }
    }
}

/// Returns the nodes that the fault added.
fn begin(fault: &Fault, network: &Network) -> Vec<usize> {
    network.note(format!("{fault}"));
    match fault.kind {
        FaultKind::Partition | FaultKind::OneWayPartition => {
            network.set_partition(&fault.nodes, fault.kind == FaultKind::OneWayPartition, true);
        }
        FaultKind::BadLinks => network.set_links(fault.links.unwrap_or_default()),
        _ => {}
    }
    let mut clones = Vec::new();
    for &node in &fault.nodes {
        match fault.kind {
            FaultKind::Crash | FaultKind::Departure => network.crash(node),
            FaultKind::FullDisk => network
                .disk(node)
                .plan(network.trace.draw(|rng| rand::Rng::gen_range(rng, 1..20)), DiskFault::Full),
            // The chain's own large values cannot be fetched again, so damage to them rightly ends a node.
            FaultKind::CorruptBlobs => drop(
                network
                    .disk(node)
                    .corrupt_blobs(|name| !name.starts_with("state-") && !name.starts_with("body-")),
            ),
            FaultKind::ClockSkew => network.set_clock_offset(node, fault.offset_ms.unwrap_or(0)),
            FaultKind::Slow => network.set_slowdown(node, fault.factor.unwrap_or(1)),
            FaultKind::ClonedKeys => clones.push(network.add(network.role(node), Changes::new())),
            _ => {}
        }
    }
    clones.iter().for_each(|&clone| network.start(clone));
    clones
}
