//! Honest gossip, changed so that its signature is wrong, and sent on at once.

use super::{Spells, Stage};
use crate::Move;
use baton_messages::wire::{Approval, ApprovalGossip, Gossip, Statement};
use baton_primitives::{Slot, ValidatorIndex};
use rand::Rng;

/// One forgery a slot, since three get their sender banned.
#[derive(Default)]
pub(super) struct Impersonator {
    last_slot: Slot,
}

impl Impersonator {
    pub(super) fn hear(&mut self, stage: &mut Stage, spells: &Spells, heard: &Gossip) -> Option<()> {
        let spell = spells.get(Move::Impersonate).filter(|_| self.last_slot < stage.slot())?;
        let kinds = if stage.network.chain.paras.is_empty() { 1 } else { 5 };
        let forgery = forge(stage, (spell.form(0, kinds) + stage.slot().0) % kinds, heard.clone())?;
        self.last_slot = stage.slot();
        stage.confess(&forgery);
        let courier = stage.courier()?;
        stage.whisper(courier, &spell.victims, &forgery);
        Some(())
    }
}

/// `None` unless `gossip` lends itself to this kind of forgery.
fn forge(stage: &mut Stage, kind: u64, mut gossip: Gossip) -> Option<Gossip> {
    let mut rename = |index: &mut ValidatorIndex| {
        let validators = stage.best()?.context.session.validator_count().max(2);
        *index = ValidatorIndex::at((index.get() + stage.rng.gen_range(1..validators)) % validators);
        Some(())
    };
    match (kind, &mut gossip) {
        (0, Gossip::Vote(it)) => it.vote.target.hash.0[0] ^= 1,
        (1, Gossip::Statement(signed)) => {
            let Statement::Seconded(receipt) = &mut signed.statement else { return None };
            receipt.commitments.hrmp_watermark ^= 1;
        }
        (2, Gossip::Bitfield(signed)) => rename(&mut signed.bitfield.validator)?,
        (3, Gossip::Approval(ApprovalGossip::Assignment(it))) => rename(&mut it.validator)?,
        (4, Gossip::Approval(ApprovalGossip::Assignment(it))) => {
            let candidates = stage.block(it.block)?.context.included.iter().map(|_| true).collect();
            let (block, validator, signature) = (it.block, it.validator, Default::default());
            gossip = Gossip::Approval(ApprovalGossip::Approval(Approval {
                block,
                validator,
                candidates,
                signature,
            }));
        }
        _ => return None,
    }
    Some(gossip)
}
