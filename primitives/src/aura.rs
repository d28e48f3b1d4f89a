//! Aura: the authorities take the slots in turn. The digests are Substrate's.

use crate::{DigestItem, EngineId, Slot, crypto::sr25519::Public};
use parity_scale_codec::{Decode, Encode};

pub const ENGINE: EngineId = *b"aura";

/// What the runtime tells nodes.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum ConsensusLog {
    /// The authorities from the next block on.
    #[codec(index = 1)]
    AuthoritiesChange(Vec<Public>),
}

impl ConsensusLog {
    pub fn to_item(&self) -> DigestItem {
        DigestItem::Consensus(ENGINE, self.encode())
    }
}

pub fn pre_digest(slot: Slot) -> DigestItem {
    DigestItem::PreRuntime(ENGINE, slot.encode())
}

/// The position of the slot's author; `None` without authorities.
pub fn author_index(slot: Slot, authorities: usize) -> Option<usize> {
    slot.0.checked_rem(authorities as u64).map(|index| index as usize)
}
