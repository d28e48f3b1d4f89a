//! What a block inherits from its ancestors: its epochs, its weight, and announced changes of the voter set.

use baton_primitives::{
    BlockNumber, Header, Slot,
    babe::{self, Epoch, Randomness, VersionedConfig},
    grandpa::{self, SetId, VoterSet},
    pow,
};
use parity_scale_codec::{Decode, Encode};
use std::sync::Arc;

/// A change of the voter set that a block has announced.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct SetChange {
    pub(crate) id: SetId,
    pub(crate) voters: VoterSet,
    /// The height of the block that enacts it.
    pub(crate) at: BlockNumber,
    /// For a forced change, the finalized height that the new set starts from.
    pub(crate) forced_from: Option<BlockNumber>,
}

/// `E` is an epoch in memory, or its hash on disk.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Lineage<E = Arc<Epoch>> {
    pub(crate) slot: Slot,
    /// The primary blocks, or the work, since genesis.
    pub(crate) weight: u128,
    /// What a child of a mined block must meet.
    pub(crate) work: Option<pow::Target>,
    pub(crate) story: Option<Randomness>,
    /// The block's own epoch and the next; `None` for genesis.
    pub(crate) epochs: Option<[E; 2]>,
    /// The last set that this chain has announced.
    pub(crate) last_set: SetId,
    /// The change that this block or a descendant enacts.
    pub(crate) change: Option<Arc<SetChange>>,
}

/// A header's digests contradict its place in the chain.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LineageError {
    #[error("it does not follow its parent")]
    NotAChild,
    #[error("it does not have exactly one well-formed pre-runtime digest of this chain's kind")]
    PreDigest,
    #[error(transparent)]
    Babe(#[from] babe::HeaderError),
    #[error("it is not sealed by the authority whose turn the slot is")]
    OutOfTurn,
    #[error("its seal does not meet the difficulty")]
    TooLittleWork,
    #[error("it is not later than its parent")]
    NotLater,
    #[error("its slot is before the chain's launch")]
    BeforeLaunch,
    #[error("an epoch must be announced once, in the first block of the epoch before it")]
    EpochAnnouncement,
    #[error("it announces an empty authority set")]
    EmptySet,
    #[error("it announces a voter set while another change is still delayed")]
    OverlappingChange,
}

impl<E> Lineage<E> {
    pub(crate) fn genesis() -> Self {
        Self {
            slot: Slot(0),
            weight: 0,
            work: None,
            story: None,
            epochs: None,
            last_set: SetId(0),
            change: None,
        }
    }

    pub(crate) fn with_epochs<F>(&self, epochs: Option<[F; 2]>) -> Lineage<F> {
        let Self { slot, weight, work, story, last_set, .. } = *self;
        Lineage { slot, weight, work, story, epochs, last_set, change: self.change.clone() }
    }
}

impl Lineage {
    /// The epoch of a child in `slot`.
    pub(crate) fn epoch_of_child(&self, slot: Slot, genesis: &babe::Configuration) -> Arc<Epoch> {
        match &self.epochs {
            None => Arc::new(genesis.first_epoch(slot)),
            Some([current, _]) if slot < current.end_slot() => current.clone(),
            Some([_, next]) if slot < next.end_slot() => next.clone(),
            Some([_, next]) => Arc::new(next.skipped_to(slot)),
        }
    }

    /// The epochs of a child whose header was verified against `epoch`.
    pub(crate) fn epochs_of_child(
        &self,
        header: &Header,
        epoch: Arc<Epoch>,
    ) -> Result<[Arc<Epoch>; 2], LineageError> {
        let continued = self.epochs.clone().filter(|[current, _]| current.index == epoch.index);
        match (continued, announced_epoch(header, &epoch)?) {
            (Some(epochs), None) => Ok(epochs),
            (None, Some(next)) => Ok([epoch, Arc::new(next)]),
            _ => Err(LineageError::EpochAnnouncement),
        }
    }

    /// The lineage of a child, as far as it does not depend on how the child was authored.
    pub(crate) fn child(&self, header: &Header, slot: Slot) -> Result<Self, LineageError> {
        let delayed = self.change.clone().filter(|change| change.at >= header.number);
        let change = match (announced_change(header, SetId(self.last_set.0 + 1))?, delayed) {
            (Some(new), Some(_)) if new.forced_from.is_none() => return Err(LineageError::OverlappingChange),
            (new, delayed) => new.map(Arc::new).or(delayed),
        };
        let last_set = change.as_ref().map_or(self.last_set, |change| change.id);
        Ok(Self { slot, weight: self.weight, last_set, change, ..Self::genesis() })
    }
}

fn announced_epoch(header: &Header, current: &Epoch) -> Result<Option<Epoch>, LineageError> {
    let (mut announced, mut config) = (None, current.config);
    for log in header.consensus_logs(babe::ENGINE) {
        match log {
            babe::ConsensusLog::NextEpoch { .. } if announced.is_some() => {
                return Err(LineageError::EpochAnnouncement);
            }
            babe::ConsensusLog::NextEpoch { authorities, .. } if authorities.is_empty() => {
                return Err(LineageError::EmptySet);
            }
            babe::ConsensusLog::NextEpoch { authorities, randomness } => {
                announced = Some((authorities, randomness))
            }
            babe::ConsensusLog::NextConfig(VersionedConfig::V1(next)) => config = next,
            babe::ConsensusLog::Disabled(_) => {}
        }
    }
    let (index, start_slot, duration) = (current.index + 1, current.end_slot(), current.duration);
    Ok(announced.map(|(authorities, randomness)| Epoch {
        index,
        start_slot,
        duration,
        authorities,
        randomness,
        config,
    }))
}

/// A forced change wins over a scheduled one in the same header.
fn announced_change(header: &Header, id: SetId) -> Result<Option<SetChange>, LineageError> {
    let changes = header.consensus_logs(grandpa::ENGINE).map(|log| match log {
        grandpa::ConsensusLog::ScheduledChange(change) => (None, change),
        grandpa::ConsensusLog::ForcedChange(from, change) => (Some(from), change),
    });
    let Some((forced_from, change)) = changes.min_by_key(|(forced_from, _)| forced_from.is_none()) else {
        return Ok(None);
    };
    let voters = VoterSet::new(&change.next_authorities).ok_or(LineageError::EmptySet)?;
    Ok(Some(SetChange { id, voters, at: header.number.saturating_add(change.delay), forced_from }))
}
