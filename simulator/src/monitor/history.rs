//! What happened in a run, for its report. Times are slots since the start.

use baton_primitives::{BlockNumber, Hash, ParaId, ValidatorIndex, parachain::CandidateHash};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Debug)]
pub(crate) struct BlockRecord {
    pub(crate) number: BlockNumber,
    pub(crate) parent: Hash,
    pub(crate) seen: f64,
    /// The authority index, and whether its claim was primary.
    pub(crate) author: Option<(u32, bool)>,
    pub(crate) included: Vec<CandidateHash>,
    pub(crate) finalized: Option<f64>,
    pub(crate) reverted: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct CandidateRecord {
    pub(crate) para: ParaId,
    pub(crate) seconded: Option<f64>,
    pub(crate) backed: Option<f64>,
    pub(crate) included: Option<f64>,
    pub(crate) approvers: BTreeSet<ValidatorIndex>,
    pub(crate) last_approval: Option<f64>,
    pub(crate) disputed: Option<f64>,
    pub(crate) finalized: Option<f64>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    pub(crate) blocks: BTreeMap<Hash, BlockRecord>,
    pub(crate) candidates: BTreeMap<CandidateHash, CandidateRecord>,
    /// At the end of each slot, the highest best block less the highest finalized one.
    pub(crate) lag: Vec<BlockNumber>,
    pub(crate) events: Vec<(f64, String)>,
}
