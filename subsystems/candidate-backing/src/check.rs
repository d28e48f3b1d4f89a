//! Fetching one candidate and checking it, with the help of other subsystems.

use crate::{Buses, allowances::list_bytes, table::Seat};
use baton_messages::{
    AvailabilityStoreMessage, DisputeMessage, PeerFault, PeerId, Purpose, Recipient, RelayBlock,
    RuntimeApiMessage, StoreError, ValidationMessage, Validity,
    wire::{Advertisement, GetAvailableData, GetCollation},
};
use baton_orchestrator::{Clock, Compute, Work};
use baton_primitives::{
    ValidatorIndex,
    parachain::{
        AvailableData, CandidateDescriptor, CandidateHash, CandidateReceipt, CodeHash, CommittedReceipt,
        DisputeVote, PersistedValidationData,
    },
};
use parity_scale_codec::Encode;
use std::{sync::Arc, time::Duration};

/// However short the slots, a PoV can have megabytes.
const MIN_TIMEOUT: Duration = Duration::from_secs(4);
/// Validation may have to compile the code first. The end of the leaf cuts the wait short.
const VALIDATION_TIMEOUTS: u32 = 15;
const FETCH_ROUNDS: usize = 3;
const MAX_OPEN_DATA_REQUESTS: usize = 3;

/// A candidate with data that has its descriptor's hashes.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub(crate) hash: CandidateHash,
    pub(crate) committed: CommittedReceipt,
    receipt: CandidateReceipt,
    data: AvailableData,
}

pub(crate) enum Verdict {
    /// Its data is stored, too.
    Valid,
    /// Every checker would find so, and a dispute would be won.
    Invalid {
        is_stored: bool,
    },
    /// The runtime would refuse its outputs. A dispute does not look at those.
    Unacceptable,
    CouldNotCheck,
}

/// Whether a descriptor is one for this seat on this block. It may check a signature.
pub(crate) fn fits(descriptor: &CandidateDescriptor, block: &RelayBlock, seat: Seat) -> bool {
    let session = &block.context.session;
    descriptor.relay_parent == block.id.hash
        && descriptor.para_id == seat.para
        && descriptor.fits(seat.core, session.index, session.features.v2_descriptors())
}

/// Works for one seat on one block.
#[derive(Clone)]
pub(crate) struct Checker {
    pub(crate) block: Arc<RelayBlock>,
    pub(crate) seat: Seat,
    pub(crate) slot_duration: Duration,
    pub(crate) buses: Buses,
    pub(crate) clock: Clock,
    pub(crate) compute: Compute,
}

impl Checker {
    fn timeout(&self) -> Duration {
        self.slot_duration.max(self.clock.real(MIN_TIMEOUT))
    }

    async fn inputs(&self) -> Option<(PersistedValidationData, CodeHash)> {
        let (relay_parent, para) = (self.block.id.hash, self.seat.para);
        let inputs = self.buses.runtime.ask(self.timeout(), |reply| RuntimeApiMessage::ValidationInputs {
            relay_parent,
            para,
            reply,
        });
        inputs.await.ok()?.ok()?
    }

    pub(crate) async fn fetch_collation(self, collator: PeerId) -> Option<Candidate> {
        let request = GetCollation(Advertisement { relay_parent: self.block.id.hash, core: self.seat.core });
        let response = self.buses.network.request(Recipient::Peer(collator), request, self.timeout());
        let (validation_data, code) = self.inputs().await?;
        let (committed, pov) = response.await.ok()?.1?;
        let (block, seat) = (self.block.clone(), self.seat);
        let matching = self.compute.run(Work::Signatures, move || {
            let is_for_seat = committed.descriptor.validation_code_hash == code
                && fits(&committed.descriptor, &block, seat);
            Candidate::new(committed, AvailableData { pov, validation_data }).filter(|_| is_for_seat)
        });
        let candidate = matching.await.ok()?;
        if candidate.is_none() {
            self.buses.network.report(collator, PeerFault::malicious("mismatched_collation"));
        }
        candidate
    }

    /// `None` also for a candidate on another head or code than the chain's, which can never be included here.
    pub(crate) async fn fetch_seconded(
        self,
        hash: CandidateHash,
        committed: CommittedReceipt,
        holders: Vec<ValidatorIndex>,
    ) -> Option<Candidate> {
        let ((validation_data, code), descriptor) = (self.inputs().await?, &committed.descriptor);
        if descriptor.validation_code_hash != code
            || descriptor.persisted_validation_data_hash != validation_data.hash()
        {
            return None;
        }
        let patience = self.slot_duration / 4;
        let attempts = (0..FETCH_ROUNDS).flat_map(|round| holders.iter().map(move |&holder| (round, holder)));
        let attempts = attempts.map(|(round, holder)| {
            self.ask_holder(holder, hash, &committed, if round == 0 { Duration::ZERO } else { patience / 2 })
        });
        self.clock.first_success(patience, MAX_OPEN_DATA_REQUESTS, attempts).await
    }

    async fn ask_holder(
        &self,
        holder: ValidatorIndex,
        hash: CandidateHash,
        committed: &CommittedReceipt,
        pause: Duration,
    ) -> Option<Candidate> {
        if !pause.is_zero() {
            self.clock.sleep(pause).await;
        }
        let holder = Recipient::Authority(self.block.context.session.discovery_key(holder)?);
        let (peer, data) = self
            .buses
            .network
            .request(holder, GetAvailableData { candidate: hash }, self.timeout())
            .await
            .ok()?;
        let (data, committed) = (data?, committed.clone());
        let candidate =
            self.compute.run(Work::Signatures, move || Candidate::new(committed, data)).await.ok()?;
        if candidate.is_none() {
            self.buses.network.report(peer, PeerFault::malicious("wrong_available_data"));
        }
        candidate
    }

    pub(crate) async fn check(self, candidate: Candidate) -> (Candidate, Verdict) {
        let verdict = self.verdict(&candidate).await.unwrap_or(Verdict::CouldNotCheck);
        (candidate, verdict)
    }

    async fn verdict(&self, candidate: &Candidate) -> Option<Verdict> {
        let (receipt, data) = (Box::new(candidate.receipt.clone()), candidate.data.clone());
        let validity = self.buses.validation.ask(self.timeout() * VALIDATION_TIMEOUTS, |reply| {
            ValidationMessage::Validate { receipt, data, purpose: Purpose::Backing, reply }
        });
        match validity.await.ok()? {
            Validity::Valid => {}
            Validity::Invalid(_) => return Some(Verdict::Invalid { is_stored: false }),
            Validity::CouldNotCheck(_) => return None,
        }
        let (relay_parent, para) = (self.block.id.hash, self.seat.para);
        let commitments = Box::new(candidate.committed.commitments.clone());
        let acceptable = self.buses.runtime.ask(self.timeout(), |reply| RuntimeApiMessage::CheckOutputs {
            relay_parent,
            para,
            commitments,
            reply,
        });
        if !acceptable.await.ok()?.ok()? {
            return Some(Verdict::Unacceptable);
        }
        match self.store(candidate).await? {
            Ok(()) => Some(Verdict::Valid),
            Err(StoreError::WrongErasureRoot) => Some(Verdict::Invalid { is_stored: true }),
            Err(_) => None,
        }
    }

    async fn store(&self, candidate: &Candidate) -> Option<Result<(), StoreError>> {
        let (receipt, data) = (Box::new(candidate.receipt.clone()), candidate.data.clone());
        let (session, core) = (self.block.context.session.clone(), self.seat.core);
        let stored = self.buses.store.ask(self.timeout(), |reply| AvailabilityStoreMessage::StoreData {
            receipt,
            session,
            core,
            data,
            reply,
        });
        stored.await.ok()
    }

    /// The candidate may never be made available, so the other validators will need the data from us.
    pub(crate) async fn dispute(self, candidate: Candidate, is_stored: bool, opposing: Vec<DisputeVote>) {
        if !is_stored {
            self.store(&candidate).await;
        }
        let (receipt, session) = (Box::new(candidate.receipt), self.block.context.session.index);
        self.buses.disputes.send(DisputeMessage::FoundInvalid {
            receipt,
            session,
            core: self.seat.core,
            opposing,
        });
    }
}

impl Candidate {
    pub(crate) fn bytes(&self) -> usize {
        self.committed.encoded_size() + list_bytes(&self.committed.commitments) + self.data.pov.0.len()
    }

    /// Other data says nothing about the candidate, so it must never get as far as a verdict.
    fn new(committed: CommittedReceipt, data: AvailableData) -> Option<Self> {
        let receipt = committed.to_receipt();
        let is_its_data = data.pov.hash() == receipt.descriptor.pov_hash
            && data.validation_data.hash() == receipt.descriptor.persisted_validation_data_hash;
        is_its_data.then(|| Self { hash: receipt.hash(), committed, receipt, data })
    }
}
