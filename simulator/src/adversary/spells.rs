//! When the adversary makes each of its moves, and against whom.

use super::Stage;
use crate::{Adversary, Move};
use baton_messages::RelayBlock;
use baton_primitives::{BlockNumber, grandpa};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;
use std::collections::{BTreeMap, BTreeSet};

pub(super) const TICKS_PER_SLOT: u32 = 6;
/// Finality that lags by this much has stalled.
const STALL_BLOCKS: BlockNumber = 8;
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

impl Schedule {
    fn begin(&mut self, honest: &[usize], slot: u64) -> &mut Spell {
        let rng = &mut self.rng;
        let count =
            [1, honest.len() / 2, honest.len().div_ceil(2), honest.len(), honest.len()][rng.gen_range(0..5)];
        let slots = [2, 6, 20, u64::MAX, u64::MAX][rng.gen_range(0..5)];
        self.spell.insert(Spell {
            victims: honest.choose_multiple(rng, count).copied().collect(),
            form: rng.r#gen(),
            phase: rng.gen_range(0..=TICKS_PER_SLOT + 1).min(TICKS_PER_SLOT - 1),
            until_slot: slot.saturating_add(slots),
            is_urgent: false,
        })
    }
}

pub(super) struct Spells(BTreeMap<Move, Schedule>);

impl Spells {
    pub(super) fn new(plan: &Adversary, seed: u64) -> Self {
        let schedule = |&kind: &Move| {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            rng.set_stream(16 + kind as u64);
            (kind, Schedule { rng, spell: None })
        };
        Self(plan.moves.iter().map(schedule).collect())
    }

    pub(super) fn get(&self, kind: Move) -> Option<&Spell> {
        self.0.get(&kind)?.spell.as_ref()
    }

    pub(super) fn aimed_at(&self, kind: Move, node: usize) -> Option<&Spell> {
        self.get(kind).filter(|spell| spell.victims.contains(&node))
    }

    pub(super) fn advance(&mut self, stage: &Stage, tick: Tick, occasions: &[Occasion]) {
        for schedule in self.0.values_mut().filter(|_| tick.slot >= FIRST_SLOT) {
            schedule.spell.take_if(|spell| spell.until_slot <= tick.slot);
            if tick.phase == 0 && schedule.rng.gen_bool(0.2) && schedule.spell.is_none() {
                schedule.begin(&stage.honest, tick.slot);
            }
            for occasion in occasions {
                let chance = if matches!(occasion, Occasion::Fork) { 0.15 } else { 0.7 };
                if !schedule.rng.gen_bool(chance) {
                    continue;
                }
                let spell = schedule.begin(&stage.honest, tick.slot);
                spell.is_urgent = true;
                if let Occasion::Restart(node) = occasion
                    && !spell.victims.contains(node)
                {
                    spell.victims[0] = *node;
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
        self.0.iter_mut().filter_map(due).collect()
    }
}
