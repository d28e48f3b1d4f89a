//! Checking beyond the first checkers: reports by those who are no validators, and approvals that go on chain.

use super::{CandidateHash, assignment::AssignmentKind};
use crate::{
    BlockNumber, SessionIndex, ValidatorIndex,
    crypto::sr25519::{BatchableVrf, Signature},
};
use parity_scale_codec::{Decode, Encode};

/// What a reporter holds against a candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Complaint {
    Invalid,
    /// Its data cannot be recovered.
    Unavailable,
}

/// A fisherman or a collator stakes its bond on a complaint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct CandidateReport {
    /// The session of the block that included the candidate.
    pub session: SessionIndex,
    pub candidate: CandidateHash,
    pub complaint: Complaint,
}

/// What a chain asks of checkers besides the session's rules. The default asks nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExtraChecking {
    /// The included candidates with open reports, each with the further approvals that it needs.
    pub demands: Vec<(CandidateHash, u32)>,
    /// For how many blocks after its inclusion a candidate can be reported.
    pub report_window_blocks: BlockNumber,
    /// Whether checkers put their [`Attestation`]s on chain.
    pub records_approvals: bool,
}

/// One candidate of an [`Attestation`], with the VRF that assigned its checker.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct AttestedCheck {
    pub candidate: CandidateHash,
    pub kind: AssignmentKind,
    pub vrf: BatchableVrf,
}

/// An approval as it goes on chain.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Attestation {
    pub session: SessionIndex,
    pub validator: ValidatorIndex,
    pub checks: Vec<AttestedCheck>,
    /// The approval of those candidates, in their order.
    pub signature: Signature,
}
