//! The parachains inherent: disputes, then bitfields and time-outs, then backed candidates.
//!
//! In that order a core that a candidate leaves can take the next one in the same block, so a para can advance
//! with every relay block.

pub(crate) mod availability;
pub(crate) mod backing;
pub(crate) mod groups;
pub(crate) mod precheck;
pub(crate) mod registry;
pub(crate) mod schedule;

use crate::{HostConfiguration, block::Context, configuration, disputes, sessions, storage::Value};
use availability::Pending;
use baton_primitives::{
    CoreIndex,
    parachain::{CandidateEvent, OnChainVotes, ParachainsInherent, Session, SigningContext},
    runtime::Result,
    state::State,
};
use schedule::Schedule;
use std::collections::BTreeMap;

/// Of the last block.
pub(crate) const EVENTS: Value<Vec<CandidateEvent>> = Value::new("parachains/events");
/// Of the last block.
pub(crate) const VOTES: Value<OnChainVotes> = Value::new("parachains/votes");

/// What the steps of one inherent share.
struct Step<'a> {
    state: &'a mut dyn State,
    block: &'a mut Context,
    config: HostConfiguration,
    session: Session,
    schedule: Schedule,
    occupied: BTreeMap<CoreIndex, Pending>,
    events: Vec<CandidateEvent>,
    votes: OnChainVotes,
}

impl Step<'_> {
    fn signing_context(&self) -> SigningContext {
        SigningContext { session: self.session.index, relay_parent: self.block.parent_hash }
    }

    /// Whether any of `items` can be taken; a frozen chain takes none.
    fn takes<T>(&self, name: &str, items: &[T]) -> Result<bool> {
        let frozen = disputes::is_frozen(self.state)?;
        self.block.mode.keeps(!frozen || items.is_empty(), name, "parachains are frozen")?;
        Ok(!frozen)
    }
}

/// Processes what an author offers, and returns the part that was accepted.
pub(crate) fn enter(
    state: &mut dyn State,
    block: &mut Context,
    offered: ParachainsInherent,
) -> Result<ParachainsInherent> {
    let config = configuration::ACTIVE.load(state)?;
    let disputes = disputes::provide(state, block, &config, offered.disputes)?.accepted;

    let session = sessions::current(state)?;
    let schedule = Schedule::load(state)?;
    let occupied = availability::occupied(state, &schedule)?;
    let votes = OnChainVotes { session: session.index, backing: Vec::new(), disputes: disputes.clone() };
    let mut step = Step { state, block, config, session, schedule, occupied, events: Vec::new(), votes };
    let mut accepted = ParachainsInherent { disputes, ..ParachainsInherent::default() };

    step.evict_disputed()?;
    if step.takes("bitfields", &offered.bitfields)? {
        accepted.bitfields = step.screen_bitfields(offered.bitfields)?;
        step.include_or_time_out(&accepted.bitfields)?;
    }
    if step.takes("backed candidates", &offered.backed_candidates)? {
        let open: Vec<_> = step.schedule.cores().filter(|core| !step.occupied.contains_key(core)).collect();
        accepted.backed_candidates = step.back(offered.backed_candidates)?;
        step.schedule.pass_turns(step.state, &open);
    }
    EVENTS.put(step.state, &step.events);
    VOTES.put(step.state, &step.votes);
    Ok(accepted)
}
