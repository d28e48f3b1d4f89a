//! What the runtime's `ParachainHost` API returns, and the inherent that it is given.

use super::{
    BackedCandidate, CandidateDescriptor, CandidateHash, CandidateReceipt, DisputeStatementSet, HeadData,
    SignedBitfield, ValidityAttestation,
};
use crate::{
    Bitfield, BlockNumber, ChunkIndex, CoreIndex, GroupIndex, ParaId, SessionIndex, ValidatorIndex,
    byzantine_threshold, crypto::sr25519::Public,
};
use parity_scale_codec::{Decode, Encode};

/// The validators and approval parameters of a session.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct SessionInfo {
    /// For each parachain validator, its position among all authorities.
    pub active_validator_indices: Vec<ValidatorIndex>,
    pub random_seed: [u8; 32],
    /// For how many sessions a candidate can be disputed.
    pub dispute_period: u32,
    pub validators: Vec<Public>,
    /// In the order of `validators`, then those of the other authorities.
    pub discovery_keys: Vec<Public>,
    pub assignment_keys: Vec<Public>,
    pub validator_groups: Vec<Vec<ValidatorIndex>>,
    pub n_cores: u32,
    pub zeroth_delay_tranche_width: u32,
    pub relay_vrf_modulo_samples: u32,
    pub n_delay_tranches: u32,
    pub no_show_slots: u32,
    pub needed_approvals: u32,
}

/// Behaviour that the runtime switches on for all nodes at once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct NodeFeatures(pub Bitfield);

impl NodeFeatures {
    /// Whether a backed candidate's voter bits end with its core.
    pub fn core_in_voter_bits(&self) -> bool {
        self.0.get(1)
    }

    /// Whether the validators that hold the systematic chunks differ from core to core.
    pub fn chunk_mapping(&self) -> bool {
        self.0.get(2)
    }

    /// Whether version 2 descriptors are accepted.
    pub fn v2_descriptors(&self) -> bool {
        self.0.get(3)
    }
}

/// All that is fixed for a session.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Session {
    pub index: SessionIndex,
    pub info: SessionInfo,
    pub features: NodeFeatures,
    /// For each group, the votes that back a candidate.
    pub backing_thresholds: Vec<u32>,
}

impl Session {
    pub fn validator_count(&self) -> usize {
        self.info.validators.len()
    }

    /// The members of a group; empty for an unknown one.
    pub fn group(&self, group: GroupIndex) -> &[ValidatorIndex] {
        self.info.validator_groups.get(group.get()).map_or(&[], Vec::as_slice)
    }

    pub fn group_of(&self, validator: ValidatorIndex) -> Option<GroupIndex> {
        self.info.validator_groups.iter().position(|group| group.contains(&validator)).map(GroupIndex::at)
    }

    /// How many votes of `group` back a candidate; out of reach for an unknown group.
    pub fn backing_threshold(&self, group: GroupIndex) -> usize {
        self.backing_thresholds.get(group.get()).map_or(usize::MAX, |&votes| votes as usize)
    }

    pub fn discovery_key(&self, validator: ValidatorIndex) -> Option<Public> {
        self.info.discovery_keys.get(validator.get()).copied()
    }

    /// The chunk that `validator` holds of a candidate on `core`.
    pub fn chunk_index(&self, validator: ValidatorIndex, core: CoreIndex) -> ChunkIndex {
        if !self.features.chunk_mapping() {
            return ChunkIndex(validator.0);
        }
        let validators = self.validator_count().max(1);
        let systematic = 1 << (byzantine_threshold(validators) + 1).ilog2();
        ChunkIndex::at((core.get() * systematic + validator.get()) % validators)
    }
}

/// How groups move over the cores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct GroupRotation {
    pub session_start_block: BlockNumber,
    /// In blocks; zero for no rotation.
    pub frequency: BlockNumber,
    /// The number of the block that would be built next.
    pub now: BlockNumber,
}

impl GroupRotation {
    /// The group that backs for `core`, among `cores` cores.
    pub fn group_for_core(&self, core: CoreIndex, cores: usize) -> GroupIndex {
        let rotations = self.now.saturating_sub(self.session_start_block).checked_div(self.frequency);
        GroupIndex::at((core.get() + rotations.unwrap_or(0) as usize) % cores.max(1))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ScheduledCore {
    pub para_id: ParaId,
    pub collator: Option<Public>,
}

/// A core whose candidate is backed and waits to become available.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct OccupiedCore {
    pub next_up_on_available: Option<ScheduledCore>,
    pub occupied_since: BlockNumber,
    pub time_out_at: BlockNumber,
    pub next_up_on_time_out: Option<ScheduledCore>,
    /// One bit for each validator that holds its chunk.
    pub availability: Bitfield,
    pub group_responsible: GroupIndex,
    pub candidate_hash: CandidateHash,
    pub descriptor: CandidateDescriptor,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum CoreState {
    Occupied(Box<OccupiedCore>),
    Scheduled(ScheduledCore),
    Free,
}

/// What to assume of a para's candidate that waits to become available.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum OccupiedCoreAssumption {
    Included,
    TimedOut,
    /// There is none.
    Free,
}

/// A candidate on its core.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct PlacedCandidate {
    pub receipt: CandidateReceipt,
    pub head: HeadData,
    pub core: CoreIndex,
    /// The group that backed it.
    pub group: GroupIndex,
}

/// What happened to a candidate in one block.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum CandidateEvent {
    Backed(PlacedCandidate),
    Included(PlacedCandidate),
    TimedOut(CandidateReceipt, HeadData, CoreIndex),
}

/// The votes that one block carried.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct OnChainVotes {
    pub session: SessionIndex,
    pub backing: Vec<(CandidateReceipt, Vec<(ValidatorIndex, ValidityAttestation)>)>,
    pub disputes: Vec<DisputeStatementSet>,
}

/// What an author offers the runtime for a block. The runtime leaves out whatever it does not accept.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ParachainsInherent {
    /// In the order of their validators.
    pub bitfields: Vec<SignedBitfield>,
    /// In the order of their cores.
    pub backed_candidates: Vec<BackedCandidate>,
    pub disputes: Vec<DisputeStatementSet>,
}
