//! The checks on gossip: cheap ones on the actor's thread, then cryptography in batches.

use crate::block::Block;
use baton_messages::{
    PeerFault, Received,
    wire::{ApprovalGossip, AssignmentKind},
};
use baton_primitives::{
    crypto::sr25519::{self, BatchableVrf, Claim, Public, Transcript, VrfOutput},
    parachain::{MAX_COALESCED_APPROVALS, approval_payload},
};

/// The cryptography that a message stands on.
pub(crate) enum Proof {
    Vrf(Box<(Public, Transcript, BatchableVrf)>),
    Signature(Claim),
}

pub(crate) enum Proven {
    Vrf(Box<VrfOutput>),
    Signature,
}

/// What must be verified of a message about `block`; `None` if we know what it says.
pub(crate) fn screen(block: &Block, message: &ApprovalGossip) -> Result<Option<Proof>, PeerFault> {
    let info = &block.session.info;
    let outsider = PeerFault::malicious("checker_outside_session");
    match message {
        ApprovalGossip::Assignment(it) if !block.certificates.contains(&(it.validator, it.kind)) => {
            let key = *info.assignment_keys.get(it.validator.get()).ok_or(outsider)?;
            if let AssignmentKind::Delay(core) | AssignmentKind::Equivocation(core) = it.kind
                && !block.cores.contains(&core)
            {
                return Err(PeerFault::malicious("assignment_without_candidate"));
            }
            Ok(Some(Proof::Vrf(Box::new((key, it.kind.input(&block.story, &block.id.hash), it.vrf)))))
        }
        ApprovalGossip::Approval(it) => {
            let public = *info.validators.get(it.validator.get()).ok_or(outsider)?;
            let named =
                block.named_by(it).filter(|named| (1..=MAX_COALESCED_APPROVALS).contains(&named.len()));
            let named = named.ok_or(PeerFault::malicious("malformed_approval"))?;
            Ok(block.is_news(it).then(|| {
                let message = approval_payload(&named, block.session.index);
                Proof::Signature(Claim { public, message, signature: it.signature })
            }))
        }
        _ => Ok(None),
    }
}

/// Verifies a batch and keeps its order. `None` stands for a forgery.
pub(crate) fn verify(
    batch: Vec<(Received<ApprovalGossip>, Proof)>,
) -> Vec<(Received<ApprovalGossip>, Option<Proven>)> {
    let (mut messages, mut vrfs, mut signatures) = (Vec::new(), Vec::new(), Vec::new());
    for (message, proof) in batch {
        messages.push((message, matches!(proof, Proof::Vrf(_))));
        match proof {
            Proof::Vrf(claim) => vrfs.push(*claim),
            Proof::Signature(claim) => signatures.push(claim),
        }
    }
    let mut outputs = sr25519::verify_each_vrf(vrfs).into_iter();
    let mut verdicts = sr25519::verify_each(&signatures).into_iter();
    let judge = |(message, is_vrf)| match is_vrf {
        true => (message, outputs.next().flatten().map(|output| Proven::Vrf(Box::new(output)))),
        false => (message, (verdicts.next() == Some(true)).then_some(Proven::Signature)),
    };
    messages.into_iter().map(judge).collect()
}
