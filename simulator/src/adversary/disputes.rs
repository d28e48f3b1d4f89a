//! Disputes that nobody should raise.

use super::{Spell, Stage, stage::Seat};
use baton_messages::{
    RelayBlock,
    wire::{Request, SendDispute},
};
use baton_primitives::{
    SessionIndex, ValidatorIndex,
    parachain::{CandidateReceipt, DisputeStatement, DisputeVote},
};
use parity_scale_codec::Encode;
use std::sync::Arc;

const INVENTED_PER_SLOT: usize = 4;

pub(super) fn raise(stage: &mut Stage, spell: &Spell) {
    let Some(best) = stage.best() else { return };
    let recent = stage.recent_blocks(12);
    match spell.form(0, 5) {
        0 | 1 => dispute_backed_in(stage, spell, &best),
        2 => stage.block(best.header.parent_hash).iter().for_each(|it| dispute_backed_in(stage, spell, it)),
        3 => stage.pick(&recent).iter().for_each(|it| dispute_backed_in(stage, spell, it)),
        _ => {
            for _ in 0..INVENTED_PER_SLOT {
                let mut receipt =
                    CandidateReceipt { commitments_hash: stage.invented_hash(), ..Default::default() };
                receipt.descriptor.relay_parent = best.id.hash;
                send(stage, spell, &best, receipt, None);
            }
        }
    }
}

fn dispute_backed_in(stage: &Stage, spell: &Spell, block: &Arc<RelayBlock>) {
    for (receipt, votes) in &block.context.votes.backing {
        let parent = receipt.descriptor.relay_parent;
        let backing = votes.first().map(|&(backer, vote)| DisputeVote::from_backing(backer, vote, parent));
        send(stage, spell, block, receipt.clone(), backing);
    }
}

fn vote(seat: &Seat, receipt: &CandidateReceipt, session: SessionIndex, valid: bool) -> Option<DisputeVote> {
    let statement = DisputeStatement::explicit(valid);
    let signature = seat.pair.sign(&statement.payload(receipt.hash(), session)?);
    Some(DisputeVote { statement, validator: seat.index, signature })
}

fn send(
    stage: &Stage,
    spell: &Spell,
    block: &RelayBlock,
    receipt: CandidateReceipt,
    backing: Option<DisputeVote>,
) -> Option<()> {
    let session = &block.context.own_session;
    let seats = stage.seats(session);
    // One accuser pays for all its disputes with one slash; or all accuse, which is as many as can.
    let accusers = if spell.form(1, 3) == 0 { &seats[..] } else { seats.get(..1)? };
    let own_valid = vote(seats.last()?, &receipt, session.index, true)?;
    let valid = Box::new(backing.filter(|_| seats.len() == 1 || spell.form(2, 2) == 0).unwrap_or(own_valid));
    for accuser in accusers {
        let mut invalid = Box::new(vote(accuser, &receipt, session.index, false)?);
        if spell.form(3, 8) == 0 {
            invalid.validator = ValidatorIndex::at((invalid.validator.get() + 1) % session.validator_count());
            stage.confess(&invalid);
        }
        let receipt = Box::new(receipt.clone());
        let request =
            Request::from(SendDispute { receipt, session: session.index, valid: valid.clone(), invalid });
        let transport = stage.tap.transport(accuser.node)?;
        for to in spell.victims.iter().map(|node| stage.network.peer(*node)) {
            tokio::task::spawn_local(transport.request(
                to,
                request.protocol(),
                request.encode().into(),
                stage.slots(1.0),
            ));
        }
    }
    Some(())
}
