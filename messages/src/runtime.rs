//! The bus on which subsystems call the runtime.

use crate::{BlockContext, Reply, bus::bus};
use baton_primitives::{
    Extrinsic, Hash, ParaId, SessionIndex,
    crypto::sr25519::{Pair, Signature},
    parachain::{
        Attestation, CandidateCommitments, CandidateHash, CandidateReport, CodeHash, DisputeState,
        PersistedValidationData, PvfCheckStatement, Session, ValidationCode,
    },
    runtime::{Offence, RuntimeError, TransactionSource, ValidTransaction},
};
use std::sync::Arc;

/// The reply to a runtime call.
pub type RuntimeReply<T> = Reply<Result<T, RuntimeError>>;

#[derive(Debug)]
#[non_exhaustive]
pub enum RuntimeApiMessage {
    Context {
        at: Hash,
        reply: RuntimeReply<BlockContext>,
    },
    /// What a candidate on `relay_parent` must be built on, if the para's pending candidate gets included.
    ValidationInputs {
        relay_parent: Hash,
        para: ParaId,
        reply: RuntimeReply<Option<(PersistedValidationData, CodeHash)>>,
    },
    CheckOutputs {
        relay_parent: Hash,
        para: ParaId,
        commitments: Box<CandidateCommitments>,
        reply: RuntimeReply<bool>,
    },
    /// Looks in the state of recent blocks, so it works when a candidate's relay parent is pruned.
    ValidationCode {
        hash: CodeHash,
        reply: RuntimeReply<Option<ValidationCode>>,
    },
    /// Looks in the state of recent blocks.
    Session {
        index: SessionIndex,
        reply: RuntimeReply<Option<Arc<Session>>>,
    },
    Disputes {
        at: Hash,
        reply: RuntimeReply<Vec<(SessionIndex, CandidateHash, DisputeState)>>,
    },
    ValidateTransaction {
        at: Hash,
        source: TransactionSource,
        transaction: Extrinsic,
        reply: RuntimeReply<ValidTransaction>,
    },
    /// The transaction that reports an offence; `at` is a block from its session.
    OffenceReport {
        at: Hash,
        offence: Offence,
        reply: RuntimeReply<Option<Extrinsic>>,
    },
    /// New validation code that waits for the validators' votes.
    PendingCode {
        at: Hash,
        reply: RuntimeReply<Vec<CodeHash>>,
    },
    /// The transaction that casts a vote on pending code.
    CodeVote {
        at: Hash,
        statement: PvfCheckStatement,
        signature: Signature,
        reply: RuntimeReply<Option<Extrinsic>>,
    },
    /// The transaction that reports a candidate in a child of `at`; `None` if that chain has the report.
    CandidateReport {
        at: Hash,
        report: CandidateReport,
        reporter: Arc<Pair>,
        reply: RuntimeReply<Option<Extrinsic>>,
    },
    /// The transaction that records an approval.
    Attestation {
        at: Hash,
        attestation: Attestation,
        reply: RuntimeReply<Option<Extrinsic>>,
    },
}

bus!(RuntimeApiMessage, "runtime-api");
