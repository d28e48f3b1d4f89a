//! Sessions: who validates, and what is fixed while they do.
//!
//! A session ends with the first block of each new epoch. BABE authorities are announced an epoch ahead, so the
//! set elected then is queued, and sits from the change after.

use crate::{
    AccountId, HostConfiguration, SessionKeys, configuration, disputes,
    parachains::{availability, groups, precheck, registry, schedule::Schedule},
    slashing, staking,
    storage::{Map, Sink, Value},
};
use baton_primitives::{
    BlockNumber, ParaId, SessionIndex, Slot, ValidatorIndex,
    babe::{Epoch, Randomness},
    parachain::{NodeFeatures, Session, SessionInfo},
    runtime::Result,
    state::State,
};
use parity_scale_codec::{Decode, Encode};

/// The session of the next block, or of the block under way.
pub(crate) const CURRENT: Value<SessionIndex> = Value::new("sessions/current");
/// The sessions from this one on are kept.
const OLDEST: Value<SessionIndex> = Value::new("sessions/oldest");
pub(crate) const SESSIONS: Map<SessionIndex, Session> = Map::new("sessions/info/");
/// In the order of validator indices, which are also BABE's authority indices.
pub(crate) const ROSTERS: Map<SessionIndex, Vec<Seat>> = Map::new("sessions/rosters/");
pub(crate) const FIRST_SLOTS: Map<SessionIndex, Slot> = Map::new("sessions/first-slots/");
pub(crate) const QUEUED: Value<Vec<Seat>> = Value::new("sessions/queued");
/// Validators that form a backing group of their own.
pub(crate) const SEATED_TOGETHER: Value<Vec<Vec<AccountId>>> = Value::new("sessions/seated-together");

/// A validator with the keys that it has for a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Seat {
    pub(crate) account: AccountId,
    pub(crate) keys: SessionKeys,
}

/// All that a session is derived from.
pub(crate) struct Opening<'a> {
    pub(crate) index: SessionIndex,
    pub(crate) first_block: BlockNumber,
    pub(crate) seats: Vec<Seat>,
    pub(crate) seated_together: &'a [Vec<AccountId>],
    pub(crate) paras: Vec<ParaId>,
    pub(crate) randomness: Randomness,
    pub(crate) config: &'a HostConfiguration,
}

impl Opening<'_> {
    /// Makes the session the current one. Paras that share a core carry on with the turns of `previous`.
    pub(crate) fn write(self, sink: &mut (impl Sink + ?Sized), previous: Option<Schedule>) {
        let session = self.session();
        let cores = session.info.validator_groups.len();
        Schedule::new(self.paras, cores, self.first_block, previous).save(sink);
        SESSIONS.put(sink, &self.index, &session);
        ROSTERS.put(sink, &self.index, &self.seats);
        CURRENT.put(sink, &self.index);
    }

    fn session(&self) -> Session {
        let Self { seats, config, .. } = self;
        let index_of =
            |who: &AccountId| seats.iter().position(|seat| seat.account == *who).map(ValidatorIndex::at);
        let together =
            self.seated_together.iter().map(|list| list.iter().filter_map(index_of).collect()).collect();
        let seed = config.shuffle_groups.then_some(self.randomness);
        let mut groups =
            groups::form(seats.len(), self.paras.len(), config.group_size as usize, together, seed);
        // Rotation starts over with each session. Without this turn, a short session would leave one core with the
        // same group for ever, and that group could starve its para.
        let turn = (self.index.0 as usize).checked_rem(groups.len()).unwrap_or(0);
        groups.rotate_left(turn);
        let checking = groups::Checking::new(&groups, config);
        Session {
            index: self.index,
            // The core in voter bits, chunk mapping and version 2 descriptors.
            features: NodeFeatures([false, true, true, true].into_iter().collect()),
            backing_thresholds: groups.iter().map(|group| groups::backing_threshold(group.len())).collect(),
            info: SessionInfo {
                active_validator_indices: (0..seats.len()).map(ValidatorIndex::at).collect(),
                random_seed: self.randomness,
                dispute_period: config.dispute_period_sessions,
                validators: seats.iter().map(|seat| seat.keys.para).collect(),
                discovery_keys: seats.iter().map(|seat| seat.keys.discovery).collect(),
                assignment_keys: seats.iter().map(|seat| seat.keys.assignment).collect(),
                n_cores: groups.len() as u32,
                validator_groups: groups,
                zeroth_delay_tranche_width: config.zeroth_delay_tranche_width,
                relay_vrf_modulo_samples: checking.modulo_samples,
                n_delay_tranches: checking.delay_tranches,
                no_show_slots: config.no_show_slots,
                needed_approvals: checking.needed_approvals,
            },
        }
    }
}

pub(crate) fn current(state: &dyn State) -> Result<Session> {
    SESSIONS.load(state, &CURRENT.load(state)?)
}

pub(crate) fn sitting(state: &dyn State) -> Result<Vec<Seat>> {
    ROSTERS.load(state, &CURRENT.load(state)?)
}

/// The kept session in whose epoch `slot` lies; the current one for any slot ahead.
pub(crate) fn at_slot(state: &dyn State, slot: Slot) -> Result<Option<SessionIndex>> {
    for index in (OLDEST.or_default(state)?.0..=CURRENT.load(state)?.0).rev().map(SessionIndex) {
        if FIRST_SLOTS.or_default(state, &index)? <= slot {
            return Ok(Some(index));
        }
    }
    Ok(None)
}

/// Ends the session with block `now`, the first of `epoch`.
pub(crate) fn rotate(state: &mut dyn State, now: BlockNumber, epoch: &Epoch) -> Result<()> {
    let index = SessionIndex(CURRENT.load(state)?.0.saturating_add(1));
    if let Some(next) = configuration::NEXT.take(state)? {
        configuration::ACTIVE.put(state, &next);
    }
    let config = configuration::ACTIVE.load(state)?;
    let schedule = Schedule::load(state)?;
    availability::evict_all(state, &schedule)?;
    precheck::end_session(state)?;
    registry::enact_upgrades(state)?;

    let seats = QUEUED.load(state)?;
    let queued = staking::elect(state, &config, &seats, &slashing::offenders(state)?)?;
    QUEUED.put(state, &queued);
    slashing::carry_over(state, &seats, &queued)?;
    let opening = Opening {
        index,
        first_block: now.saturating_add(1),
        seats,
        seated_together: &SEATED_TOGETHER.load(state)?,
        paras: registry::admitted(state)?,
        randomness: epoch.randomness,
        config: &config,
    };
    opening.write(state, Some(schedule));
    FIRST_SLOTS.put(state, &index, &epoch.start_slot);

    disputes::prune(state, index, config.dispute_period_sessions)?;
    forget_before(state, SessionIndex(index.0.saturating_sub(config.dispute_period_sessions)))
}

fn forget_before(state: &mut dyn State, kept: SessionIndex) -> Result<()> {
    let oldest = OLDEST.or_default(state)?;
    for index in (oldest.0..kept.0).map(SessionIndex) {
        SESSIONS.remove(state, &index);
        ROSTERS.remove(state, &index);
        FIRST_SLOTS.remove(state, &index);
        registry::release_retired(state, index)?;
    }
    OLDEST.put(state, &oldest.max(kept));
    Ok(())
}
