//! The checks on each block that an honest node finalizes.

use super::{Invariant, Observations};
use baton_executor::Verdict;
use baton_primitives::{
    BlockId, Hash,
    parachain::{CandidateCommitments, CandidateEvent, CandidateReceipt, PlacedCandidate, ValidationParams},
    runtime::RuntimeError,
};
use baton_store::{Blocks, Disk, Overlay, StateStore};

impl Observations {
    pub(super) fn note_finalized(&mut self, node: usize, disk: &Disk, block: BlockId) {
        match self.finalized.get(&block.number) {
            Some(known) if *known == block.hash => {}
            Some(known) => {
                let detail =
                    format!("node {node} finalized {block}, and another node finalized {known:#} there");
                self.violate(Invariant::ConflictingFinality, detail);
            }
            None => {
                self.finalized.insert(block.number, block.hash);
                if let Err(error) = self.check_block(disk, block) {
                    self.violate(
                        Invariant::NodeFailed,
                        format!("node {node} finalized {block} and cannot read it: {error}"),
                    );
                }
            }
        }
    }

    fn check_block(&mut self, disk: &Disk, block: BlockId) -> Result<(), RuntimeError> {
        let (blocks, states, now) = (Blocks::new(disk), StateStore::new(disk), self.now());
        let header = |hash: &Hash| {
            blocks.header(hash).ok().flatten().ok_or(RuntimeError::Unavailable("a header is missing".into()))
        };
        let own = header(&block.hash)?;
        let state = &mut states.at(own.state_root);
        self.history.blocks.entry(block.hash).and_modify(|record| record.finalized = Some(now));
        for event in self.chain.runtime.candidate_events(state)? {
            let CandidateEvent::Included(candidate) = event else { continue };
            let parent_state = &mut states.at(header(&own.parent_hash)?.state_root);
            let flaw = self.flaw_of(&candidate.receipt, parent_state, block)?;
            self.judge(&candidate, flaw, block);
            self.last_included.insert(candidate.receipt.descriptor.para_id, block.number);
            self.history
                .candidates
                .entry(candidate.receipt.hash())
                .and_modify(|record| record.finalized = Some(now));
        }
        for validator in self.blueprint.slashed(state) {
            if self.slashed.insert(validator) {
                self.history.events.push((now, format!("validator {validator} is slashed in {block}")));
                if self.is_honest_validator(validator) {
                    self.violate(
                        Invariant::HonestValidatorSlashed,
                        format!("validator {validator} is slashed in {block}"),
                    );
                }
            }
        }
        Ok(())
    }

    /// Against an adversary an invalid candidate is excused if, and only if, the draw chose no honest checker.
    fn judge(&mut self, placed: &PlacedCandidate, flaw: Option<String>, block: BlockId) {
        let (candidate, now) = (placed.receipt.hash(), self.slot());
        let mut drawn = None;
        if let Some(watch) = &mut self.watch {
            watch.offences.finalized_valid.extend(flaw.is_none().then_some(candidate));
            if flaw.is_none() && watch.checked.contains(&candidate) {
                return;
            }
            drawn = watch.drawn_checker(block.hash, placed, now);
            if drawn.is_none() {
                watch.was_unlucky |= flaw.is_some();
                let event = flaw
                    .map(|_| format!("{block} includes an invalid candidate that drew no honest checker"));
                return self.history.events.extend(event.map(|event| (now as f64, event)));
            }
        }
        let (invariant, detail) = match (flaw, drawn) {
            (Some(flaw), _) => (Invariant::InvalidCandidateFinalized, flaw),
            (None, Some(checker)) => (
                Invariant::UncheckedCandidateFinalized,
                format!("validator {checker} was drawn, and nobody honest checked it"),
            ),
            (None, None) => return,
        };
        self.violate(invariant, format!("{block} includes {candidate:#}: {detail}"));
    }

    fn flaw_of(
        &mut self,
        receipt: &CandidateReceipt,
        parent: &mut Overlay,
        block: BlockId,
    ) -> Result<Option<String>, RuntimeError> {
        let (runtime, descriptor, candidate) =
            (self.chain.runtime.clone(), &receipt.descriptor, receipt.hash());
        let session = runtime.session_index_for_child(parent)?;
        let validators = runtime.session(parent, session)?.map_or(0, |session| session.validator_count());
        let holdings = self.holdings.remove(&candidate).unwrap_or_default();
        let needed = self.chain.coder.systematic_chunks(validators).unwrap_or(usize::MAX);
        let recoverable = holdings.honest_holder_of_all || holdings.honest_chunk_holders.len() >= needed;
        let Some(data) = holdings.data.filter(|_| recoverable) else {
            let held = holdings.honest_chunk_holders.len();
            let detail = format!(
                "{block} includes {candidate:#}, of which honest validators got {held} of {needed} chunks"
            );
            self.violate(Invariant::UnrecoverableCandidateFinalized, detail);
            return Ok(None);
        };
        let code =
            runtime.validation_code_by_hash(parent, descriptor.validation_code_hash)?.unwrap_or_default();
        let params = ValidationParams {
            parent_head: data.validation_data.parent_head.clone(),
            block_data: data.pov.0.clone(),
            relay_parent_number: data.validation_data.relay_parent_number,
            relay_parent_storage_root: data.validation_data.relay_parent_storage_root,
        };
        let root = self.chain.coder.root(validators, &data);
        let flaw = match self.chain.validator.validate(&code, params) {
            _ if data.pov.hash() != descriptor.pov_hash => "its PoV has another hash".to_owned(),
            _ if root != Ok(descriptor.erasure_root) => "its data has another erasure root".to_owned(),
            Verdict::Valid(result) => match CandidateCommitments::from(result).hash() {
                hash if hash == receipt.commitments_hash => return Ok(None),
                _ => "its code gives other commitments".to_owned(),
            },
            Verdict::Invalid(reason) => reason.to_string(),
            Verdict::CouldNotCheck(fault) => return Err(RuntimeError::Unavailable(fault.to_string())),
        };
        Ok(Some(flaw))
    }
}
