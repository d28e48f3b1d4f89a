//! Scenarios drawn from a seed. At most f validators misbehave or are cloned; other faults know no such bound.

use super::{Fault, FaultKind, Links, Misbehaving, Scenario};
use baton_erasure::Code;
use baton_misbehaviour::Misbehaviour;
use baton_primitives::{authoring::Authoring, byzantine_threshold};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

pub(super) fn pick<T: Copy>(rng: &mut ChaCha8Rng, choices: &[T]) -> T {
    choices[rng.gen_range(0..choices.len())]
}

/// A chance with two decimals, so that the scenario reads well as a file.
fn chance(rng: &mut ChaCha8Rng, most_percent: u32) -> f64 {
    if rng.gen_bool(0.5) { 0.0 } else { f64::from(rng.gen_range(1..=most_percent)) / 100.0 }
}

impl Scenario {
    pub fn random(seed: u64) -> Self {
        // Another stream than the run's own, which has the same seed.
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(1);
        let validators = pick(rng, &[4, 4, 4, 4, 5, 5, 6, 7, 7, 7, 8, 10]);
        let slot_ms = pick(rng, &[500, 2000, 6000, 6000]);
        let latency_ms = rng.gen_range(1..=slot_ms as u32 / 40);
        let mut scenario = Self {
            validators,
            paras: rng.gen_range(0..=(validators / 2).min(3)),
            slot_ms,
            slots: rng.gen_range(12..=28),
            recovery_slots: 120,
            pov_bytes: pick(rng, &[1024, 1024, 4096, 70_000]),
            epoch_slots: Some(rng.gen_range(8..=24)),
            needed_approvals: Some(rng.gen_range(1..=4)),
            group_size: Some(pick(rng, &[2, 2, 3])),
            erasure_code: Some(pick(rng, &[Code::Matrix, Code::Polkadot])),
            queue_capacity: rng.gen_bool(0.1).then(|| pick(rng, &[2, 8, 32])),
            links: Links {
                latency_ms,
                jitter_ms: rng.gen_range(0..=latency_ms),
                bandwidth_mbit: pick(rng, &[100, 500]),
                loss: chance(rng, 3),
                duplication: chance(rng, 10),
                reordering: chance(rng, 20),
            },
            finality_delay_blocks: pick(rng, &[0, 0, 0, 0, 1, 3]),
            duplicate_threshold_percent: pick(rng, &[52, 52, 52, 60, 0]),
            ..Self::default()
        };
        if scenario.paras == 0 {
            scenario.authoring = pick(rng, &[Authoring::Babe, Authoring::Aura, Authoring::Pow]);
        }
        let mut order: Vec<_> = (0..validators).collect();
        order.shuffle(rng);
        let mut faulty = &order[..rng.gen_range(0..=byzantine_threshold(validators))];
        while !faulty.is_empty() {
            let Some(group) = faulty.split_off(..rng.gen_range(1..=faulty.len())) else { break };
            if rng.gen_bool(0.1) {
                let clones = scenario.random_fault(rng, FaultKind::ClonedKeys);
                scenario.faults.push(Fault { nodes: group.to_vec(), ..clones });
            } else {
                scenario
                    .misbehaving
                    .push(Misbehaving { validators: group.to_vec(), kind: pick(rng, Misbehaviour::ALL) });
            }
        }
        use FaultKind::{
            BadLinks, ClockSkew, CorruptBlobs, Crash, FullDisk, OneWayPartition, Partition, Slow,
        };
        for _ in 0..rng.gen_range(0..=4) {
            let kind = pick(
                rng,
                &[
                    Crash,
                    Crash,
                    Crash,
                    Partition,
                    Partition,
                    OneWayPartition,
                    BadLinks,
                    FullDisk,
                    CorruptBlobs,
                    ClockSkew,
                    Slow,
                ],
            );
            let fault = scenario.random_fault(rng, kind);
            scenario.faults.push(fault);
        }
        // Each costs a run about as much as another validator.
        if scenario.paras > 0 {
            scenario.fisherman_bond = rng.gen_bool(0.2).then(|| rng.gen_range(1..=4) * 1_000_000);
            scenario.record_approvals = rng.gen_bool(0.15);
        }
        scenario
    }

    pub(super) fn random_fault(&self, rng: &mut ChaCha8Rng, kind: FaultKind) -> Fault {
        let most = match kind {
            FaultKind::Crash if rng.gen_bool(0.2) => self.nodes(),
            // Data that more than f holders have lost is beyond any protocol.
            FaultKind::CorruptBlobs => 1,
            _ => self.validators / 2,
        };
        let count = rng.gen_range(1..=most);
        let nodes = rand::seq::index::sample(rng, self.nodes(), count).into_vec();
        let from = rng.gen_range(0..self.slots);
        let mut fault = Fault::new(kind, &nodes, from..rng.gen_range(from..=self.slots.min(from + 12)));
        let slot_ms = self.slot_ms as u32;
        match kind {
            FaultKind::ClockSkew => {
                fault.offset_ms = Some(rng.gen_range(-3 * i64::from(slot_ms)..=2 * i64::from(slot_ms)))
            }
            FaultKind::Slow => fault.factor = Some(pick(rng, &[5, 20, 100])),
            FaultKind::BadLinks => {
                fault.nodes.clear();
                fault.links = Some(Links {
                    latency_ms: rng.gen_range(1..=slot_ms),
                    jitter_ms: rng.gen_range(0..=slot_ms / 2),
                    bandwidth_mbit: pick(rng, &[1, 10, 100]),
                    loss: chance(rng, 40),
                    duplication: chance(rng, 40),
                    reordering: chance(rng, 60),
                });
            }
            _ => {}
        }
        fault
    }
}
