//! Questions about a state of the built-in runtime. Accounts and summaries serialize as JSON.

use crate::{
    Account, AccountId, HostConfiguration, OpenReport, RecordedApproval, Rules, Slash,
    accounts::ACCOUNTS,
    attestations::RECORDS,
    block, configuration,
    disputes::{self, Subject},
    parachains::{
        precheck,
        registry::{self, PARAS},
    },
    reports, sessions, slashing,
};
use baton_primitives::{
    BlockNumber, Bytes, ParaId, SessionIndex, ValidatorIndex,
    parachain::{CandidateHash, CodeHash},
    runtime::Result,
    state::State,
    text::hex_bytes,
};
use parity_scale_codec::{Decode, Encode};
use serde::{Deserialize, Serialize};

/// A chain up to some block. Counts run from genesis.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChainSummary {
    pub block: BlockNumber,
    /// The session of the block's child.
    pub session: SessionIndex,
    /// In the order of their indices in that session.
    pub validators: Vec<AccountId>,
    /// Elected for the session after it.
    pub next_validators: Vec<AccountId>,
    pub paras: Vec<ParaSummary>,
    pub disputes: DisputeCounts,
    /// The latest 4,096 slashes, oldest first.
    pub slashed: Vec<Slash>,
    pub disabled: Vec<AccountId>,
    /// The last valid block, if parachains are frozen.
    pub frozen: Option<BlockNumber>,
    /// The rules of the block's child.
    #[serde(default)]
    pub rules: Rules,
    /// New validation code that waits for the validators' votes.
    #[serde(default)]
    pub pending_code: Vec<CodeHash>,
    /// The latest 64 codes that they did not accept, oldest first.
    #[serde(default)]
    pub rejected_code: Vec<CodeHash>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ParaSummary {
    pub id: ParaId,
    pub backed: u64,
    pub included: u64,
    #[serde(with = "hex_bytes")]
    pub head: Bytes,
    pub code_hash: CodeHash,
}

/// Disputes by their conclusion. One that timed out is in neither count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DisputeCounts {
    pub valid: u64,
    pub invalid: u64,
}

/// Who has vouched for a candidate on this chain, and who against it. Validators are indices in `session`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attestations {
    pub session: SessionIndex,
    pub included_in: Option<BlockNumber>,
    pub backers: Vec<ValidatorIndex>,
    /// In the order in which they reached the chain.
    pub approvals: Vec<RecordedApproval>,
    /// From its dispute.
    pub against: Vec<ValidatorIndex>,
}

/// `None` without `record_approvals`, and once the record is pruned.
pub fn attestations(state: &dyn State, candidate: CandidateHash) -> Result<Option<Attestations>> {
    let Some(record) = RECORDS.get(state, &candidate)? else { return Ok(None) };
    Ok(Some(Attestations {
        session: record.session,
        included_in: record.inclusion.map(|inclusion| inclusion.number),
        backers: record.backers,
        approvals: record.approvals,
        against: disputes::opponents(state, &Subject::new(record.session, candidate))?,
    }))
}

pub fn open_reports(
    state: &dyn State,
    session: SessionIndex,
    candidate: CandidateHash,
) -> Result<Vec<OpenReport>> {
    reports::open(state, &Subject::new(session, candidate))
}

/// An account that was never used is all zeros.
pub fn account(state: &dyn State, who: &AccountId) -> Result<Account> {
    ACCOUNTS.or_default(state, who)
}

/// The rules of the next block, even if this release does not know them.
pub fn rules(state: &dyn State) -> Result<Rules> {
    Rules::named_by(state)
}

/// The configuration in force.
pub fn configuration(state: &dyn State) -> Result<HostConfiguration> {
    configuration::ACTIVE.load(state)
}

/// The configuration of the next session, as it stands. Start a change from this one, or it undoes another.
pub fn next_configuration(state: &dyn State) -> Result<HostConfiguration> {
    configuration::NEXT.get(state)?.map_or_else(|| configuration(state), Ok)
}

pub fn summary(state: &dyn State) -> Result<ChainSummary> {
    let para = |id| {
        let para = PARAS.load(state, &id)?;
        Ok(ParaSummary {
            id,
            backed: para.backed,
            included: para.included,
            head: para.head.0,
            code_hash: para.code,
        })
    };
    let validators: Vec<_> = sessions::sitting(state)?.iter().map(|seat| seat.account).collect();
    let disabled = slashing::DISABLED.or_default(state)?;
    Ok(ChainSummary {
        block: block::NUMBER.load(state)?,
        session: sessions::CURRENT.load(state)?,
        disabled: disabled.iter().filter_map(|index| validators.get(index.get())).copied().collect(),
        validators,
        next_validators: sessions::QUEUED.load(state)?.iter().map(|seat| seat.account).collect(),
        paras: registry::IDS.load(state)?.into_iter().map(para).collect::<Result<_>>()?,
        disputes: disputes::COUNTS.or_default(state)?,
        slashed: slashing::SLASHES.or_default(state)?,
        frozen: disputes::FROZEN.get(state)?,
        rules: rules(state)?,
        pending_code: precheck::pending(state)?,
        rejected_code: precheck::REJECTED.or_default(state)?,
    })
}
