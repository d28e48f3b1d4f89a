//! From a para's block to a candidate.

use baton_erasure::Coder;
use baton_messages::wire::Advertisement;
use baton_primitives::{
    ParaId,
    crypto::sr25519::Pair,
    parachain::{
        AvailableData, CandidateDescriptor, CodeHash, Collation, Collator, CommittedReceipt,
        PersistedValidationData, Pov, Session,
    },
};
use parking_lot::Mutex;
use std::sync::Arc;

pub(crate) struct Builder {
    pub(crate) para: ParaId,
    pub(crate) collator: Arc<Mutex<dyn Collator>>,
    pub(crate) coder: Coder,
    /// Signs version 1 descriptors. It stands for nothing, so it is new at every start.
    pub(crate) key: Pair,
}

impl Builder {
    /// Blocks. `None` if the para skips this relay parent.
    pub(crate) fn build(
        &self,
        place: Advertisement,
        session: &Session,
        (validation_data, validation_code_hash): (PersistedValidationData, CodeHash),
    ) -> Result<Option<(CommittedReceipt, Pov)>, String> {
        let Some(Collation { pov, result }) = self.collator.lock().collate(&validation_data) else {
            return Ok(None);
        };
        let (size, limit) = (pov.0.len(), validation_data.max_pov_size as usize);
        if size > limit {
            return Err(format!("the PoV has {size} bytes, and the chain allows {limit}"));
        }
        let data = AvailableData { pov, validation_data };
        let erasure_root =
            self.coder.root(session.validator_count(), &data).map_err(|error| error.to_string())?;
        let descriptor = CandidateDescriptor {
            para_id: self.para,
            relay_parent: place.relay_parent,
            persisted_validation_data_hash: data.validation_data.hash(),
            pov_hash: data.pov.hash(),
            erasure_root,
            para_head: result.head_data.hash(),
            validation_code_hash,
            ..CandidateDescriptor::default()
        };
        let descriptor = if session.features.v2_descriptors() {
            descriptor.into_v2(place.core, session.index)
        } else {
            descriptor.into_v1(&self.key)
        };
        Ok(Some((CommittedReceipt { descriptor, commitments: result.into() }, data.pov)))
    }
}
