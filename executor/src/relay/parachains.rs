//! `ParachainHost` from version 5. Where a runtime lacks a call, the answer is what its own logic assumes.

use super::{WasmRuntime, version::PARACHAIN_HOST};
use baton_primitives::{
    CoreIndex, Extrinsic, ParaId, SessionIndex, ValidatorIndex,
    crypto::sr25519::{Public, Signature},
    parachain::{
        CandidateCommitments, CandidateEvent, CandidateHash, CodeHash, CoreState, DisputeLoss, DisputeState,
        GroupRotation, LosingSide, OccupiedCoreAssumption, OnChainVotes, PersistedValidationData,
        PvfCheckStatement, Session, SessionInfo, ValidationCode,
    },
    runtime::{ParachainHost, Result},
    state::State,
};
use parity_scale_codec::Decode;
use std::collections::BTreeMap;

/// The calls that came after version 5, each with the version that brought it.
type Addition = (&'static str, u32);
const MINIMUM_BACKING_VOTES: Addition = ("ParachainHost_minimum_backing_votes", 6);
const DISABLED_VALIDATORS: Addition = ("ParachainHost_disabled_validators", 8);
const NODE_FEATURES: Addition = ("ParachainHost_node_features", 9);
const CLAIM_QUEUE: Addition = ("ParachainHost_claim_queue", 11);
const UNAPPLIED_SLASHES: Addition = ("ParachainHost_unapplied_slashes_v2", 15);

const LEGACY_BACKING_VOTES: u32 = 2;

type PendingSlashes = Vec<(SessionIndex, CandidateHash, BTreeMap<ValidatorIndex, Public>, LosingSide)>;

impl WasmRuntime {
    /// `None` if the runtime is too old to have the call.
    fn query_addition<T: Decode>(
        &self,
        state: &mut dyn State,
        (method, since): Addition,
    ) -> Result<Option<T>> {
        let program = self.program(state)?;
        (program.api_version(PARACHAIN_HOST) >= since).then(|| program.query(state, method, ())).transpose()
    }
}

impl ParachainHost for WasmRuntime {
    fn session_index_for_child(&self, state: &mut dyn State) -> Result<SessionIndex> {
        self.query(state, "ParachainHost_session_index_for_child", ())
    }

    /// Runtimes keep features and backing votes for the current session only, so a past one gets those too.
    fn session(&self, state: &mut dyn State, index: SessionIndex) -> Result<Option<Session>> {
        let info: Option<SessionInfo> = self.query(state, "ParachainHost_session_info", index)?;
        let Some(info) = info else { return Ok(None) };
        let votes = self.query_addition(state, MINIMUM_BACKING_VOTES)?.unwrap_or(LEGACY_BACKING_VOTES);
        let features = self.query_addition(state, NODE_FEATURES)?.unwrap_or_default();
        let backing_thresholds =
            info.validator_groups.iter().map(|group| votes.min(group.len() as u32)).collect();
        Ok(Some(Session { index, info, features, backing_thresholds }))
    }

    fn group_rotation(&self, state: &mut dyn State) -> Result<GroupRotation> {
        let (_groups, rotation): (Vec<Vec<ValidatorIndex>>, _) =
            self.query(state, "ParachainHost_validator_groups", ())?;
        Ok(rotation)
    }

    fn availability_cores(&self, state: &mut dyn State) -> Result<Vec<CoreState>> {
        self.query(state, "ParachainHost_availability_cores", ())
    }

    fn claim_queue(&self, state: &mut dyn State) -> Result<BTreeMap<CoreIndex, Vec<ParaId>>> {
        if let Some(queue) = self.query_addition(state, CLAIM_QUEUE)? {
            return Ok(queue);
        }
        let claims =
            self.availability_cores(state)?.into_iter().enumerate().filter_map(|(position, core)| {
                let next = match core {
                    CoreState::Scheduled(next) => next,
                    CoreState::Occupied(occupied) => occupied.next_up_on_available?,
                    CoreState::Free => return None,
                };
                Some((CoreIndex::at(position), vec![next.para_id]))
            });
        Ok(claims.collect())
    }

    fn persisted_validation_data(
        &self,
        state: &mut dyn State,
        para: ParaId,
        assumption: OccupiedCoreAssumption,
    ) -> Result<Option<PersistedValidationData>> {
        self.query(state, "ParachainHost_persisted_validation_data", (para, assumption))
    }

    fn validation_code_hash(
        &self,
        state: &mut dyn State,
        para: ParaId,
        assumption: OccupiedCoreAssumption,
    ) -> Result<Option<CodeHash>> {
        self.query(state, "ParachainHost_validation_code_hash", (para, assumption))
    }

    fn validation_code_by_hash(
        &self,
        state: &mut dyn State,
        hash: CodeHash,
    ) -> Result<Option<ValidationCode>> {
        self.query(state, "ParachainHost_validation_code_by_hash", hash)
    }

    fn check_validation_outputs(
        &self,
        state: &mut dyn State,
        para: ParaId,
        commitments: &CandidateCommitments,
    ) -> Result<bool> {
        self.query(state, "ParachainHost_check_validation_outputs", (para, commitments))
    }

    fn candidate_events(&self, state: &mut dyn State) -> Result<Vec<CandidateEvent>> {
        self.query(state, "ParachainHost_candidate_events", ())
    }

    fn on_chain_votes(&self, state: &mut dyn State) -> Result<Option<OnChainVotes>> {
        self.query(state, "ParachainHost_on_chain_votes", ())
    }

    fn disputes(&self, state: &mut dyn State) -> Result<Vec<(SessionIndex, CandidateHash, DisputeState)>> {
        self.query(state, "ParachainHost_disputes", ())
    }

    fn disabled_validators(&self, state: &mut dyn State) -> Result<Vec<ValidatorIndex>> {
        Ok(self.query_addition(state, DISABLED_VALIDATORS)?.unwrap_or_default())
    }

    fn pvfs_require_precheck(&self, state: &mut dyn State) -> Result<Vec<CodeHash>> {
        self.query(state, "ParachainHost_pvfs_require_precheck", ())
    }

    fn pvf_check_transaction(
        &self,
        state: &mut dyn State,
        statement: &PvfCheckStatement,
        signature: &Signature,
    ) -> Result<Option<Extrinsic>> {
        self.program(state)?.submission(
            state,
            "ParachainHost_submit_pvf_check_statement",
            (statement, signature),
        )
    }

    fn unapplied_slashes(&self, state: &mut dyn State) -> Result<Vec<DisputeLoss>> {
        // The older call has the same bytes, but cannot name approvers.
        let pending: PendingSlashes = match self.query_addition(state, UNAPPLIED_SLASHES)? {
            Some(pending) => pending,
            None => self.query(state, "ParachainHost_unapplied_slashes", ())?,
        };
        let losses = pending.into_iter().flat_map(|(session, candidate, losers, side)| {
            losers.into_iter().map(move |(validator, key)| DisputeLoss {
                session,
                candidate,
                side,
                validator,
                key,
            })
        });
        Ok(losses.collect())
    }
}
