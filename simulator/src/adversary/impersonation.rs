//! Honest gossip, changed so that its signature is wrong.

use super::{Spell, Stage};
use baton_messages::wire::{ApprovalGossip, Gossip, Statement};
use baton_primitives::{ValidatorIndex, parachain::CandidateHash};
use rand::Rng;
use std::collections::VecDeque;

/// Only the newest gossip is of topics that are still joined.
const NEWEST: usize = 48;

pub(super) fn attempt(stage: &mut Stage, spell: &Spell, heard: &VecDeque<Gossip>) {
    let Some(mut gossip) = heard.get(stage.rng.gen_range(0..NEWEST)).cloned() else { return };
    let Some((best, courier)) = stage.best().zip(stage.courier()) else { return };
    let validators = best.context.session.validator_count().max(2);
    let step = stage.rng.gen_range(1..validators);
    let rename = |index: &mut ValidatorIndex| *index = ValidatorIndex::at((index.get() + step) % validators);
    match &mut gossip {
        // Of the next round, in which nobody has voted yet.
        Gossip::Vote(vote) => vote.round.0 += 1,
        Gossip::Statement(signed) => {
            signed.statement = Statement::Valid(CandidateHash(stage.invented_hash().0))
        }
        Gossip::Bitfield(signed) => {
            signed.relay_parent = best.id.hash;
            signed.bitfield.bits = best.context.cores.iter().map(|core| core.occupied.is_some()).collect();
            rename(&mut signed.bitfield.validator);
        }
        Gossip::Approval(ApprovalGossip::Assignment(assignment)) => rename(&mut assignment.validator),
        Gossip::Approval(ApprovalGossip::Approval(approval)) => rename(&mut approval.validator),
        _ => return,
    }
    stage.confess(&gossip);
    stage.whisper(courier, &spell.victims, &gossip);
}
