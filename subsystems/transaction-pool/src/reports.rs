//! Offences that we have seen, kept until the finalized chain has no more use for their reports.

use crate::{
    TransactionPool,
    places::{self, Applicant},
};
use actix::Context;
use baton_messages::RuntimeApiMessage;
use baton_orchestrator::Detach;
use baton_primitives::{
    BlockId, BlockNumber, Extrinsic, Hash, Header, Slot,
    authoring::SlotClaim,
    runtime::{Offence, RuntimeError, TransactionSource},
};
use baton_store::{Batch, DiskError, Table};
use std::{collections::BTreeMap, time::Duration};

/// By the offence's hash, each with a block from its session.
pub(crate) const OFFENCES: Table<Hash, (Offence, Hash)> = Table::new("transaction-pool/offence");

/// An offence is given up after the runtime has said this often that it has no report for it.
const MAX_DECLINES: u32 = 12;
/// The pause between attempts doubles from one slot.
const MAX_DOUBLINGS: u32 = 4;

struct Report {
    offence: Offence,
    at: Hash,
    /// The transaction that we last put into the pool for it.
    carrier: Option<Hash>,
    /// The height since which the best chain has refused it, as it does once anyone's report is in.
    refused_since: Option<BlockNumber>,
    declines: u32,
    attempts: u32,
    /// The uptime of the next attempt; `None` during one.
    due: Option<Duration>,
}

#[derive(Default)]
pub(crate) struct Reports {
    held: BTreeMap<Hash, Report>,
    written_in_slot: u64,
}

impl Reports {
    pub(crate) fn len(&self) -> usize {
        self.held.len()
    }

    pub(crate) fn is_carried_by(&self, transaction: &Hash) -> bool {
        self.held.values().any(|report| report.carrier == Some(*transaction))
    }

    fn insert(&mut self, id: Hash, offence: Offence, at: Hash) {
        let due = Some(Duration::ZERO);
        self.held.insert(
            id,
            Report { offence, at, carrier: None, refused_since: None, declines: 0, attempts: 0, due },
        );
    }
}

impl TransactionPool {
    pub(crate) fn load_reports(&mut self) -> Result<(), DiskError> {
        for (id, (offence, at)) in OFFENCES.all(&*self.edges.disk.db)? {
            self.reports.insert(id, offence, at);
        }
        Ok(())
    }

    pub(crate) fn on_offence(&mut self, offence: Offence, at: Hash) -> Result<(), DiskError> {
        let id = Hash::of_encoded(&offence);
        if self.reports.held.contains_key(&id) {
            return Ok(());
        }
        match self.without_a_place(id, &offence) {
            Some(loser) if loser == id => return Ok(()),
            Some(loser) => self.drop_report(loser),
            None => {}
        }
        OFFENCES.write(&*self.edges.disk.db, &id, &(offence.clone(), at))?;
        self.reports.insert(id, offence, at);
        // In a stall nothing else flushes, so a power cut could take the proof and every block with its report.
        // But proofs can come without end, so all but the first in a slot wait for its end.
        self.reports.written_in_slot += 1;
        if self.reports.written_in_slot == 1 { self.edges.disk.db.flush() } else { Ok(()) }
    }

    /// Once a slot.
    pub(crate) fn flush_reports(&mut self) -> Result<(), DiskError> {
        if std::mem::take(&mut self.reports.written_in_slot) > 1 {
            self.edges.disk.db.flush()
        } else {
            Ok(())
        }
    }

    fn without_a_place(&self, new: Hash, offence: &Offence) -> Option<Hash> {
        let now = Slot::at(self.edges.clock.now(), self.slot_duration);
        let applicant = |id, offence| Applicant::new(id, offence, now, self.epoch_slots);
        let held: Vec<_> =
            self.reports.held.iter().map(|(id, report)| applicant(*id, &report.offence)).collect();
        let offence_of = |id| self.reports.held.get(&id).map_or(offence, |report| &report.offence);
        places::loser(&held, &applicant(new, offence), |id| self.has_stored_block(offence_of(id)))
    }

    fn has_stored_block(&self, offence: &Offence) -> bool {
        let is_stored = |header: &Header| matches!(self.blocks.header(&header.hash()), Ok(Some(_)));
        matches!(offence, Offence::Babe(proof) if is_stored(&proof.first) || is_stored(&proof.second))
    }

    /// Makes a new report for each offence that has none in the pool and whose pause is over.
    pub(crate) fn pursue_reports(&mut self, ctx: &mut Context<Self>) {
        let (now, patience) = (self.edges.clock.uptime(), self.patience());
        let Some(best) = self.best else { return };
        for (&id, report) in &mut self.reports.held {
            let is_in_pool = report.carrier.is_some_and(|hash| self.pool.get(&hash).is_some());
            if is_in_pool || report.due.take_if(|due| *due <= now).is_none() {
                continue;
            }
            let (at, offence) = (report.at, report.offence.clone());
            let made = self.buses.runtime.ask(patience, |reply| RuntimeApiMessage::OffenceReport {
                at,
                offence,
                reply,
            });
            ctx.detach(made, move |actor, made, ctx| match made {
                Ok(Ok(Some(transaction))) => actor.submit_report(id, transaction, best, ctx),
                Ok(Ok(None) | Err(RuntimeError::Rejected(_))) => actor.report_declined(id),
                _ => actor.retry_report(id),
            });
        }
    }

    fn submit_report(&mut self, id: Hash, transaction: Extrinsic, best: BlockId, ctx: &mut Context<Self>) {
        ctx.detach(
            self.validate(best, TransactionSource::Local, transaction.clone()),
            move |actor, validity, ctx| {
                let Some(report) = actor.reports.held.get_mut(&id) else { return };
                let finalized = actor.upkeep.finalized;
                match validity {
                    Ok(validity) => {
                        let hash = transaction.hash();
                        (report.carrier, report.refused_since) = (Some(hash), None);
                        // Another node's report may hold its place. Ours is tried again in case that one gets lost.
                        let _ = actor.admit(hash, transaction, validity, best, None, ctx);
                    }
                    Err(RuntimeError::Rejected(_))
                        if *report.refused_since.get_or_insert(best.number) <= finalized.number =>
                    {
                        let validity = actor.validate(finalized, TransactionSource::Local, transaction);
                        ctx.detach(validity, move |actor, validity, _| match validity {
                            Err(RuntimeError::Rejected(_)) if !actor.lies_ahead(id, finalized) => {
                                actor.drop_report(id)
                            }
                            _ => actor.retry_report(id),
                        });
                        return;
                    }
                    Err(_) => {}
                }
                actor.retry_report(id);
            },
        );
    }

    /// Whether an offence's slot is after that of `block`, which may not have begun its session and so cannot judge it.
    /// Nobody is known to have a seat beyond the next epoch.
    fn lies_ahead(&self, id: Hash, block: BlockId) -> bool {
        let Some(Report { offence: Offence::Babe(proof), .. }) = self.reports.held.get(&id) else {
            return false;
        };
        let now = Slot::at(self.edges.clock.now(), self.slot_duration);
        let claim = self.blocks.header(&block.hash).ok().flatten().and_then(|header| SlotClaim::of(&header));
        claim.is_some_and(|claim| claim.slot < proof.slot)
            && proof.slot.0.saturating_sub(now.0) / self.epoch_slots < 2
    }

    fn report_declined(&mut self, id: Hash) {
        let Some(report) = self.reports.held.get_mut(&id) else { return };
        report.declines += 1;
        if report.declines < MAX_DECLINES { self.retry_report(id) } else { self.drop_report(id) }
    }

    fn retry_report(&mut self, id: Hash) {
        let Some(report) = self.reports.held.get_mut(&id) else { return };
        report.due = Some(self.edges.clock.uptime() + self.slot_duration * (1 << report.attempts));
        report.attempts = MAX_DOUBLINGS.min(report.attempts + 1);
    }

    fn drop_report(&mut self, id: Hash) {
        self.reports.held.remove(&id);
        let mut batch = Batch::default();
        OFFENCES.remove(&mut batch, &id);
        self.or_fatal(self.edges.disk.db.write(batch));
        self.update_gauges();
    }
}
