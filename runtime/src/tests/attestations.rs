use super::chain::*;
use crate::transaction::Body;
use baton_primitives::parachain::assignment::AssignmentKind;

const KEPT_BLOCKS: u32 = 8;
const DELAY: AssignmentKind = AssignmentKind::Delay(CoreIndex(0));

fn chain(record_approvals: bool) -> Chain {
    Chain::with(4, 1, |genesis| {
        genesis.configuration.record_approvals = record_approvals;
        genesis.configuration.approval_record_blocks = KEPT_BLOCKS;
    })
}

/// These blocks have no VRF, so the hash is the story.
fn attest(block: Hash, candidate: CandidateHash, validator: usize, kind: AssignmentKind) -> Attestation {
    let (session, key) = (SessionIndex(0), pair(validator));
    let vrf = key.prove_batchable_vrf(&key.vrf(kind.input(&block.0, &block)));
    Attestation {
        session,
        validator: ValidatorIndex::at(validator),
        checks: vec![AttestedCheck { candidate, kind, vrf }],
        signature: key.sign(&approval_payload(&[candidate], session)),
    }
}

fn transaction(attestation: Attestation) -> Extrinsic {
    Body::Attestation(attestation).to_extrinsic()
}

#[test]
fn attestations_are_recorded_once_and_pruned() {
    let mut chain = chain(true);
    let candidate = chain.include();
    let (block, second_draw) = (chain.tip.id(), AssignmentKind::Equivocation(CoreIndex(0)));
    chain.apply(transaction(attest(block.hash, candidate, 2, DELAY)));
    chain.apply(transaction(attest(block.hash, candidate, 3, second_draw)));
    chain.assert_refused(transaction(attest(block.hash, candidate, 2, second_draw)), "on chain already");

    while chain.tip.number + 1 < block.number + KEPT_BLOCKS {
        chain.step();
    }
    let record = query::attestations(&chain.state, candidate).unwrap().unwrap();
    assert_eq!((record.included_in, record.backers), (Some(block.number), [0, 1].map(ValidatorIndex).into()));
    let approvals: Vec<_> = record.approvals.iter().map(|it| (it.validator.0, it.kind)).collect();
    assert_eq!(approvals, [(2, DELAY), (3, second_draw)]);
    chain.step();
    assert_eq!(query::attestations(&chain.state, candidate), Ok(None));
}

#[test]
fn forged_attestations_are_left_out_and_reject_a_block() {
    let mut chain = chain(true);
    let candidate = chain.include();
    let block = chain.tip.hash();
    let (real, other) = (attest(block, candidate, 2, DELAY), attest(block, candidate, 3, DELAY));
    let forgeries = [
        (Attestation { signature: other.signature, ..real.clone() }, "signature is wrong"),
        (Attestation { checks: other.checks, ..real.clone() }, "is wrong"),
        (attest(Hash::default(), candidate, 2, DELAY), "is wrong"),
        (attest(block, candidate, 2, AssignmentKind::Delay(CoreIndex(1))), "does not assign"),
        (attest(block, candidate, 0, DELAY), "is in the group that backed"),
        (attest(block, candidate, 4, DELAY), "no validator 4"),
        (attest(block, CandidateHash::default(), 2, DELAY), "no record of including"),
        (Attestation { checks: Vec::new(), ..real.clone() }, "names 1 to 16"),
        (Attestation { session: SessionIndex(9), ..real.clone() }, "session 9 is not kept"),
    ];
    for (forgery, reason) in forgeries {
        chain.assert_refused(transaction(forgery), reason);
    }
    chain.apply(transaction(real));
}

#[test]
fn nothing_is_recorded_unless_the_configuration_asks() {
    let mut chain = chain(false);
    let candidate = chain.include();
    chain.assert_refused(transaction(attest(chain.tip.hash(), candidate, 2, DELAY)), "does not record");
    assert_eq!(query::attestations(&chain.state, candidate), Ok(None));
}
