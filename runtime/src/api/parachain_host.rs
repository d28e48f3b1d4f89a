//! What the parachain subsystems ask about a block and its child.

use crate::{
    AccountId, BuiltIn, Call, LAYOUT, Rules,
    accounts::ACCOUNTS,
    block::{GENESIS_HASH, NUMBER},
    configuration, disputes,
    parachains::{
        self,
        availability::{self, PENDING},
        backing, precheck,
        registry::{CODE, PARAS, Para},
        schedule::Schedule,
    },
    reports,
    screening::rejected,
    sessions, slashing,
    transaction::Body,
};
use baton_primitives::{
    CoreIndex, Extrinsic, ParaId, SessionIndex, ValidatorIndex,
    crypto::sr25519::{Pair, Signature},
    parachain::{
        Attestation, CandidateCommitments, CandidateEvent, CandidateHash, CandidateReport, CodeHash,
        CoreState, DisputeState, ExtraChecking, GroupRotation, OccupiedCore, OccupiedCoreAssumption,
        OnChainVotes, PersistedValidationData, PvfCheckStatement, ScheduledCore, Session, ValidationCode,
    },
    runtime::{ParachainHost, Result},
    state::{State, Trie},
};
use std::collections::{BTreeMap, BTreeSet};

/// How many turns of each core the claim queue shows.
const LOOKAHEAD: usize = 3;

/// The para as the child block would find it under `assumption`.
fn assume(state: &dyn State, id: ParaId, assumption: OccupiedCoreAssumption) -> Result<Option<Para>> {
    let Some(para) = PARAS.get(state, &id)? else { return Ok(None) };
    Ok(match (availability::pending_of(state, id)?, assumption) {
        (None, _) | (_, OccupiedCoreAssumption::TimedOut) => Some(para),
        (Some(_), OccupiedCoreAssumption::Free) => None,
        (Some(pending), OccupiedCoreAssumption::Included) => Some(Para {
            head: pending.head,
            code: pending.new_code.unwrap_or(para.code),
            // Its inclusion starts the cooldown, which covers at least the block itself.
            may_upgrade_at: pending.new_code.map_or(para.may_upgrade_at, |_| u32::MAX),
            ..para
        }),
    })
}

/// The paras that the child block cannot back, because of a vote on their new code.
fn paused(state: &dyn State, schedule: &Schedule) -> Result<BTreeSet<ParaId>> {
    let mut paused = precheck::paused(state)?;
    if Rules::named_by(state)?.prechecks_code() {
        let upgrading = availability::occupied(state, schedule)?.into_values();
        paused.extend(upgrading.filter(|it| it.new_code.is_some()).map(|it| it.receipt.descriptor.para_id));
    }
    Ok(paused)
}

impl ParachainHost for BuiltIn {
    fn session_index_for_child(&self, state: &mut dyn State) -> Result<SessionIndex> {
        sessions::CURRENT.load(state)
    }

    fn session(&self, state: &mut dyn State, index: SessionIndex) -> Result<Option<Session>> {
        sessions::SESSIONS.get(state, &index)
    }

    fn group_rotation(&self, state: &mut dyn State) -> Result<GroupRotation> {
        let now = NUMBER.load(state)?.saturating_add(1);
        Ok(Schedule::load(state)?.rotation(&configuration::ACTIVE.load(state)?, now))
    }

    fn availability_cores(&self, state: &mut dyn State) -> Result<Vec<CoreState>> {
        let schedule = Schedule::load(state)?;
        let (frozen, paused) = (disputes::is_frozen(state)?, paused(state, &schedule)?);
        let core_state = |core| {
            let claimant = schedule.claimant(core, 0).filter(|para| !frozen && !paused.contains(para));
            let next = claimant.map(|para_id| ScheduledCore { para_id, collator: None });
            Ok(match PENDING.get(state, &core)? {
                None => next.map_or(CoreState::Free, CoreState::Scheduled),
                Some(pending) => CoreState::Occupied(Box::new(OccupiedCore {
                    next_up_on_available: next.clone(),
                    occupied_since: pending.backed_at,
                    time_out_at: pending.time_out_at,
                    next_up_on_time_out: next,
                    availability: pending.holders,
                    group_responsible: pending.group,
                    candidate_hash: pending.hash,
                    descriptor: pending.receipt.descriptor,
                })),
            })
        };
        schedule.cores().map(core_state).collect()
    }

    fn claim_queue(&self, state: &mut dyn State) -> Result<BTreeMap<CoreIndex, Vec<ParaId>>> {
        if disputes::is_frozen(state)? {
            return Ok(BTreeMap::new());
        }
        let schedule = Schedule::load(state)?;
        let paused = paused(state, &schedule)?;
        let claims = |core| {
            let claims: Vec<_> =
                (0..LOOKAHEAD).map(|ahead| schedule.claimant(core, ahead)).collect::<Option<_>>()?;
            claims.first().is_some_and(|para| !paused.contains(para)).then_some(claims)
        };
        Ok(schedule.cores().filter_map(|core| Some((core, claims(core)?))).collect())
    }

    fn persisted_validation_data(
        &self,
        state: &mut dyn State,
        para: ParaId,
        assumption: OccupiedCoreAssumption,
    ) -> Result<Option<PersistedValidationData>> {
        let Some(para) = assume(state, para, assumption)? else { return Ok(None) };
        Ok(Some(PersistedValidationData {
            parent_head: para.head,
            relay_parent_number: NUMBER.load(state)?,
            relay_parent_storage_root: state.root(Trie::Main, LAYOUT)?,
            max_pov_size: configuration::ACTIVE.load(state)?.max_pov_bytes,
        }))
    }

    fn validation_code_hash(
        &self,
        state: &mut dyn State,
        para: ParaId,
        assumption: OccupiedCoreAssumption,
    ) -> Result<Option<CodeHash>> {
        Ok(assume(state, para, assumption)?.map(|para| para.code))
    }

    fn validation_code_by_hash(
        &self,
        state: &mut dyn State,
        hash: CodeHash,
    ) -> Result<Option<ValidationCode>> {
        CODE.get(state, &hash)
    }

    fn check_validation_outputs(
        &self,
        state: &mut dyn State,
        para: ParaId,
        commitments: &CandidateCommitments,
    ) -> Result<bool> {
        let Some(para) = assume(state, para, OccupiedCoreAssumption::Included)? else { return Ok(false) };
        let (config, now) = (configuration::ACTIVE.load(state)?, NUMBER.load(state)?.saturating_add(1));
        Ok(backing::check_commitments(&config, &para, now, commitments).is_ok())
    }

    fn candidate_events(&self, state: &mut dyn State) -> Result<Vec<CandidateEvent>> {
        parachains::EVENTS.or_default(state)
    }

    fn on_chain_votes(&self, state: &mut dyn State) -> Result<Option<OnChainVotes>> {
        parachains::VOTES.get(state)
    }

    fn disputes(&self, state: &mut dyn State) -> Result<Vec<(SessionIndex, CandidateHash, DisputeState)>> {
        disputes::all(state)
    }

    fn disabled_validators(&self, state: &mut dyn State) -> Result<Vec<ValidatorIndex>> {
        slashing::DISABLED.or_default(state)
    }

    fn pvfs_require_precheck(&self, state: &mut dyn State) -> Result<Vec<CodeHash>> {
        precheck::pending(state)
    }

    fn pvf_check_transaction(
        &self,
        state: &mut dyn State,
        statement: &PvfCheckStatement,
        signature: &Signature,
    ) -> Result<Option<Extrinsic>> {
        Ok(Rules::load(state)?
            .prechecks_code()
            .then(|| Body::CodeVote(*statement, *signature).to_extrinsic()))
    }

    fn extra_checking(&self, state: &mut dyn State) -> Result<ExtraChecking> {
        let config = configuration::ACTIVE.load(state)?;
        Ok(ExtraChecking {
            demands: reports::demands(state)?,
            report_window_blocks: config.report_window_blocks,
            records_approvals: config.record_approvals,
        })
    }

    fn report_transaction(
        &self,
        state: &mut dyn State,
        report: &CandidateReport,
        reporter: &Pair,
    ) -> Result<Option<Extrinsic>> {
        let account = AccountId::from(reporter.public());
        if reports::is_needless(state, &account, report)? {
            return Ok(None);
        }
        let genesis_hash = GENESIS_HASH.get(state)?.ok_or_else(|| rejected!("genesis has no candidates"))?;
        let nonce = ACCOUNTS.or_default(state, &account)?.nonce;
        Ok(Some(Call::Report { report: *report }.sign(reporter, nonce, genesis_hash)))
    }

    fn attestation_transaction(
        &self,
        _: &mut dyn State,
        attestation: &Attestation,
    ) -> Result<Option<Extrinsic>> {
        Ok(Some(Body::Attestation(attestation.clone()).to_extrinsic()))
    }
}
