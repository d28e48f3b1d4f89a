//! Where the chain records approvals, ours go to the transaction pool with the VRFs that assigned us.

use crate::ApprovalVoting;
use actix::Context;
use baton_messages::{
    PoolMessage, Reply, RuntimeApiMessage,
    wire::{Approval, ApprovalGossip},
};
use baton_orchestrator::Detach;
use baton_primitives::{
    BlockId,
    parachain::{Attestation, AttestedCheck},
};

const PATIENCE_SLOTS: u32 = 8;

impl ApprovalVoting {
    pub(crate) fn record_approvals(&mut self, ctx: &mut Context<Self>) {
        for (block, approval) in std::mem::take(&mut self.duties.unrecorded) {
            self.record(block, &approval, ctx);
        }
    }

    /// The pool refuses an attestation while another fork is best, so a block's are offered again once it is final.
    pub(crate) fn record_again(&self, block: BlockId, ctx: &mut Context<Self>) {
        for message in self.said_about(block) {
            if let ApprovalGossip::Approval(approval) = message {
                self.record(block, approval, ctx);
            }
        }
    }

    fn said_about(&self, block: BlockId) -> &[ApprovalGossip] {
        self.duties.said.get(&(block.number, block.hash)).map_or(&[], Vec::as_slice)
    }

    fn record(&self, block: BlockId, approval: &Approval, ctx: &mut Context<Self>) {
        let Some(attestation) = self.attestation(block, approval) else { return };
        let question = |reply| RuntimeApiMessage::Attestation { at: block.hash, attestation, reply };
        let answer = self.buses.runtime.ask(self.slot_duration * PATIENCE_SLOTS, question);
        ctx.detach(answer, |actor, answer, _| {
            if let Ok(Ok(Some(transaction))) = answer {
                actor.buses.pool.send(PoolMessage::Submit { transaction, reply: Reply::channel().0 });
            }
        });
    }

    fn attestation(&self, id: BlockId, approval: &Approval) -> Option<Attestation> {
        let block = self.ledger.blocks.get(&id.hash).filter(|block| block.records_approvals)?;
        let key = block.session.info.assignment_keys.get(approval.validator.get())?;
        let assignments = self.said_about(id).iter().filter_map(|message| {
            let ApprovalGossip::Assignment(ours) = message else { return None };
            let output =
                key.claimed_vrf_output(ours.kind.input(&block.story, &id.hash), ours.vrf.pre_output)?;
            Some((ours, ours.kind.assigns(&output, &block.session.info).1))
        });
        let assignments: Vec<_> = assignments.collect();
        let check = |position: usize| {
            let inclusion = block.inclusions.get(position)?;
            let (ours, _) = assignments.iter().find(|(_, cores)| cores.contains(&inclusion.core))?;
            Some(AttestedCheck { candidate: inclusion.candidate, kind: ours.kind, vrf: ours.vrf })
        };
        Some(Attestation {
            session: block.session.index,
            validator: approval.validator,
            checks: approval.candidates.ones().map(check).collect::<Option<_>>()?,
            signature: approval.signature,
        })
    }
}
