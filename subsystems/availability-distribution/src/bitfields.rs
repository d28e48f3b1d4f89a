//! The bitfields on one leaf.

use baton_messages::{PeerFault, RelayBlock};
use baton_primitives::{
    Bitfield, ValidatorIndex,
    crypto::sr25519::Claim,
    parachain::{CandidateHash, SignedBitfield},
};
use std::{collections::BTreeMap, sync::Arc};

pub(crate) struct Bitfields {
    pub(crate) block: Arc<RelayBlock>,
    signed: BTreeMap<ValidatorIndex, SignedBitfield>,
    /// The cores for which we hold our chunk.
    pub(crate) held: Bitfield,
}

impl Bitfields {
    pub(crate) fn new(block: Arc<RelayBlock>) -> Self {
        Self { held: Bitfield::zeros(block.context.cores.len()), block, signed: BTreeMap::new() }
    }

    /// The signature to check; `None` if the validator's bitfield is known.
    pub(crate) fn admit(&self, bitfield: &SignedBitfield) -> Result<Option<Claim>, PeerFault> {
        let (context, bits) = (&self.block.context, &bitfield.bits);
        let key = context.session.info.validators.get(bitfield.validator.get());
        let key = key.ok_or(PeerFault::malicious("bitfield_of_outsider"))?;
        let is_occupied = |core: usize| context.cores.get(core).is_some_and(|core| core.occupied.is_some());
        if bits.len() != context.cores.len() || !bits.ones().all(is_occupied) {
            return Err(PeerFault::malicious("malformed_bitfield"));
        }
        Ok((!self.has(bitfield.validator)).then(|| bitfield.claim(&self.block.signing_context(), *key)))
    }

    pub(crate) fn has(&self, validator: ValidatorIndex) -> bool {
        self.signed.contains_key(&validator)
    }

    /// Takes a verified bitfield, and returns whether it is its validator's first.
    pub(crate) fn import(&mut self, bitfield: &SignedBitfield) -> bool {
        !self.has(bitfield.validator) && self.signed.insert(bitfield.validator, bitfield.clone()).is_none()
    }

    pub(crate) fn all(&self) -> Vec<SignedBitfield> {
        self.signed.values().cloned().collect()
    }

    /// Notes that we hold our chunk of `candidate`, and returns whether we now hold all.
    pub(crate) fn hold(&mut self, candidate: CandidateHash) -> bool {
        let mut complete = true;
        for (position, core) in self.block.context.cores.iter().enumerate() {
            let Some(occupied) = &core.occupied else { continue };
            if occupied.candidate_hash == candidate {
                self.held.set(position, true);
            }
            complete &= self.held.get(position);
        }
        complete
    }
}
