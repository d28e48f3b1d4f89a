//! The bitfields on one leaf.

use baton_messages::{PeerFault, RelayBlock};
use baton_primitives::{
    Bitfield, ValidatorIndex,
    crypto::sr25519::{Claim, Public},
    parachain::{CandidateHash, OccupiedCore, SignedBitfield},
};
use std::{collections::BTreeMap, sync::Arc};

/// What approval voting has given up on.
#[derive(Default)]
pub(crate) struct Shunned {
    pub(crate) candidates: Vec<CandidateHash>,
    pub(crate) backers: Vec<Public>,
}

pub(crate) struct Bitfields {
    pub(crate) block: Arc<RelayBlock>,
    signed: BTreeMap<ValidatorIndex, SignedBitfield>,
    /// The cores for which we hold our chunk.
    held: Bitfield,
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

    /// Those for a block of ours. Some may have been signed before their candidate was shunned.
    pub(crate) fn for_block(&self, shunned: &Shunned) -> Vec<SignedBitfield> {
        let barred = self.cores_where(|occupied| shunned.candidates.contains(&occupied.candidate_hash));
        let is_harmless = |bitfield: &&SignedBitfield| !barred.iter().any(|core| bitfield.bits.get(*core));
        self.signed.values().filter(is_harmless).cloned().collect()
    }

    /// The bits that we sign.
    pub(crate) fn ours(&self, shunned: &Shunned) -> Bitfield {
        let session = &self.block.context.session;
        let is_suspect = |member: &&ValidatorIndex| {
            session.info.validators.get(member.get()).is_some_and(|key| shunned.backers.contains(key))
        };
        let barred =
            self.cores_where(|&OccupiedCore { candidate_hash, group_responsible: group, .. }| {
                let suspects = session.group(group).iter().filter(is_suspect).count();
                shunned.candidates.contains(&candidate_hash)
                    || suspects >= session.backing_threshold(group).max(1)
            });
        let mut bits = self.held.clone();
        barred.into_iter().for_each(|core| _ = bits.set(core, false));
        bits
    }

    fn cores_where(&self, test: impl Fn(&OccupiedCore) -> bool) -> Vec<usize> {
        let cores = self.block.context.cores.iter().enumerate();
        cores
            .filter(|(_, core)| core.occupied.as_ref().is_some_and(&test))
            .map(|(position, _)| position)
            .collect()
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
