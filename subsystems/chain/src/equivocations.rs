//! Notices an author with two blocks in one slot.

use baton_primitives::{Header, Slot, babe::EquivocationProof, crypto::sr25519::Public};
use std::collections::BTreeMap;

const REMEMBERED_CLAIMS: usize = 1024;
/// Further blocks of one author and slot are imported only if something builds or votes on them.
const MAX_BLOCKS_PER_CLAIM: usize = 3;

#[derive(Default)]
pub(crate) struct Equivocations(BTreeMap<(Slot, Public), (Header, usize)>);

impl Equivocations {
    pub(crate) fn is_exhausted(&self, slot: Slot, author: Public) -> bool {
        self.0.get(&(slot, author)).is_some_and(|(_, count)| *count >= MAX_BLOCKS_PER_CLAIM)
    }

    /// Notes a verified header. The second for a claim gives a proof.
    pub(crate) fn note(
        &mut self,
        header: &Header,
        slot: Slot,
        offender: Public,
    ) -> Option<EquivocationProof> {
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
