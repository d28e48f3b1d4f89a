//! A parachain that Baton can register and collate for.

use baton_primitives::{
    ParaId,
    parachain::{Collator, HeadData, ValidationCode},
};
use baton_sample_parachain::SampleCollator;
use parking_lot::Mutex;
use std::sync::Arc;

const FIRST_SAMPLE_ID: u32 = 2000;

pub(crate) type SharedCollator = Arc<Mutex<dyn Collator>>;

#[derive(Clone)]
pub struct Parachain {
    pub(crate) id: ParaId,
    pub(crate) code: ValidationCode,
    pub(crate) genesis_head: HeadData,
    collator: Arc<dyn Fn() -> SharedCollator + Send + Sync>,
}

impl Parachain {
    /// `collator` is called each time a collating node starts.
    pub fn new<C: Collator>(
        id: ParaId,
        code: ValidationCode,
        genesis_head: HeadData,
        collator: impl Fn() -> C + Send + Sync + 'static,
    ) -> Self {
        Self { id, code, genesis_head, collator: Arc::new(move || Arc::new(Mutex::new(collator()))) }
    }

    /// The sample token chain, with PoVs padded to `pov_bytes`.
    pub fn sample(id: ParaId, pov_bytes: usize) -> Self {
        let (code, head) =
            (baton_sample_parachain::validation_code(), baton_sample_parachain::genesis_head(id));
        Self::new(id, code, head, move || SampleCollator::new(id, pov_bytes))
    }

    /// Sample chains with the ids from 2000 on.
    pub(crate) fn samples(count: usize, pov_bytes: usize) -> Vec<Self> {
        (FIRST_SAMPLE_ID..).take(count).map(|id| Self::sample(ParaId(id), pov_bytes)).collect()
    }

    pub(crate) fn new_collator(&self) -> SharedCollator {
        (self.collator)()
    }
}
