//! Authors a block in each slot that is our turn under Aura. It signs with the validator's BABE key.

pub use baton_authoring::Buses;

use baton_authoring::{SlotAuthor, SlotRule};
use baton_primitives::{
    DigestItem, EngineId, Slot, aura,
    babe::Epoch,
    crypto::{KeyType, Keystore, sr25519::Pair},
};
use std::sync::Arc;

pub type AuraAuthor = SlotAuthor<Aura>;

pub struct Aura;

impl SlotRule for Aura {
    const ENGINE: EngineId = aura::ENGINE;

    fn claim(epoch: &Epoch, slot: Slot, keystore: &Keystore) -> Option<(DigestItem, Arc<Pair>)> {
        let (key, _) = epoch.authorities[aura::author_index(slot, epoch.authorities.len())?];
        Some((aura::pre_digest(slot), keystore.sr25519(KeyType::BABE, &key)?))
    }
}
