//! Building blocks on any head.

use crate::{
    Head,
    ledger::{Ledger, PROVEN_TRANSFER_BYTES, TRANSFERS_PER_BLOCK, Transfer, Tree},
    random::Sequence,
};
use baton_primitives::{
    Hash, ParaId, codec,
    parachain::{Collation, Collator, MAX_POV_BYTES, PersistedValidationData, Pov, ValidationResult},
    twox_64,
};
use parity_scale_codec::{Compact, CompactLen, Encode};
use std::collections::VecDeque;

/// The size of a PoV without padding.
pub const MIN_POV_BYTES: usize = 4 + TRANSFERS_PER_BLOCK * PROVEN_TRANSFER_BYTES;

const MAX_CACHED_STATES: usize = 64;
/// Three years of 6-second blocks. A head with a made-up number must not hold a thread for minutes, so a longer
/// replay skips this relay parent and goes on in the next call.
const MAX_REPLAY_BLOCKS: u32 = 1 << 24;
const FORGED_TOKENS: u64 = 1_000_000_000;

/// The sample para's block author. A block depends only on the para, the PoV size and the validation data.
pub struct SampleCollator {
    para: ParaId,
    pov_bytes: usize,
    /// States built on lately, the oldest first.
    states: VecDeque<Ledger>,
}

impl SampleCollator {
    /// PoVs are padded to `pov_bytes`, as far as that, with its length prefix, stays within the relay chain's
    /// `max_pov_size` and 10 MiB. None is below [`MIN_POV_BYTES`].
    pub fn new(para: ParaId, pov_bytes: usize) -> Self {
        Self { para, pov_bytes, states: VecDeque::new() }
    }

    /// An invalid block, in which a sender claims tokens it does not have, with the result that a colluding backer
    /// would sign. Everything about it is consistent, except that the witness does not fit the parent's state root.
    pub fn collate_forged(&mut self, data: &PersistedValidationData) -> Option<Collation> {
        let mut state = self.parent_state(data)?;
        let transfers = state.clone().advance();
        state.balances[transfers[0].sender] += FORGED_TOKENS;
        self.build(data, &state, &transfers)
    }

    /// `None` for a head that is not on this chain, such as that of a forged block.
    fn parent_state(&mut self, data: &PersistedValidationData) -> Option<Ledger> {
        let head = codec::decode::<Head>(&data.parent_head.0).ok().filter(|head| head.number < u32::MAX)?;
        let nearest =
            self.states.iter().filter(|state| state.number <= head.number).max_by_key(|state| state.number);
        let mut state = nearest.cloned().unwrap_or_else(|| Ledger::genesis(self.para));
        let blocks = (head.number - state.number).min(MAX_REPLAY_BLOCKS);
        for _ in 0..blocks {
            state.advance();
        }
        if blocks > 0 {
            if self.states.len() == MAX_CACHED_STATES {
                self.states.pop_front();
            }
            self.states.push_back(state.clone());
        }
        (state.number == head.number && state.root() == head.state_root).then_some(state)
    }

    pub(crate) fn build(
        &self,
        data: &PersistedValidationData,
        state: &Ledger,
        transfers: &[Transfer],
    ) -> Option<Collation> {
        let mut tree = Tree::new(state);
        let mut pov = (transfers.len() as u32).encode();
        transfers.iter().for_each(|&transfer| tree.apply(transfer).encode_to(&mut pov));

        // Polkadot holds the encoded PoV to the limit, so its length prefix counts.
        let limit = data.max_pov_size.min(MAX_POV_BYTES as u32);
        let room =
            (limit as usize).checked_sub(Compact::compact_len(&limit)).filter(|&room| room >= pov.len())?;
        let len = self.pov_bytes.clamp(pov.len(), room);
        Sequence(u64::from_le_bytes(twox_64(&data.parent_head.0))).pad(&mut pov, len);

        let parent_hash = data.parent_head.hash();
        let head =
            Head { number: state.number + 1, parent_hash, state_root: tree.root(), pov_hash: Hash::of(&pov) };
        let result = ValidationResult {
            head_data: head.into(),
            hrmp_watermark: data.relay_parent_number,
            ..Default::default()
        };
        Some(Collation { pov: Pov(pov.into()), result })
    }
}

impl Collator for SampleCollator {
    fn collate(&mut self, data: &PersistedValidationData) -> Option<Collation> {
        let state = self.parent_state(data)?;
        self.build(data, &state, &state.clone().advance())
    }
}
