//! Takes a node's status once a slot.

use super::{Seat, Signing, Status, diagnosis::Circumstances, duties, finality, gauges, seats};
use crate::informant::InformantMessage;
use baton_messages::{ChainMessage, NetworkMessage};
use baton_orchestrator::Wiring;
use baton_primitives::{Hash, Slot, ValidatorIndex};
use baton_store::{Blocks, Refusal, StateStore};
use parking_lot::Mutex;
use std::{sync::Arc, time::Duration};

const MIN_PERIOD: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(30);

/// The newest status; `None` until the first is taken.
pub(crate) type Latest = Arc<Mutex<Option<Status>>>;

pub(crate) struct Monitor {
    wiring: Wiring,
    name: String,
    validator: bool,
    slot_duration: Duration,
    /// `None` under a Wasm runtime.
    built_in_states: Option<StateStore>,
    duties: duties::Window,
    /// What the log last said about our keys.
    announced: Option<Seat>,
}

impl Monitor {
    pub(crate) fn new(
        wiring: Wiring,
        name: String,
        validator: bool,
        slot_duration: Duration,
        built_in_states: Option<StateStore>,
    ) -> Self {
        Self {
            wiring,
            name,
            validator,
            slot_duration,
            built_in_states,
            duties: duties::Window::default(),
            announced: None,
        }
    }

    pub(crate) async fn run(mut self, latest: Latest) {
        loop {
            match self.sample().await {
                Ok(status) => {
                    self.announce(&status);
                    gauges::show(&status, &self.wiring.edges().metrics);
                    *latest.lock() = Some(status);
                }
                // An old status must not pass for a present one.
                Err(_) => *latest.lock() = None,
            }
            let (clock, has_status) = (&self.wiring.edges().clock, latest.lock().is_some());
            let slot = if has_status { self.slot_duration } else { Duration::ZERO };
            clock.sleep(slot.max(clock.real(MIN_PERIOD))).await;
        }
    }

    async fn sample(&mut self) -> Result<Status, Unanswered> {
        let (wiring, edges) = (&self.wiring, self.wiring.edges());
        let sighting = wiring.sender().ask(PATIENCE, InformantMessage::Newest).await?.ok_or(Unanswered)?;
        let (block, session) = (&sighting.block, &sighting.block.context.session);
        let slot = Slot::at(edges.clock.now(), self.slot_duration).max(block.slot.next());
        let base = wiring.sender().ask(PATIENCE, |reply| ChainMessage::AuthoringBase { slot, reply }).await;
        let authors: Vec<_> =
            base.iter().flat_map(|base| &base.epoch.authorities).map(|(key, _)| *key).collect();
        let seat = seats::compare(&edges.keystore, session, &sighting.voters, &authors);
        let peers = wiring.sender().ask(PATIENCE, NetworkMessage::Peers).await?;
        let chain = wiring.sender().ask(PATIENCE, ChainMessage::Position).await?.status;

        let metric = |name| edges.metrics.value(name, &[]);
        let (syncing, behind) =
            (metric("substrate_sub_libp2p_is_major_syncing") > 0.0, metric("baton_clock_behind_seconds"));
        let lags = chain.best.number.saturating_sub(chain.finalized.number) > finality::USUAL_LAG_BLOCKS;
        let unreachable = |us| seats::unreachable_group_members(session, ValidatorIndex(us), &peers);
        let mut status = Status {
            name: self.name.clone(),
            validator: self.validator,
            best: chain.best.number,
            finalized: chain.finalized.number,
            peers: peers.len(),
            syncing,
            signing: match edges.record.may_sign() {
                Ok(()) => Signing::Allowed,
                Err(Refusal::Listening) => Signing::Listening,
                Err(Refusal::Halted(reason)) => Signing::Halted(reason),
                Err(other) => Signing::Halted(other.to_string()),
            },
            unreachable_group_members: seat.index.map(unreachable).unwrap_or_default(),
            duties: duties::count(&edges.metrics),
            clock_offset_seconds: if behind > 0.0 { -behind } else { sighting.lateness.as_secs_f64() },
            finality_waits_for: if lags && !syncing {
                finality::waits(wiring, PATIENCE).await
            } else {
                Vec::new()
            },
            seat,
            ..Status::default()
        };
        // What was missed meanwhile has a reason that the status gives by itself.
        if syncing || status.signing != Signing::Allowed {
            self.duties.clear();
        }
        self.duties.push(status.duties.clone());
        status.diagnose(Circumstances {
            slot_duration: self.slot_duration,
            is_alone: sighting.voters.set.voters().len() == 1 && status.seat.is_complete(),
            conflicting_finality: metric("baton_conflicting_finality") > 0.0,
            unknown_rules: self.unknown_rules(chain.best.hash),
            missing_witnesses: metric("baton_grandpa_missing_witnesses") as u64,
            neglected_duties: self.duties.neglected(),
        });
        Ok(status)
    }

    fn unknown_rules(&self, best: Hash) -> Option<String> {
        let header = Blocks::new(&self.wiring.edges().disk).header(&best).ok()??;
        baton_runtime::query::rules(&self.built_in_states.as_ref()?.at(header.state_root)).ok()?.unknown()
    }

    fn announce(&mut self, status: &Status) {
        let is_news = self.announced.as_ref().is_none_or(|last| *last != status.seat && !status.syncing);
        if self.validator && is_news {
            match status.seat.is_complete() {
                true => tracing::info!(index = status.seat.index, "Keys: {}", status.seat.verdict()),
                false => tracing::warn!("Keys: {}", status.seat.verdict()),
            }
            self.announced = Some(status.seat.clone());
        }
    }
}

/// A subsystem has not started yet, or does not answer.
struct Unanswered;

impl From<baton_orchestrator::NoReply> for Unanswered {
    fn from(_: baton_orchestrator::NoReply) -> Self {
        Self
    }
}
