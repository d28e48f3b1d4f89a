//! The runtime boundary: all that a node knows of its chain's logic, shaped like Polkadot's runtime API.
//!
//! Each call is given the state after some block. Calls that take it mutably may write to it; the caller keeps
//! those writes only after [`Core::execute_block`] and [`BlockBuilder::build_block`].

use crate::{
    Block, CoreIndex, DigestItem, Extrinsic, Hash, Header, ParaId, SessionIndex, Timestamp, ValidatorIndex,
    babe,
    crypto::{KeyType, sr25519},
    grandpa,
    parachain::{
        Attestation, CandidateCommitments, CandidateEvent, CandidateHash, CandidateReport, CodeHash,
        CoreState, DisputeLoss, DisputeState, DoubleSeconding, ExtraChecking, GroupRotation,
        OccupiedCoreAssumption, OnChainVotes, ParachainsInherent, PersistedValidationData, PvfCheckStatement,
        Session, ValidationCode,
    },
    state::{State, StateError},
    trie::Layout,
};
use parity_scale_codec::{Decode, Encode};
use std::collections::BTreeMap;

/// Why a runtime call gave no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RuntimeError {
    /// The runtime refuses the input, and would on every node.
    #[error("{0}")]
    Rejected(String),
    /// This node cannot run the call now. That says nothing about the input.
    #[error("{0}")]
    Unavailable(String),
}

impl From<StateError> for RuntimeError {
    fn from(error: StateError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

pub type Result<T> = std::result::Result<T, RuntimeError>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuntimeVersion {
    pub spec_name: String,
    pub impl_name: String,
    pub authoring_version: u32,
    pub spec_version: u32,
    pub impl_version: u32,
    /// The first 8 bytes of the BLAKE2b-64 of each API's name, and its version.
    pub apis: Vec<([u8; 8], u32)>,
    pub transaction_version: u32,
    pub layout: Layout,
}

pub trait Core {
    fn version(&self, state: &mut dyn State) -> Result<RuntimeVersion>;

    /// Executes a block, without its seal, on its parent's state, and checks its roots and digests.
    fn execute_block(&self, state: &mut dyn State, block: &Block) -> Result<()>;

    /// Calls an entry point by name with SCALE arguments, as RPC clients do.
    fn call(&self, state: &mut dyn State, method: &str, arguments: &[u8]) -> Result<Vec<u8>>;
}

/// All that goes into a new block.
#[derive(Clone, Debug)]
pub struct BlockRequest {
    pub parent: Header,
    pub pre_digests: Vec<DigestItem>,
    /// A moment within the slot.
    pub timestamp: Timestamp,
    pub parachains: ParachainsInherent,
    /// Best first. Those that do not apply or do not fit are left out.
    pub transactions: Vec<Extrinsic>,
}

/// The most bytes that a block's extrinsics may take.
pub const MAX_BLOCK_BYTES: usize = 5 * 1024 * 1024;

pub trait BlockBuilder {
    /// Builds an unsealed block on the parent's state.
    fn build_block(&self, state: &mut dyn State, request: BlockRequest) -> Result<Block>;
}

pub trait BabeApi {
    fn babe_configuration(&self, state: &mut dyn State) -> Result<babe::Configuration>;
}

pub trait GrandpaApi {
    fn grandpa_authorities(&self, state: &mut dyn State) -> Result<grandpa::AuthorityList>;
}

/// Proof that a validator signed two conflicting things, or lost a dispute.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Offence {
    /// Two blocks in a slot, under BABE or Aura.
    Babe(Box<babe::EquivocationProof>),
    Grandpa(Box<grandpa::EquivocationProof>),
    Backing(Box<DoubleSeconding>),
    DisputeLost(Box<DisputeLoss>),
}

/// The reporting calls of `BabeApi` and `GrandpaApi`.
pub trait OffenceApi {
    /// Proof of who owned the offending key, given a state from the offence's session. `None` if this state
    /// cannot tell, or if the runtime does not punish this kind of offence.
    fn prove_key_ownership(&self, state: &mut dyn State, offence: &Offence) -> Result<Option<Vec<u8>>>;

    /// The unsigned transaction that reports the offence, given a recent state.
    fn report_offence(
        &self,
        state: &mut dyn State,
        offence: &Offence,
        ownership: &[u8],
    ) -> Result<Option<Extrinsic>>;
}

/// Unless a call says otherwise, its answer concerns a child of the block whose state it is given.
///
/// A session changes at the end of a block: that block's own events and votes belong to the old session.
pub trait ParachainHost {
    fn session_index_for_child(&self, state: &mut dyn State) -> Result<SessionIndex>;

    /// The current session, or an earlier one that can still be disputed.
    fn session(&self, state: &mut dyn State, index: SessionIndex) -> Result<Option<Session>>;

    fn group_rotation(&self, state: &mut dyn State) -> Result<GroupRotation>;

    fn availability_cores(&self, state: &mut dyn State) -> Result<Vec<CoreState>>;

    /// For each core, the paras whose turn comes next, first to last.
    fn claim_queue(&self, state: &mut dyn State) -> Result<BTreeMap<CoreIndex, Vec<ParaId>>>;

    fn persisted_validation_data(
        &self,
        state: &mut dyn State,
        para: ParaId,
        assumption: OccupiedCoreAssumption,
    ) -> Result<Option<PersistedValidationData>>;

    fn validation_code_hash(
        &self,
        state: &mut dyn State,
        para: ParaId,
        assumption: OccupiedCoreAssumption,
    ) -> Result<Option<CodeHash>>;

    /// Current and future code, and replaced code for as long as its candidates can be disputed.
    fn validation_code_by_hash(
        &self,
        state: &mut dyn State,
        hash: CodeHash,
    ) -> Result<Option<ValidationCode>>;

    /// Whether the runtime would accept these commitments from the para.
    fn check_validation_outputs(
        &self,
        state: &mut dyn State,
        para: ParaId,
        commitments: &CandidateCommitments,
    ) -> Result<bool>;

    /// What happened to candidates in the block itself.
    fn candidate_events(&self, state: &mut dyn State) -> Result<Vec<CandidateEvent>>;

    /// The votes in the block itself.
    fn on_chain_votes(&self, state: &mut dyn State) -> Result<Option<OnChainVotes>>;

    fn disputes(&self, state: &mut dyn State) -> Result<Vec<(SessionIndex, CandidateHash, DisputeState)>>;

    fn disabled_validators(&self, state: &mut dyn State) -> Result<Vec<ValidatorIndex>>;

    /// New code that waits for the validators' votes; none if the runtime takes code without a vote.
    fn pvfs_require_precheck(&self, _state: &mut dyn State) -> Result<Vec<CodeHash>> {
        Ok(Vec::new())
    }

    /// The unsigned transaction that casts a vote on new code.
    fn pvf_check_transaction(
        &self,
        _state: &mut dyn State,
        _statement: &PvfCheckStatement,
        _signature: &sr25519::Signature,
    ) -> Result<Option<Extrinsic>> {
        Ok(None)
    }

    /// The slashes that wait for an [`Offence::DisputeLost`] report; none if the runtime needs no report.
    fn unapplied_slashes(&self, _state: &mut dyn State) -> Result<Vec<DisputeLoss>> {
        Ok(Vec::new())
    }

    fn extra_checking(&self, _state: &mut dyn State) -> Result<ExtraChecking> {
        Ok(ExtraChecking::default())
    }

    /// The transaction in which `reporter` makes a report; `None` if this chain has it already.
    fn report_transaction(
        &self,
        _state: &mut dyn State,
        _report: &CandidateReport,
        _reporter: &sr25519::Pair,
    ) -> Result<Option<Extrinsic>> {
        Err(RuntimeError::Rejected("this runtime takes no reports of candidates".into()))
    }

    /// The unsigned transaction that records an approval; `None` if the runtime records none.
    fn attestation_transaction(
        &self,
        _state: &mut dyn State,
        _attestation: &Attestation,
    ) -> Result<Option<Extrinsic>> {
        Ok(None)
    }
}

pub trait AuthorityDiscoveryApi {
    /// The discovery keys of the current and the next session.
    fn discovery_keys(&self, state: &mut dyn State) -> Result<Vec<sr25519::Public>>;
}

/// A role, and the public key for it.
pub type SessionKey = (KeyType, Vec<u8>);

pub trait SessionKeys {
    /// Splits the bytes that a validator registers on chain into its keys; `None` if they are malformed.
    fn decode_session_keys(&self, state: &mut dyn State, encoded: &[u8]) -> Result<Option<Vec<SessionKey>>>;
}

/// How a pool should treat a valid transaction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ValidTransaction {
    pub priority: u64,
    /// Tags that other transactions must provide first.
    pub requires: Vec<Vec<u8>>,
    /// Two transactions that provide one tag exclude each other.
    pub provides: Vec<Vec<u8>>,
    /// For how many blocks the answer holds at most.
    pub longevity: u64,
    pub propagate: bool,
}

/// Where a transaction comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum TransactionSource {
    /// This node's own subsystems.
    #[codec(index = 1)]
    Local,
    /// A peer or an RPC client.
    #[codec(index = 2)]
    External,
}

pub trait TaggedTransactionQueue {
    /// An invalid transaction gives [`RuntimeError::Rejected`] with the reason. `at` is the block of `state`.
    fn validate_transaction(
        &self,
        state: &mut dyn State,
        at: Hash,
        source: TransactionSource,
        transaction: &Extrinsic,
    ) -> Result<ValidTransaction>;
}

/// A whole relay runtime.
pub trait Runtime:
    Core
    + BlockBuilder
    + BabeApi
    + GrandpaApi
    + OffenceApi
    + ParachainHost
    + AuthorityDiscoveryApi
    + SessionKeys
    + TaggedTransactionQueue
    + Send
    + Sync
    + 'static
{
}
