//! With `record_approvals`, the chain keeps track of who has vouched for each candidate.
//!
//! Backers are recorded with the backed candidate. A checker sends an unsigned transaction with its approval and the
//! VRFs that assigned it. Finality does not wait for the record.

use crate::{
    block::Context,
    configuration,
    parachains::{EVENTS, VOTES},
    screening::{ensure, rejected},
    sessions::SESSIONS,
    storage::{Map, Value},
};
use baton_primitives::{
    BlockNumber, CoreIndex, GroupIndex, Hash, SessionIndex, ValidatorIndex,
    babe::Randomness,
    crypto::sr25519,
    parachain::{
        Attestation, CandidateEvent, CandidateHash, MAX_COALESCED_APPROVALS, approval_payload,
        assignment::{AssignmentKind, Tranche},
    },
    runtime::Result,
    state::State,
};
use parity_scale_codec::{Decode, Encode};

/// Each costs a VRF to verify.
const MAX_CHECKS_PER_BLOCK: usize = 2048;

pub(crate) const RECORDS: Map<CandidateHash, Record> = Map::new("attestations/records/");
/// By the block that removes them. A record that was renewed since is passed over.
const EXPIRING: Map<BlockNumber, Vec<CandidateHash>> = Map::new("attestations/expiring/");
/// The candidates of the last block, which could not know its own hash.
const UNLINKED: Value<Vec<CandidateHash>> = Value::new("attestations/unlinked");
/// In the block under way.
const CHECKS: Value<u32> = Value::new("attestations/checks");

/// A checker's approval, which the chain has verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct RecordedApproval {
    pub validator: ValidatorIndex,
    pub kind: AssignmentKind,
    pub tranche: Tranche,
}

#[derive(Encode, Decode)]
pub(crate) struct Inclusion {
    pub(crate) number: BlockNumber,
    hash: Hash,
    story: Option<Randomness>,
    core: CoreIndex,
    group: GroupIndex,
}

#[derive(Default, Encode, Decode)]
pub(crate) struct Record {
    pub(crate) session: SessionIndex,
    pub(crate) backers: Vec<ValidatorIndex>,
    pub(crate) inclusion: Option<Inclusion>,
    pub(crate) approvals: Vec<RecordedApproval>,
    expires_at: BlockNumber,
}

/// Readies the state after block `parent` for the attestations of its child.
pub(crate) fn open_child(state: &mut dyn State, parent: Hash) -> Result<()> {
    CHECKS.take(state)?;
    for candidate in UNLINKED.take(state)?.unwrap_or_default() {
        let mut record = RECORDS.load(state, &candidate)?;
        record.inclusion.iter_mut().for_each(|inclusion| inclusion.hash = parent);
        RECORDS.put(state, &candidate, &record);
    }
    Ok(())
}

/// Records what the block has backed and included, and prunes. It follows the transactions, since no attestation can
/// be about the block that carries it.
pub(crate) fn close_block(state: &mut dyn State, block: &Context, story: Option<Randomness>) -> Result<()> {
    let (config, now) = (configuration::ACTIVE.load(state)?, block.number);
    if config.record_approvals {
        let (votes, expires_at) =
            (VOTES.or_default(state)?, now.saturating_add(config.approval_record_blocks));
        let session = votes.session;
        let mut renewed = Vec::new();
        for (receipt, backers) in votes.backing {
            let backers = backers.iter().map(|(backer, _)| *backer).collect();
            RECORDS.put(
                state,
                &receipt.hash(),
                &Record { session, backers, expires_at, ..Record::default() },
            );
            renewed.push(receipt.hash());
        }
        for event in EVENTS.or_default(state)? {
            let CandidateEvent::Included(placed) = event else { continue };
            let (candidate, core, group) = (placed.receipt.hash(), placed.core, placed.group);
            let inclusion = Some(Inclusion { number: now, hash: Hash::default(), story, core, group });
            let record = Record { session, inclusion, expires_at, ..RECORDS.or_default(state, &candidate)? };
            RECORDS.put(state, &candidate, &record);
            UNLINKED.push(state, &candidate)?;
            renewed.push(candidate);
        }
        if !renewed.is_empty() {
            EXPIRING.update(state, &expires_at, |expiring| expiring.extend(renewed))?;
        }
    }
    let Some(expiring) = EXPIRING.get(state, &now)? else { return Ok(()) };
    EXPIRING.remove(state, &now);
    for candidate in expiring {
        if RECORDS.get(state, &candidate)?.is_some_and(|record| record.expires_at == now) {
            RECORDS.remove(state, &candidate);
        }
    }
    Ok(())
}

/// Verifies and records an attestation, and returns what identifies it. The caller undoes the writes of a failure.
pub(crate) fn record(state: &mut dyn State, attestation: &Attestation) -> Result<Vec<u8>> {
    let Attestation { session: index, validator, checks, signature } = attestation;
    ensure!(configuration::ACTIVE.load(state)?.record_approvals, "this chain does not record approvals");
    ensure!(
        (1..=MAX_COALESCED_APPROVALS).contains(&checks.len()),
        "an attestation names 1 to {MAX_COALESCED_APPROVALS} candidates"
    );
    let in_block = CHECKS.or_default(state)? as usize + checks.len();
    ensure!(in_block <= MAX_CHECKS_PER_BLOCK, "a block records at most {MAX_CHECKS_PER_BLOCK} approvals");
    let session = SESSIONS.get(state, index)?.ok_or_else(|| rejected!("session {index} is not kept"))?;
    let keys =
        session.info.validators.get(validator.get()).zip(session.info.assignment_keys.get(validator.get()));
    let (key, assignment_key) = keys.ok_or_else(|| rejected!("the session has no validator {validator}"))?;

    let (mut cores, mut vrfs, mut is_news) = (Vec::new(), Vec::new(), false);
    for check in checks {
        let candidate = check.candidate;
        let record = RECORDS.get(state, &candidate)?.filter(|record| record.session == *index);
        let Some(Record { inclusion: Some(inclusion), approvals, .. }) = record else {
            return Err(rejected!("this chain has no record of including {candidate:#} in session {index}"));
        };
        ensure!(
            !session.group(inclusion.group).contains(validator),
            "validator {validator} is in the group that backed {candidate:#}"
        );
        is_news |= approvals.iter().all(|approval| approval.validator != *validator);
        let story = inclusion.story.unwrap_or(inclusion.hash.0);
        vrfs.push((*assignment_key, check.kind.input(&story, &inclusion.hash), check.vrf));
        cores.push(inclusion.core);
    }
    ensure!(is_news, "the attestation is on chain already");
    let candidates: Vec<_> = checks.iter().map(|check| check.candidate).collect();
    ensure!(
        key.verify(&approval_payload(&candidates, *index), signature),
        "the approval's signature is wrong"
    );

    for ((check, core), output) in checks.iter().zip(cores).zip(sr25519::verify_each_vrf(vrfs)) {
        let (candidate, kind) = (check.candidate, check.kind);
        let output = output.ok_or_else(|| rejected!("the VRF for {candidate:#} is wrong"))?;
        let (tranche, assigned) = kind.assigns(&output, &session.info);
        ensure!(assigned.contains(&core), "the VRF does not assign {candidate:#}");
        RECORDS.update(state, &candidate, |record| {
            if record.approvals.iter().all(|approval| approval.validator != *validator) {
                record.approvals.push(RecordedApproval { validator: *validator, kind, tranche });
            }
        })?;
    }
    CHECKS.put(state, &(in_block as u32));
    Ok((b"attestation", index, validator, Hash::of_encoded(&candidates)).encode())
}
