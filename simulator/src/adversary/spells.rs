//! When the adversary makes each of its moves, and against whom.

use super::Stage;
use crate::Move;
use baton_messages::RelayBlock;
use baton_primitives::{BlockNumber, ParaId, grandpa};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;
use std::collections::{BTreeMap, BTreeSet};

pub(super) const TICKS_PER_SLOT: u32 = 6;
/// Finality that lags by this much has stalled.
const STALL_BLOCKS: BlockNumber = 8;
const HARM_BLOCKS: BlockNumber = 3;
/// Validators sign nothing before this slot.
const FIRST_SLOT: u64 = 3;

#[derive(Clone, Copy)]
pub(super) struct Tick {
    slot: u64,
    phase: u32,
}

impl Tick {
    pub(super) fn new(count: u64) -> Self {
        Self { slot: count / u64::from(TICKS_PER_SLOT), phase: (count % u64::from(TICKS_PER_SLOT)) as u32 }
    }

    pub(super) fn is_last(self) -> bool {
        self.phase == TICKS_PER_SLOT - 1
    }
}

/// A span of time in which a move is made in one way.
#[derive(Clone)]
pub(super) struct Spell {
    /// The honest nodes that the move is aimed at: one, about half, or all.
    pub(super) victims: Vec<usize>,
    form: u64,
    /// When in a slot it acts.
    phase: u32,
    until_slot: u64,
    /// It has just begun, on an occasion.
    pub(super) is_urgent: bool,
}

impl Spell {
    /// One of `forms` numbers, which stays the same all through the spell. Each `aspect` gives another.
    pub(super) fn form(&self, aspect: u32, forms: u64) -> u64 {
        (self.form >> (8 * aspect) & 0xff) % forms
    }
}

#[derive(Clone, Copy)]
pub(super) enum Occasion {
    Fork,
    Restart(usize),
    Stall,
    SetChange,
}

/// Notices occasions.
#[derive(Default)]
pub(super) struct Lookout {
    highest: BlockNumber,
    down: BTreeSet<usize>,
    is_stalled: bool,
    noticed: Vec<Occasion>,
    /// The lowest finalized height among the honest nodes, and the slot in which it was reached.
    slowest: (BlockNumber, u64),
}

impl Lookout {
    pub(super) fn see(&mut self, block: &RelayBlock) {
        if block.id.number == self.highest {
            self.noticed.push(Occasion::Fork);
        }
        if block.id.number > self.highest
            && block.header.consensus_logs::<grandpa::ConsensusLog>(grandpa::ENGINE).next().is_some()
        {
            self.noticed.push(Occasion::SetChange);
        }
        self.highest = self.highest.max(block.id.number);
    }

    /// Whether finality stands still on some honest node, or a para does.
    pub(super) fn sees_harm(&mut self, stage: &Stage, tick: Tick) -> bool {
        let network = stage.network;
        let running = stage.honest.iter().copied().filter(|node| network.is_running(*node));
        let lowest = running.map(|node| network.finalized(node).number).min().unwrap_or(0);
        if lowest != self.slowest.0 {
            self.slowest = (lowest, tick.slot);
        }
        let is_idle = |para: &ParaId| network.last_included(*para) + HARM_BLOCKS <= lowest;
        tick.slot >= self.slowest.1 + u64::from(HARM_BLOCKS)
            || lowest + STALL_BLOCKS <= self.highest
            || network.chain.paras.iter().any(is_idle)
    }

    /// Those since the last call.
    pub(super) fn occasions(&mut self, stage: &Stage) -> Vec<Occasion> {
        let down = stage.honest.iter().copied().filter(|node| !stage.network.is_running(*node)).collect();
        self.noticed.extend(self.down.difference(&down).copied().map(Occasion::Restart));
        let is_stalled = self.highest >= stage.finalized().number + STALL_BLOCKS;
        self.noticed.extend((is_stalled && !self.is_stalled).then_some(Occasion::Stall));
        (self.down, self.is_stalled) = (down, is_stalled);
        std::mem::take(&mut self.noticed)
    }
}

struct Schedule {
    /// Each move has its own, so that taking one out of a scenario leaves the others' spells much as they were.
    rng: ChaCha8Rng,
    spell: Option<Spell>,
}

fn draw_victims(rng: &mut ChaCha8Rng, honest: &[usize]) -> Vec<usize> {
    let all = honest.len();
    let count = [1, (all / 2).max(1), all.div_ceil(2), all, all, all][rng.gen_range(0..6)];
    honest.choose_multiple(rng, count).copied().collect()
}

impl Schedule {
    fn begin(&mut self, honest: &[usize], focus: &[usize], slot: u64) -> &mut Spell {
        let rng = &mut self.rng;
        let slots = [3, 6, 6, 12, 40][rng.gen_range(0..5)];
        self.spell.insert(Spell {
            victims: if rng.gen_bool(0.75) { focus.to_vec() } else { draw_victims(rng, honest) },
            form: rng.r#gen(),
            phase: rng.gen_range(0..2 * TICKS_PER_SLOT).min(TICKS_PER_SLOT - 1),
            until_slot: slot + slots,
            is_urgent: false,
        })
    }
}

pub(super) struct Spells {
    schedules: BTreeMap<Move, Schedule>,
    /// Most spells have the same victims, since most attacks take several moves.
    focus: Vec<usize>,
    /// The chance in each slot that a move which rests begins again.
    eagerness: f64,
}

impl Spells {
    pub(super) fn new(stage: &mut Stage, seed: u64) -> Self {
        let schedule = |&kind: &Move| {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            rng.set_stream(16 + kind as u64);
            (kind, Schedule { rng, spell: None })
        };
        Self {
            schedules: stage.plan.moves.iter().map(schedule).collect(),
            focus: draw_victims(&mut stage.rng, &stage.honest),
            eagerness: [0.1, 0.5, 1.0][stage.rng.gen_range(0..3)],
        }
    }

    pub(super) fn get(&self, kind: Move) -> Option<&Spell> {
        self.schedules.get(&kind)?.spell.as_ref()
    }

    pub(super) fn aimed_at(&self, kind: Move, node: usize) -> Option<&Spell> {
        self.get(kind).filter(|spell| spell.victims.contains(&node))
    }

    /// The adversary tries one thing after another, and sticks to what it does for as long as that hurts.
    pub(super) fn advance(&mut self, stage: &Stage, tick: Tick, occasions: &[Occasion], hurts: bool) {
        for occasion in occasions {
            if let Occasion::Restart(node) = occasion {
                self.focus.retain(|it| it != node);
                self.focus.insert(0, *node);
            }
        }
        for schedule in self.schedules.values_mut().filter(|_| tick.slot >= FIRST_SLOT) {
            schedule.spell.take_if(|spell| spell.until_slot <= tick.slot && !hurts);
            if tick.phase == 0 && schedule.rng.gen_bool(self.eagerness) && schedule.spell.is_none() {
                schedule.begin(&stage.honest, &self.focus, tick.slot);
            }
            for occasion in occasions {
                let chance = match occasion {
                    Occasion::Restart(_) => 0.8,
                    Occasion::Fork | Occasion::Stall if schedule.spell.is_some() => 0.0,
                    Occasion::Fork => 0.3,
                    Occasion::Stall | Occasion::SetChange => 0.7,
                };
                if schedule.rng.gen_bool(chance) {
                    schedule.begin(&stage.honest, &self.focus, tick.slot).is_urgent = true;
                }
            }
        }
    }

    /// The spells that act now: each once a slot, and at once on an occasion.
    pub(super) fn take_due(&mut self, tick: Tick) -> Vec<(Move, Spell)> {
        let due = |(kind, schedule): (&Move, &mut Schedule)| {
            let spell = schedule.spell.as_mut().filter(|it| it.is_urgent || it.phase == tick.phase)?;
            let due = spell.clone();
            spell.is_urgent = false;
            Some((*kind, due))
        };
        self.schedules.iter_mut().filter_map(due).collect()
    }
}
