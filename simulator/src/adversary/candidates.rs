//! Backing, availability and approval, as the adversary does them.

use super::{Spell, Spells, Stage, forge};
use crate::Move;
use baton_messages::{
    RelayBlock,
    wire::{
        Advertisement, Approval, ApprovalGossip, Assignment, AssignmentKind, BitfieldGossip, Gossip, Notice,
        SignedStatement, Statement,
    },
};
use baton_primitives::{
    Hash, Slot,
    crypto::KeyType,
    parachain::{CommittedReceipt, SignedBitfield, approval_payload},
};

/// When the adversary's backers forge, and how it hides the block that includes the forgery.
#[derive(Default)]
pub(super) struct Ambush {
    /// The slot whose block is to include a forgery.
    including_slot: Option<Slot>,
    last_seconded_on: Hash,
}

impl Ambush {
    /// At the end of a slot: whether to forge on the next block. The forgery is then included two slots later.
    pub(super) fn opens(&mut self, stage: &Stage, spells: &Spells) -> bool {
        let Some(spell) = spells.get(Move::BackInvalid).or(spells.get(Move::BadErasure)) else {
            return false;
        };
        let Some(best) = stage.best() else { return false };
        let (session, including) = (&best.context.session, Slot(stage.slot().0 + 3));
        let backers: Vec<_> =
            stage.seats(session).into_iter().filter(|it| stage.plan.backers().contains(&it.node)).collect();
        let mut groups = best
            .context
            .cores
            .iter()
            .filter(|core| core.next_para.is_some())
            .map(|it| session.group(it.group));
        // It has one shot before it is slashed, so it may wait for slots in which it can hide the result.
        let is_patient = spell.form(0, 3) > 0 && stage.plan.makes(Move::Withhold) && backers.len() > 1;
        let opens = groups.any(|group| backers.iter().any(|it| group.contains(&it.index)))
            && self.including_slot.is_none_or(|slot| slot < stage.slot())
            && (!is_patient || forge::are_ours(stage, &[including, including.next()]));
        if opens {
            self.including_slot = Some(including);
        }
        opens
    }

    /// Whether the adversary keeps its block of `slot` to itself.
    pub(super) fn withholds(&self, stage: &Stage, spells: &Spells, slot: Slot) -> bool {
        match self.including_slot {
            // The honest must see the forgery backed, to make it available.
            Some(including) if slot <= including => slot == including && stage.plan.makes(Move::Withhold),
            _ => spells.get(Move::Withhold).is_some(),
        }
    }

    /// A faulty member of the seconder's group seconds the same candidate for the victims, and another for the rest.
    pub(super) fn second_twice(
        &mut self,
        stage: &Stage,
        spells: &Spells,
        heard: &SignedStatement,
        receipt: &CommittedReceipt,
    ) {
        let Some(spell) = spells.get(Move::TwoSecondings) else { return };
        let Some(block) = stage.block(heard.relay_parent).filter(|it| it.id.hash != self.last_seconded_on)
        else {
            return;
        };
        let session = &block.context.session;
        let mut other = receipt.clone();
        other.commitments.upward_messages.push(vec![0]);
        let rest: Vec<_> =
            stage.honest.iter().copied().filter(|it| !spell.victims[1..].contains(it)).collect();
        for seat in stage
            .seats(session)
            .iter()
            .filter(|it| session.group_of(it.index) == session.group_of(heard.validator))
        {
            self.last_seconded_on = block.id.hash;
            for (to, receipt) in [(&spell.victims, receipt), (&rest, &other)] {
                let statement = Statement::Seconded(Box::new(receipt.clone()));
                let signature = seat.pair.sign(&statement.compact().payload(&block.signing_context()));
                let signed = SignedStatement {
                    relay_parent: block.id.hash,
                    statement,
                    validator: seat.index,
                    signature,
                };
                stage.whisper(seat.node, to, &Gossip::Statement(signed));
            }
        }
    }
}

/// What the adversary does as soon as a block exists.
pub(super) fn greet(stage: &Stage, spells: &Spells, block: &RelayBlock) {
    if block.slot != stage.slot() {
        return;
    }
    if spells.get(Move::FalseCollations).is_some() {
        advertise(stage, block);
    }
    if spells.get(Move::FalseBitfields).is_some() {
        claim_every_chunk(stage, block);
    }
    if let Some(spell) = spells.get(Move::ApproveAnything) {
        approve_unseen(stage, spell, block);
    }
}

/// Before the real collator can, and again in case that was before the block.
fn advertise(stage: &Stage, block: &RelayBlock) {
    let session = &block.context.session;
    for core in block.context.cores.iter().filter(|core| core.next_para.is_some()) {
        let keys =
            session.group(core.group).iter().filter_map(|index| session.info.validators.get(index.get()));
        let is_member =
            |node: &usize| stage.network.keystore(*node).find(KeyType::PARA, keys.clone()).is_some();
        let members: Vec<_> = stage.honest.iter().copied().filter(is_member).collect();
        let notice = Notice::Advertisement(Advertisement { relay_parent: block.id.hash, core: core.index });
        for &stranger in &stage.strangers {
            for slots in [0.0, 0.008, 0.016] {
                stage.notify_after(stage.slots(slots), stranger, &members, &notice);
            }
        }
    }
}

fn claim_every_chunk(stage: &Stage, block: &RelayBlock) {
    for seat in stage.seats(&block.context.session) {
        let bits = block.context.cores.iter().map(|core| core.occupied.is_some()).collect();
        let bitfield = SignedBitfield::sign(bits, &block.signing_context(), seat.index, &seat.pair);
        stage.publish(
            seat.node,
            vec![Gossip::Bitfield(BitfieldGossip { relay_parent: block.id.hash, bitfield })],
        );
    }
}

fn approve_unseen(stage: &Stage, spell: &Spell, block: &RelayBlock) -> Option<()> {
    let (session, story, hash, included) =
        (&block.context.own_session, block.story?, block.id.hash, &block.context.included);
    for seat in stage.seats(session) {
        let key = session.info.assignment_keys.get(seat.index.get())?;
        let pair = stage.network.keystore(seat.node).sr25519(KeyType::ASSIGNMENT, key)?;
        let draw = |kind: AssignmentKind| (kind, pair.vrf(kind.input(&story, &hash)));
        let mut gossip = Vec::new();
        for (position, placed) in included.iter().enumerate() {
            // Backers may not check their own candidate, and sometimes try.
            if session.group(placed.group).contains(&seat.index) && spell.form(0, 3) > 0 {
                continue;
            }
            let (kind, output) = Some(draw(AssignmentKind::Modulo))
                .filter(|(kind, output)| kind.assigns(output, &session.info).1.contains(&placed.core))
                .unwrap_or_else(|| draw(AssignmentKind::Delay(placed.core)));
            let (validator, vrf) = (seat.index, pair.prove_batchable_vrf(&output));
            if spell.form(1, 8) > 0 {
                gossip.push(ApprovalGossip::Assignment(Assignment { block: hash, validator, kind, vrf }));
            }
            let candidates = (0..included.len()).map(|at| at == position).collect();
            let signature = seat.pair.sign(&approval_payload(&[placed.receipt.hash()], session.index));
            gossip.push(ApprovalGossip::Approval(Approval { block: hash, validator, candidates, signature }));
        }
        stage.publish(seat.node, gossip.into_iter().map(Gossip::Approval).collect());
    }
    Some(())
}
