//! Notices an author with two blocks in one slot.

use baton_primitives::{
    Header, Slot,
    babe::{Authorship, EquivocationProof},
    crypto::sr25519::Public,
};
use std::collections::BTreeMap;

const REMEMBERED_CLAIMS: usize = 1024;
/// Further blocks of one author and slot are imported only if something builds or votes on them.
const MAX_BLOCKS_PER_CLAIM: usize = 3;

#[derive(Default)]
pub(crate) struct Equivocations(BTreeMap<(Slot, Public), (Header, usize)>);

impl Equivocations {
    pub(crate) fn is_exhausted(&self, authorship: &Authorship) -> bool {
        self.0
            .get(&(authorship.slot, authorship.author))
            .is_some_and(|(_, count)| *count >= MAX_BLOCKS_PER_CLAIM)
    }

    /// Notes a verified header. The second for a claim gives a proof.
    pub(crate) fn note(&mut self, header: &Header, authorship: &Authorship) -> Option<EquivocationProof> {
        let (slot, offender) = (authorship.slot, authorship.author);
        let (first, count) = self.0.entry((slot, offender)).or_insert_with(|| (header.clone(), 1));
        *count += usize::from(first != header);
        let proof = (first != header && *count == 2).then(|| EquivocationProof {
            offender,
            slot,
            first: first.clone(),
            second: header.clone(),
        });
        if self.0.len() > REMEMBERED_CLAIMS {
            self.0.pop_first();
        }
        proof
    }
}
