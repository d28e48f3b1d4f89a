//! Scenarios with an adversary, drawn from a seed. It holds at most f validators of every set that the run can have.

use super::{Adversary, Fault, FaultKind, Links, Move, Scenario, random::pick};
use baton_erasure::Code;
use baton_primitives::{authoring::Authoring, byzantine_threshold};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

/// What befalls the honest validators, besides short faults.
#[derive(Clone, Copy, PartialEq)]
enum Plot {
    None,
    /// One leaves the set.
    Retirement,
    /// One is down for so long that it must sync.
    Absence,
    /// More than f are down for hundreds of slots.
    Stall,
    /// More than f never come back.
    Departure,
}

impl Scenario {
    pub fn random_with_adversary(seed: u64) -> Self {
        // Another stream than the run's own, which has the same seed.
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(2);
        let plot = match rng.gen_range(0..100) {
            0..4 => Plot::Stall,
            4..10 => Plot::Departure,
            10..22 => Plot::Absence,
            22..32 => Plot::Retirement,
            _ => Plot::None,
        };
        let validators = match plot {
            Plot::None => pick(rng, &[4, 4, 4, 4, 4, 5, 6, 7, 7, 7, 7, 7, 7, 8, 10, 10, 10, 13, 16]),
            Plot::Retirement => pick(rng, &[5, 5, 8, 11]),
            Plot::Absence | Plot::Stall => pick(rng, &[4, 4, 7]),
            Plot::Departure => pick(rng, &[6, 7]),
        };
        let leaving = match plot {
            Plot::Retirement => 1,
            Plot::Departure => byzantine_threshold(validators) + 1,
            _ => 0,
        };
        // Data that more than f holders have taken with them is beyond any protocol.
        let paras = if plot == Plot::Departure { 0 } else { pick(rng, &[0, 0, 1, 1, 1, 2]) };
        let slot_ms = pick(rng, &[2000, 6000, 6000]);
        let latency_ms = rng.gen_range(1..=slot_ms as u32 / 100);
        let mut scenario = Self {
            validators,
            paras,
            slot_ms,
            slots: rng.gen_range(12..=24),
            recovery_slots: 120,
            authoring: if paras == 0 && rng.gen_bool(0.15) { Authoring::Aura } else { Authoring::Babe },
            epoch_slots: Some(rng.gen_range(10..=if plot == Plot::Departure { 16 } else { 40 })),
            needed_approvals: Some(rng.gen_range(1..=3)),
            group_size: Some(pick(rng, &[2, 2, 3])),
            erasure_code: Some(pick(rng, &[Code::Matrix, Code::Polkadot])),
            finality_delay_blocks: pick(rng, &[0, 0, 0, 0, 0, 3]),
            transfers_per_slot: pick(rng, &[0, 0, 1]),
            links: Links { latency_ms, jitter_ms: rng.gen_range(0..=latency_ms), ..Links::default() },
            ..Self::default()
        };
        let mut honest: Vec<_> = (0..validators).collect();
        honest.shuffle(rng);
        let most = byzantine_threshold(validators - leaving);
        let faulty = if rng.gen_bool(0.85) { most } else { rng.gen_range(0..=most) };
        let faulty = honest.split_off(validators - faulty);
        let strangers = pick(rng, &[0, 1, 4, 4, 6]).max(faulty.is_empty().into());
        scenario.adversary = Some(Adversary { validators: faulty, strangers, moves: moves(rng, paras) });
        scenario.add_plot(rng, plot, &honest);
        for _ in 0..pick(rng, &[0, 0, 1, 1, 2]) {
            use FaultKind::{BadLinks, ClockSkew, Crash, FullDisk, OneWayPartition, Partition, Slow};
            let kinds = [
                Crash,
                Crash,
                Crash,
                Partition,
                Partition,
                Partition,
                OneWayPartition,
                BadLinks,
                FullDisk,
                ClockSkew,
                Slow,
            ];
            let kind = pick(rng, &kinds);
            let fault = scenario.random_fault(rng, kind);
            scenario.faults.push(fault);
        }
        scenario
    }

    fn add_plot(&mut self, rng: &mut ChaCha8Rng, plot: Plot, honest: &[usize]) {
        let too_many = &honest[..=byzantine_threshold(self.validators)];
        let from = rng.gen_range(4..=10);
        let (kind, nodes, slots) = match plot {
            Plot::None => return,
            Plot::Retirement => (FaultKind::Retirement, &honest[..1], 0),
            Plot::Departure => (FaultKind::Departure, too_many, 0),
            Plot::Absence => (FaultKind::Crash, &honest[..1], rng.gen_range(20..=90)),
            Plot::Stall => (FaultKind::Crash, too_many, rng.gen_range(100..=300)),
        };
        self.slots = self.slots.max(from + slots);
        let fault = Fault::new(kind, nodes, from..from + slots);
        self.faults.push(Fault { until_slot: fault.until_slot.filter(|_| slots > 0), ..fault });
    }
}

/// About half the moves of one or two families, and a few of any other. With all at once, each would hide the rest.
fn moves(rng: &mut ChaCha8Rng, paras: usize) -> Vec<Move> {
    let (relay, parachain) = Move::FAMILIES.split_at(Move::FIRST_PARA_FAMILY);
    let (main, all) = if paras > 0 { (parachain, &Move::FAMILIES[..]) } else { (relay, relay) };
    let mut families = vec![pick(rng, main)];
    if rng.gen_bool(0.4) {
        families.push(pick(rng, all));
    }
    let mut moves = vec![families[0][usize::from(rng.gen_bool(0.3))]];
    moves.extend(families.concat().into_iter().filter(|_| rng.gen_bool(0.55)));
    moves.extend(all.concat().into_iter().filter(|_| rng.gen_bool(0.03)));
    moves.sort();
    moves.dedup();
    moves
}
