//! Backed candidates wait on their cores until over two thirds of the validators hold their chunks.

use super::{
    Step,
    precheck::{self, Cause},
    registry::{self, PARAS},
    schedule::Schedule,
};
use crate::{
    disputes::{self, Passage},
    screening::Mode,
    storage::Map,
};
use baton_primitives::{
    Bitfield, BlockNumber, CoreIndex, GroupIndex, ParaId,
    parachain::{
        CandidateEvent, CandidateHash, CandidateReceipt, CodeHash, HeadData, PlacedCandidate, SignedBitfield,
    },
    runtime::Result,
    state::State,
    supermajority,
};
use parity_scale_codec::{Decode, Encode};
use std::collections::BTreeMap;

pub(crate) const PENDING: Map<CoreIndex, Pending> = Map::new("parachains/pending/");

#[derive(Encode, Decode)]
pub(crate) struct Pending {
    pub(crate) hash: CandidateHash,
    pub(crate) receipt: CandidateReceipt,
    pub(crate) head: HeadData,
    /// Retained already, since the para's next candidate can be validated before this one is included.
    pub(crate) new_code: Option<CodeHash>,
    pub(crate) group: GroupIndex,
    pub(crate) backed_at: BlockNumber,
    pub(crate) time_out_at: BlockNumber,
    /// One bit for each validator.
    pub(crate) holders: Bitfield,
}

impl Pending {
    pub(super) fn placed(&self, core: CoreIndex) -> PlacedCandidate {
        PlacedCandidate { receipt: self.receipt.clone(), head: self.head.clone(), core, group: self.group }
    }
}

pub(crate) fn occupied(state: &dyn State, schedule: &Schedule) -> Result<BTreeMap<CoreIndex, Pending>> {
    let mut occupied = BTreeMap::new();
    for core in schedule.cores() {
        occupied.extend(PENDING.get(state, &core)?.map(|pending| (core, pending)));
    }
    Ok(occupied)
}

pub(crate) fn pending_of(state: &dyn State, para: ParaId) -> Result<Option<Pending>> {
    let Some(core) = Schedule::load(state)?.core_of(para) else { return Ok(None) };
    Ok(PENDING.get(state, &core)?.filter(|pending| pending.receipt.descriptor.para_id == para))
}

/// Frees a core without including its candidate.
pub(crate) fn evict(state: &mut dyn State, core: CoreIndex) -> Result<()> {
    let Some(pending) = PENDING.get(state, &core)? else { return Ok(()) };
    PENDING.remove(state, &core);
    pending.new_code.map_or(Ok(()), |code| registry::release(state, code))
}

pub(crate) fn evict_all(state: &mut dyn State, schedule: &Schedule) -> Result<()> {
    schedule.cores().try_for_each(|core| evict(state, core))
}

impl Step<'_> {
    /// Frees the cores of candidates that have lost a dispute, and all cores of a frozen chain.
    pub(super) fn evict_disputed(&mut self) -> Result<()> {
        let frozen = disputes::is_frozen(self.state)?;
        for (core, pending) in std::mem::take(&mut self.occupied) {
            if frozen || disputes::passage(self.state, self.session.index, pending.hash)? == Passage::Evicted
            {
                evict(self.state, core)?;
            } else {
                self.occupied.insert(core, pending);
            }
        }
        Ok(())
    }

    pub(super) fn screen_bitfields(
        &mut self,
        mut offered: Vec<SignedBitfield>,
    ) -> Result<Vec<SignedBitfield>> {
        let (mode, context) = (self.block.mode, self.signing_context());
        if mode == Mode::Build {
            // Every node would verify these for nothing.
            offered.retain(|bitfield| self.occupied.keys().any(|core| bitfield.bits.get(core.get())));
            offered.sort_by_key(|bitfield| bitfield.validator);
        }
        let (mut well_formed, mut claims) = (Vec::new(), Vec::new());
        for bitfield in offered {
            let item = format_args!("bitfield of validator {}", bitfield.validator);
            let key = self.session.info.validators.get(bitfield.validator.get());
            if mode.keeps(key.is_some(), item, "the session has no such validator")?
                && mode.keeps(
                    bitfield.bits.len() == self.schedule.core_count(),
                    item,
                    "it has not one bit a core",
                )?
            {
                claims.extend(key.map(|key| bitfield.claim(&context, *key)));
                well_formed.push(bitfield);
            }
        }

        let mut accepted: Vec<SignedBitfield> = Vec::new();
        for (bitfield, signed) in well_formed.into_iter().zip(mode.verify("bitfields", &claims)?) {
            let item = format_args!("bitfield of validator {}", bitfield.validator);
            let in_order = accepted.last().is_none_or(|last| last.validator < bitfield.validator);
            if mode.keeps(signed, item, "the signature is wrong")?
                && mode.keeps(in_order, item, "it is repeated or out of order")?
                && mode.screen(item, self.block.room.take(bitfield.encoded_size()))?.is_some()
            {
                accepted.push(bitfield);
            }
        }
        Ok(accepted)
    }

    pub(super) fn include_or_time_out(&mut self, bitfields: &[SignedBitfield]) -> Result<()> {
        for (core, mut pending) in std::mem::take(&mut self.occupied) {
            for bitfield in bitfields.iter().filter(|bitfield| bitfield.bits.get(core.get())) {
                pending.holders.set(bitfield.validator.get(), true);
            }
            if pending.holders.count_ones() >= supermajority(self.session.validator_count())
                && disputes::passage(self.state, self.session.index, pending.hash)? == Passage::Free
            {
                self.include(core, pending)?;
            } else if self.block.number >= pending.time_out_at {
                evict(self.state, core)?;
                self.events.push(CandidateEvent::TimedOut(pending.receipt, pending.head, core));
            } else {
                PENDING.put(self.state, &core, &pending);
                self.occupied.insert(core, pending);
            }
        }
        Ok(())
    }

    fn include(&mut self, core: CoreIndex, pending: Pending) -> Result<()> {
        let id = pending.receipt.descriptor.para_id;
        let mut para = PARAS.load(self.state, &id)?;
        para.head = pending.head.clone();
        para.included += 1;
        if pending.new_code.is_some() {
            para.may_upgrade_at = self.block.number.saturating_add(self.config.code_upgrade_cooldown_blocks);
        }
        PARAS.put(self.state, &id, &para);
        if let Some(code) = pending.new_code {
            precheck::propose(self.state, id, Cause::OwnUpgrade, code)?;
        }
        PENDING.remove(self.state, &core);
        self.events.push(CandidateEvent::Included(pending.placed(core)));
        disputes::note_included(self.state, self.block, self.session.index, pending.hash)
    }
}
