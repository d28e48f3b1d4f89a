//! The assignments and approvals of the emulated validators for one block.

use super::{
    chain::{Builder, Candidates},
    script::{Cue, US},
};
use baton_messages::wire::{Approval, ApprovalGossip, Assignment, AssignmentKind, Gossip};
use baton_primitives::{
    CoreIndex, ValidatorIndex,
    babe::Randomness,
    crypto::sr25519::VrfOutput,
    parachain::{
        approval_payload,
        assignment::{self, TRANCHES_PER_SLOT, Tranche},
    },
};
use std::collections::BTreeMap;

/// As on Polkadot.
const APPROVALS_PER_SIGNATURE: usize = 6;
/// One validator in so many announces its assignments and never approves.
const VALIDATORS_PER_NO_SHOW: usize = 500;
/// Times in slots after the block's start.
const ANNOUNCING: std::ops::Range<f64> = 0.08..0.2;
const CHECKING: std::ops::Range<f64> = 0.3..0.8;

/// `included` are the candidates that the builder's tip has just included.
pub(super) struct Checkers<'a> {
    pub(super) builder: &'a Builder,
    pub(super) story: Randomness,
    pub(super) included: &'a Candidates,
}

impl Checkers<'_> {
    fn may_check(&self, validator: ValidatorIndex, core: CoreIndex) -> bool {
        self.included
            .receipts
            .get(core.get())
            .is_some_and(|(_, group)| !self.builder.session.group(*group).contains(&validator))
    }

    fn announce(
        &self,
        validator: ValidatorIndex,
        kind: AssignmentKind,
        output: &VrfOutput,
        after: f64,
    ) -> Cue {
        let vrf = self.builder.keys[validator.get()].session.prove_batchable_vrf(output);
        let assignment = Assignment { block: self.builder.tip.hash(), validator, kind, vrf };
        Cue::new(validator, after, ANNOUNCING, Gossip::Approval(ApprovalGossip::Assignment(assignment)))
    }

    fn approve(&self, validator: ValidatorIndex, cores: &[CoreIndex], after: f64) -> Cue {
        let hashes: Vec<_> = cores.iter().map(|core| self.included.receipts[core.get()].0.hash()).collect();
        let approval = Approval {
            block: self.builder.tip.hash(),
            validator,
            candidates: (0..self.included.receipts.len())
                .map(|core| cores.contains(&CoreIndex::at(core)))
                .collect(),
            signature: self.builder.sign(validator, &approval_payload(&hashes, self.builder.session.index)),
        };
        Cue::new(validator, after, CHECKING, Gossip::Approval(ApprovalGossip::Approval(approval)))
    }

    fn others(&self) -> impl Iterator<Item = ValidatorIndex> {
        (0..self.builder.keys.len()).map(ValidatorIndex::at).filter(|validator| *validator != US)
    }

    pub(super) fn cues(&self) -> Vec<Cue> {
        let (info, mut cues) = (&self.builder.session.info, Vec::new());
        let mut first_checkers = vec![Vec::new(); self.included.receipts.len()];
        let is_no_show = |validator: &ValidatorIndex| {
            validator.get() % VALIDATORS_PER_NO_SHOW == self.builder.tip.number as usize
        };
        for validator in self.others() {
            let output =
                self.builder.keys[validator.get()].session.vrf(assignment::modulo_input(&self.story));
            let cores: Vec<_> = assignment::sampled_cores(&output, info)
                .into_iter()
                .filter(|core| self.may_check(validator, *core))
                .collect();
            cues.extend(
                (!cores.is_empty()).then(|| self.announce(validator, AssignmentKind::Modulo, &output, 0.0)),
            );
            cores.iter().for_each(|core| first_checkers[core.get()].push(validator));
            if !is_no_show(&validator) {
                cues.extend(
                    cores.chunks(APPROVALS_PER_SIGNATURE).map(|cores| self.approve(validator, cores, 0.0)),
                );
            }
        }
        for (core, first) in (0..).map(CoreIndex).zip(&first_checkers) {
            let missing = (info.needed_approvals as usize).saturating_sub(first.len());
            let no_shows = first.iter().filter(|validator| is_no_show(validator)).count();
            if missing + no_shows > 0 {
                self.later_tranches(core, first, missing, no_shows, &mut cues);
            }
        }
        cues
    }

    /// Whole tranches until `missing` more checkers are there, then one for each no-show once it has timed out.
    fn later_tranches(
        &self,
        core: CoreIndex,
        first: &[ValidatorIndex],
        mut missing: usize,
        mut no_shows: usize,
        cues: &mut Vec<Cue>,
    ) {
        let info = &self.builder.session.info;
        let mut tranches = BTreeMap::<Tranche, Vec<_>>::new();
        for validator in
            self.others().filter(|validator| self.may_check(*validator, core) && !first.contains(validator))
        {
            let output =
                self.builder.keys[validator.get()].session.vrf(assignment::delay_input(&self.story, core));
            tranches.entry(assignment::delay_tranche(&output, info)).or_default().push((validator, output));
        }
        for (tranche, members) in tranches {
            let mut after = f64::from(tranche) / f64::from(TRANCHES_PER_SLOT);
            if missing > 0 || tranche == 0 {
                missing = missing.saturating_sub(members.len());
            } else if no_shows > 0 {
                no_shows -= 1;
                after += f64::from(info.no_show_slots);
            } else {
                break;
            }
            for (validator, output) in members {
                cues.push(self.announce(validator, AssignmentKind::Delay(core), &output, after));
                cues.push(self.approve(validator, &[core], after));
            }
        }
    }
}
