//! What a faulty validator's node says goes to some, or late, or all at once; and what anyone said is said again.

use super::{Spell, Spells, Stage, forge};
use crate::{Move, edges::Utterance};
use baton_messages::wire::{Gossip, Notice, protocol};
use baton_primitives::Slot;
use rand::Rng;
use std::collections::VecDeque;

const REMEMBERED_GOSSIP: usize = 2048;
const REMEMBERED_NOTICES: usize = 512;
const REPEATS_PER_SLOT: usize = 8;
const LONGEST_HOLD_SLOTS: u64 = 8;

#[derive(Default)]
pub(super) struct Talk {
    gossip: VecDeque<Gossip>,
    notices: VecDeque<Notice>,
    /// Since when everything is withheld, and what has piled up.
    held: Option<(Slot, Vec<Utterance>)>,
}

fn remember<T>(memory: &mut VecDeque<T>, limit: usize, item: T) {
    memory.truncate(limit - 1);
    memory.push_front(item);
}

impl Talk {
    pub(super) fn remember_gossip(&mut self, gossip: Gossip) {
        remember(&mut self.gossip, REMEMBERED_GOSSIP, gossip);
    }

    pub(super) fn remember_notice(&mut self, notice: Notice) {
        remember(&mut self.notices, REMEMBERED_NOTICES, notice);
    }

    pub(super) fn pass(&mut self, stage: &mut Stage, spells: &Spells, to: usize, said: Utterance) {
        // Its address record makes it an authority, with the room that is kept for those.
        if said.protocol == protocol::DISCOVERY {
            return stage.deliver(said);
        }
        // A spell takes all protocols, or some.
        let covers = |spell: &&Spell| spell.form(0, 2) == 0 || spell.form(1, 256) >> said.protocol.0 & 1 == 1;
        // It would otherwise carry the news of one side of a partition to the other.
        if stage.network.is_split() || spells.aimed_at(Move::Select, to).filter(covers).is_some() {
            return;
        }
        if let Some((_, held)) = &mut self.held {
            return held.push(said);
        }
        let delay = spells.aimed_at(Move::Delay, to).filter(covers);
        let slots = delay.map_or(0.0, |spell| [0.15, 0.35, 0.95, 2.9][spell.form(2, 4) as usize]);
        stage.deliver_after(stage.slots(slots), said);
    }

    pub(super) fn hold(&mut self, stage: &Stage) {
        self.held.get_or_insert((stage.slot(), Vec::new()));
    }

    pub(super) fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    /// At the end of a slot. Mostly the hold ends with the run of the adversary's slots, or one before it.
    pub(super) fn consider_release(&mut self, stage: &mut Stage) {
        let Some((since, _)) = self.held else { return };
        let slots = stage.slot().0 - since.0 + 1;
        let chance = match forge::are_ours(stage, &[stage.slot().next()]) {
            _ if slots >= LONGEST_HOLD_SLOTS => 1.0,
            true if slots < 2 => 0.0,
            true => 0.6,
            false => 0.8,
        };
        if stage.rng.gen_bool(chance) {
            self.held.take().into_iter().flat_map(|(_, held)| held).for_each(|said| stage.deliver(said));
        }
    }

    pub(super) fn repeat(&self, stage: &mut Stage, spell: &Spell) {
        let peers = [&stage.plan.validators[..], &stage.strangers].concat();
        for _ in 0..REPEATS_PER_SLOT {
            let Some(from) = stage.pick(&peers) else { return };
            if let Some(gossip) = self.gossip.get(stage.rng.gen_range(0..=self.gossip.len())) {
                stage.whisper(from, &spell.victims, gossip);
            }
            if let Some(notice) = self.notices.get(stage.rng.gen_range(0..=self.notices.len())) {
                stage.notify(from, &spell.victims, notice);
            }
        }
    }
}
