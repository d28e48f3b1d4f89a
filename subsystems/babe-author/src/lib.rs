//! Authors a block in each slot that one of our keys can claim under BABE.
//!
//! At the start of a slot the author takes the best block and its fork's epoch. A VRF score under our threshold is a
//! primary claim; failing that, the epoch's randomness may name us as the slot's secondary author.

pub use baton_authoring::Buses;

use baton_authoring::{SlotAuthor, SlotRule};
use baton_primitives::{
    DigestItem, EngineId, Slot,
    babe::{self, Epoch},
    crypto::{Keystore, sr25519::Pair},
};
use std::sync::Arc;

pub type BabeAuthor = SlotAuthor<Babe>;

pub struct Babe;

impl SlotRule for Babe {
    const ENGINE: EngineId = babe::ENGINE;

    fn claim(epoch: &Epoch, slot: Slot, keystore: &Keystore) -> Option<(DigestItem, Arc<Pair>)> {
        epoch.claim(slot, keystore).map(|(claim, pair)| (claim.to_item(), pair))
    }
}
