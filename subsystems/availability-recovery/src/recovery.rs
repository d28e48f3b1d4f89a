//! One recovery: the order of the sources, and the check of whole data.

use crate::Buses;
use baton_erasure::Coder;
use baton_messages::{AvailabilityStoreMessage, PeerFault, Recipient, Recovered, wire::GetAvailableData};
use baton_orchestrator::{Clock, Compute, Work};
use baton_primitives::{
    CoreIndex, ValidatorIndex,
    parachain::{AvailableData, CandidateDescriptor, CandidateHash, Session},
};
use futures::FutureExt;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha20Rng;
use std::{sync::Arc, time::Duration};

const MAX_HOLDERS_ASKED: usize = 16;
const MAX_OPEN_DATA_REQUESTS: usize = 3;
/// However short the slots, the data can have megabytes.
const MIN_REQUEST_TIMEOUT: Duration = Duration::from_secs(4);
/// A whole recovery may take as long as this many requests.
const DEADLINE_TIMEOUTS: u32 = 3;

pub(crate) struct Recovery {
    pub(crate) candidate: CandidateHash,
    pub(crate) descriptor: CandidateDescriptor,
    pub(crate) session: Arc<Session>,
    pub(crate) core: Option<CoreIndex>,
    pub(crate) holders: Vec<ValidatorIndex>,
    pub(crate) us: Option<ValidatorIndex>,
    pub(crate) slot_duration: Duration,
    pub(crate) coder: Coder,
    pub(crate) buses: Buses,
    pub(crate) clock: Clock,
    pub(crate) compute: Compute,
}

/// The data is not the candidate's, which says nothing about the candidate.
struct OtherData;

impl Recovery {
    pub(crate) async fn run(mut self, mut rng: ChaCha20Rng) -> Recovered {
        self.holders.sort();
        self.holders.dedup();
        self.holders.shuffle(&mut rng);
        let sources = [
            self.try_store().boxed_local(),
            self.try_holders().boxed_local(),
            self.try_chunks(rng).boxed_local(),
        ];
        let found = self.clock.first_success(self.slot_duration / 3, sources.len(), sources);
        let found = self.clock.timeout(self.request_timeout() * DEADLINE_TIMEOUTS, found).await;
        found.flatten().unwrap_or(Recovered::Unavailable)
    }

    pub(crate) fn request_timeout(&self) -> Duration {
        self.slot_duration.max(self.clock.real(MIN_REQUEST_TIMEOUT))
    }

    /// How long a request may be open before a spare one is sent.
    pub(crate) fn patience(&self) -> Duration {
        self.slot_duration / 6
    }

    pub(crate) fn recipient(&self, validator: ValidatorIndex) -> Option<Recipient> {
        self.session.discovery_key(validator).filter(|_| Some(validator) != self.us).map(Recipient::Authority)
    }

    async fn try_store(&self) -> Option<Recovered> {
        let candidate = self.candidate;
        let data = self
            .buses
            .store
            .ask(self.request_timeout(), |reply| AvailabilityStoreMessage::Data { candidate, reply });
        self.judge(data.await.ok()??).await?.ok()
    }

    async fn try_holders(&self) -> Option<Recovered> {
        let holders =
            self.holders.iter().filter_map(|&holder| self.recipient(holder)).take(MAX_HOLDERS_ASKED);
        self.clock
            .first_success(
                self.patience(),
                MAX_OPEN_DATA_REQUESTS,
                holders.map(|holder| self.try_holder(holder)),
            )
            .await
    }

    async fn try_holder(&self, holder: Recipient) -> Option<Recovered> {
        let request = GetAvailableData { candidate: self.candidate };
        let (peer, data) = self.buses.network.request(holder, request, self.request_timeout()).await.ok()?;
        let verdict = self.judge(data?).await?;
        verdict
            .inspect_err(|OtherData| {
                self.buses.network.report(peer, PeerFault::malicious("wrong_available_data"))
            })
            .ok()
    }

    /// `None` if a fault of ours prevents the check.
    async fn judge(&self, data: AvailableData) -> Option<Result<Recovered, OtherData>> {
        let (coder, descriptor, validators) =
            (self.coder.clone(), self.descriptor.clone(), self.session.validator_count());
        let verdict = self.compute.run(Work::Coding, move || {
            Some(if coder.root(validators, &data).ok()? == descriptor.erasure_root {
                Ok(Recovered::Data(data))
            } else if data.pov.hash() == descriptor.pov_hash
                && data.validation_data.hash() == descriptor.persisted_validation_data_hash
            {
                // These hashes leave the candidate no other data, and the root does not commit to this.
                Ok(Recovered::BadEncoding)
            } else {
                Err(OtherData)
            })
        });
        verdict.await.ok()?
    }
}
