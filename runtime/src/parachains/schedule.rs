//! Which para may use which core.
//!
//! Paras are dealt to the cores in the order of their ids, so each has one core for a whole session. Those that
//! share a core take turns, and a turn lasts until a block in which the core is open.

use crate::{
    HostConfiguration,
    storage::{Sink, Value},
};
use baton_primitives::{
    BlockNumber, CoreIndex, ParaId, parachain::GroupRotation, runtime::Result, state::State,
};
use parity_scale_codec::{Decode, Encode};

const SCHEDULE: Value<Schedule> = Value::new("parachains/schedule");

#[derive(Encode, Decode)]
pub(crate) struct Schedule {
    /// In ascending order.
    paras: Vec<ParaId>,
    /// For each core, how many turns have passed.
    turns: Vec<u32>,
    first_block: BlockNumber,
}

impl Schedule {
    pub(crate) fn new(
        paras: Vec<ParaId>,
        cores: usize,
        first_block: BlockNumber,
        previous: Option<Self>,
    ) -> Self {
        let mut turns = previous.map(|schedule| schedule.turns).unwrap_or_default();
        turns.resize(cores, 0);
        Self { paras, turns, first_block }
    }

    pub(crate) fn load(state: &dyn State) -> Result<Self> {
        SCHEDULE.load(state)
    }

    pub(crate) fn save(&self, sink: &mut (impl Sink + ?Sized)) {
        SCHEDULE.put(sink, self);
    }

    pub(crate) fn core_count(&self) -> usize {
        self.turns.len()
    }

    pub(crate) fn cores(&self) -> impl Iterator<Item = CoreIndex> + use<> {
        (0..self.core_count()).map(CoreIndex::at)
    }

    pub(crate) fn core_of(&self, para: ParaId) -> Option<CoreIndex> {
        self.paras.binary_search(&para).ok()?.checked_rem(self.core_count()).map(CoreIndex::at)
    }

    /// The para that has `core` after `ahead` more turns.
    pub(crate) fn claimant(&self, core: CoreIndex, ahead: usize) -> Option<ParaId> {
        let turn = *self.turns.get(core.get())? as usize + ahead;
        let mut sharers = self.paras.iter().skip(core.get()).step_by(self.core_count());
        sharers.nth(turn.checked_rem(sharers.len())?).copied()
    }

    /// Moves on to the next para on cores that were open in this block, whether or not they were used.
    pub(crate) fn pass_turns(&mut self, state: &mut dyn State, open: &[CoreIndex]) {
        if self.paras.len() <= self.core_count() {
            return;
        }
        for core in open {
            if let Some(turn) = self.turns.get_mut(core.get()) {
                *turn = turn.wrapping_add(1);
            }
        }
        self.save(state);
    }

    /// The rotation for the candidates that block `now` backs.
    pub(crate) fn rotation(&self, config: &HostConfiguration, now: BlockNumber) -> GroupRotation {
        GroupRotation { session_start_block: self.first_block, frequency: config.group_rotation_blocks, now }
    }
}
