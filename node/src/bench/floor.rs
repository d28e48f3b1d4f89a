//! The floor: the cryptography, coding and Wasm of the measured blocks, alone and in the largest batches.

use super::{
    WARM_UP_BLOCKS,
    meter::{Costs, process_time},
    script::{Act, Script, US},
    subject::Run,
};
use baton_executor::{InProcess, Validator};
use baton_messages::wire::{ApprovalGossip, AssignmentKind, Gossip};
use baton_primitives::{
    ChunkIndex, CoreIndex, ValidatorIndex,
    crypto::{ed25519, sr25519},
    parachain::{SigningContext, ValidationParams, approval_payload, assignment},
};
use std::{hint::black_box, time::Duration};

/// The node has stopped by now, and Wasm runs on a thread of its own.
fn time<T>(work: impl FnOnce() -> T) -> Duration {
    let started = process_time();
    black_box(work());
    process_time() - started
}

/// Summed over the measured blocks.
pub(super) fn measure(script: &Script, run: &Run) -> Costs {
    let (mut floor, builder) = (Costs::new(), &script.builder);
    let mut add = |name: &str, cost| *floor.entry(name.into()).or_default() += cost;
    for [included, _, act] in script.acts.array_windows().skip(WARM_UP_BLOCKS as usize - 2) {
        let (gossip, votes, assignments) = claims(script, included, act);
        // The next block carries the statements and bitfields again, and its execution must check them too.
        let in_block: Vec<_> =
            gossip.iter().filter(|(on_chain, _)| *on_chain).map(|(_, claim)| claim.clone()).collect();
        let gossip: Vec<_> = gossip.into_iter().map(|(_, claim)| claim).collect();
        add("sr25519 signatures", time(|| (sr25519::verify_all(&gossip), sr25519::verify_all(&in_block))));
        add("ed25519 signatures", time(|| ed25519::verify_all(&votes)));
        let cores = || (0..act.candidates.receipts.len()).map(CoreIndex::at);
        let own = || {
            cores()
                .map(|core| builder.keys[US.get()].session.vrf(assignment::delay_input(&act.story, core)))
                .collect::<Vec<_>>()
        };
        add("VRFs", time(|| (sr25519::verify_each_vrf(assignments), own())));
        let (root, chunk) = (act.candidates.chunks.root(), act.candidates.chunks.chunk(ChunkIndex(0)));
        add(
            "coding and hashing",
            time(|| {
                cores().all(|_| chunk.as_ref().is_some_and(|chunk| baton_erasure::verify_chunk(root, chunk)))
            }),
        );
    }
    let Some(data) = script.acts.last().map(|act| &act.candidates.data) else { return floor };
    let (validator, code) = (InProcess::default(), baton_sample_parachain::validation_code());
    let params = ValidationParams {
        parent_head: data.validation_data.parent_head.clone(),
        block_data: data.pov.0.clone(),
        relay_parent_number: data.validation_data.relay_parent_number,
        relay_parent_storage_root: data.validation_data.relay_parent_storage_root,
    };
    // The first run compiles the code.
    validator.validate(&code, params.clone());
    for _ in 0..run.validations as usize {
        add(
            "coding and hashing",
            time(|| (builder.chain.coder.root(builder.keys.len(), data), data.pov.hash())),
        );
        add("Wasm", time(|| validator.validate(&code, params.clone())));
    }
    floor
}

type Claims = (
    Vec<(bool, sr25519::Claim)>,
    Vec<ed25519::Claim>,
    Vec<(sr25519::Public, sr25519::Transcript, sr25519::BatchableVrf)>,
);

/// A slot's sr25519 signatures, each with whether it also goes on chain; its votes; and its assignments.
fn claims(script: &Script, included: &Act, act: &Act) -> Claims {
    let session = &script.builder.session;
    let context = SigningContext { session: session.index, relay_parent: act.block.header.hash() };
    let key = |validator: ValidatorIndex| session.info.validators[validator.get()];
    let claim = |validator, message, signature| sr25519::Claim { public: key(validator), message, signature };
    let (mut gossip, mut votes, mut assignments) = Claims::default();
    for cue in &act.cues {
        match &cue.message {
            Gossip::Vote(it) => votes.push(it.vote.claim(it.kind, it.round, it.set)),
            Gossip::Statement(it) => gossip
                .push((true, claim(it.validator, it.statement.compact().payload(&context), it.signature))),
            Gossip::Bitfield(it) => {
                gossip.push((true, it.bitfield.claim(&context, key(it.bitfield.validator))))
            }
            Gossip::Approval(ApprovalGossip::Approval(it)) => {
                let hashes: Vec<_> =
                    it.candidates.ones().map(|core| included.candidates.receipts[core].0.hash()).collect();
                gossip.push((
                    false,
                    claim(it.validator, approval_payload(&hashes, session.index), it.signature),
                ));
            }
            Gossip::Approval(ApprovalGossip::Assignment(it)) => {
                let input = match it.kind {
                    AssignmentKind::Delay(core) => assignment::delay_input(&act.story, core),
                    _ => assignment::modulo_input(&act.story),
                };
                assignments.push((key(it.validator), input, it.vrf));
            }
            _ => {}
        }
    }
    (gossip, votes, assignments)
}
