//! Checking a candidate that a backer vouched for and that no block has included.
//!
//! It has no chunks, so its data comes whole from those who voted on it. We keep that data before we vote: others
//! will ask us, and a faulty holder may have served us alone.
//!
//! On the docket it gets only a backer's CPU time. No honest validator need have passed it, so
//! with a checker's time it could be made to finish on fast machines and time out on the rest, and one side would be
//! slashed.

use crate::{
    Buses, DisputeCoordinator,
    dispute::Subject,
    voting::{CHECK_PATIENCE_SLOTS, validate},
};
use actix::Context;
use baton_messages::{
    AvailabilityStoreMessage, PeerFault, Purpose, Recipient, StoreError, wire::GetAvailableData,
};
use baton_orchestrator::{Clock, Compute, Detach, Sender, Work};
use baton_primitives::{
    CoreIndex,
    parachain::{AvailableData, CandidateHash, CandidateReceipt, DescriptorVersion, Session},
};
use std::{sync::Arc, time::Duration};

const MAX_HOLDERS_ASKED: usize = 8;
/// However short the slots, the data can have megabytes.
const MIN_REQUEST_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct Hearing {
    candidate: CandidateHash,
    receipt: Box<CandidateReceipt>,
    session: Arc<Session>,
    core: Option<CoreIndex>,
    can_judge_encoding: bool,
    holders: Vec<Recipient>,
    slot_duration: Duration,
    buses: Buses,
    store: Sender<AvailabilityStoreMessage>,
    clock: Clock,
    compute: Compute,
}

impl Hearing {
    /// Whether the candidate is valid; `None` if we cannot tell.
    pub(crate) async fn run(&self, purpose: Purpose) -> Option<bool> {
        let requests = self.holders.iter().map(|holder| self.ask(*holder));
        let data = self.clock.first_success(self.slot_duration / 6, MAX_HOLDERS_ASKED, requests).await?;
        self.judge(data, purpose).await
    }

    /// The same for data that came from a recovery.
    pub(crate) async fn judge_recovered(&self, data: AvailableData) -> Option<bool> {
        // A recovery goes by the erasure root alone. Whoever asked us for data with other hashes would take us for a
        // forger, so we must not keep it.
        match self.with_its_hashes(data).await? {
            Some(data) => self.judge(data, Purpose::Dispute).await,
            None => Some(false),
        }
    }

    /// `data` must have the descriptor's hashes.
    async fn judge(&self, data: AvailableData, purpose: Purpose) -> Option<bool> {
        let patience = self.slot_duration * CHECK_PATIENCE_SLOTS;
        let executes = validate(&self.buses, self.receipt.clone(), data.clone(), purpose, patience).await?;
        if executes && !self.can_judge_encoding {
            return None;
        }
        let core = match self.receipt.descriptor.version() {
            DescriptorVersion::V2 { core, .. } => core,
            _ => self.core.unwrap_or_default(),
        };
        let (receipt, session) = (self.receipt.clone(), self.session.clone());
        let keep = |reply| AvailabilityStoreMessage::StoreData { receipt, session, core, data, reply };
        match self.store.ask(patience, keep).await.ok()? {
            Ok(()) => Some(executes),
            Err(StoreError::WrongErasureRoot) => Some(false),
            Err(_) => None,
        }
    }

    /// Other data than the descriptor names says nothing about the candidate.
    async fn ask(&self, holder: Recipient) -> Option<AvailableData> {
        let (request, network) = (GetAvailableData { candidate: self.candidate }, &self.buses.network);
        let timeout = self.slot_duration.max(self.clock.real(MIN_REQUEST_TIMEOUT));
        let (peer, data) = network.request(holder, request, timeout).await.ok()?;
        let data = self.with_its_hashes(data?).await?;
        if data.is_none() {
            network.report(peer, PeerFault::malicious("wrong_available_data"));
        }
        data
    }

    /// The data, if it has the descriptor's hashes. The outer `None` is a fault of ours.
    async fn with_its_hashes(&self, data: AvailableData) -> Option<Option<AvailableData>> {
        let descriptor = &self.receipt.descriptor;
        let hashes = (descriptor.pov_hash, descriptor.persisted_validation_data_hash);
        let matching = move || ((data.pov.hash(), data.validation_data.hash()) == hashes).then_some(data);
        self.compute.run(Work::Signatures, matching).await.ok()
    }
}

impl DisputeCoordinator {
    /// Keeps a dispute on the docket for as long as it is an accusation in which we have no vote, and that the
    /// queue has not taken up.
    pub(crate) fn update_docket(&mut self, subject: Subject) {
        let is_due = self.store.is_some() && self.owes_check(subject) && !self.queue.is_taken(&subject);
        let accusers = self.book.accusers(&subject).filter(|_| is_due);
        match accusers.zip(self.book.disputes.get(&subject)) {
            Some((accusers, dispute)) => self.docket.list(subject, accusers, dispute.voter_count()),
            None => self.docket.strike(&subject),
        }
    }

    pub(crate) fn hearing(&self, subject: Subject, failures: u32) -> Option<Hearing> {
        let (dispute, known) = (self.book.disputes.get(&subject)?, self.book.sessions.get(subject.session)?);
        // Nodes start at different voters, and each attempt further on. Whoever gets the data serves it in turn, so
        // silent voters hide no other for long.
        let mut voters: Vec<_> = dispute.votes().map(|vote| vote.validator).collect();
        let first = (known.us?.get() + failures as usize * MAX_HOLDERS_ASKED).checked_rem(voters.len())?;
        voters.rotate_left(first);
        let holders = voters.into_iter().take(MAX_HOLDERS_ASKED);
        Some(Hearing {
            candidate: subject.candidate,
            receipt: dispute.facts.receipt.clone()?,
            session: known.session.clone(),
            core: dispute.facts.core,
            can_judge_encoding: self.can_judge_encoding(&subject),
            holders: holders
                .filter_map(|it| known.session.discovery_key(it))
                .map(Recipient::Authority)
                .collect(),
            slot_duration: self.slot_duration,
            buses: self.buses.clone(),
            store: self.store.clone()?,
            clock: self.edges.clock.clone(),
            compute: self.edges.compute.clone(),
        })
    }

    pub(crate) fn hear_accusations(&mut self, ctx: &mut Context<Self>) {
        let Some((subject, failures)) = self.docket.start(self.edges.clock.uptime()) else { return };
        self.queue.set(subject, None);
        self.metrics.participations.inc();
        let hearing = self.hearing(subject, failures);
        ctx.detach(async { hearing?.run(Purpose::Backing).await }, move |actor, valid, ctx| {
            actor.docket.finish(valid.is_some(), actor.edges.clock.uptime());
            valid.into_iter().for_each(|valid| actor.found(subject, valid));
            actor.book.touch(subject);
            actor.progress(ctx);
        });
    }
}
