use crate::{array, bytes, load};
use baton_primitives::{
    CoreIndex, Hash, SessionIndex, ValidatorIndex, codec,
    crypto::sr25519::{Public, Signature},
    parachain::*,
};
use parity_scale_codec::{Decode, Encode};
use serde_json::Value;

fn round_trip<T: Decode + Encode>(value: &Value) -> T {
    let decoded: T = codec::decode(&bytes(value)).unwrap();
    assert_eq!(decoded.encode(), bytes(value));
    decoded
}

#[test]
fn structures_have_polkadots_bytes_and_hashes() {
    let v = load("parachain.json");
    let descriptor: CandidateDescriptor = round_trip(&v["descriptor_v2"]);
    assert_eq!(descriptor.version(), DescriptorVersion::V2 { core: CoreIndex(3), session: SessionIndex(7) });
    assert_eq!(descriptor.clone().into_v2(CoreIndex(3), SessionIndex(7)), descriptor);
    let committed: CommittedReceipt = round_trip(&v["committed_receipt"]);
    assert_eq!(committed.to_receipt(), round_trip(&v["receipt"]));
    assert_eq!(committed.hash().0, array(&v["candidate_hash"]));
    assert_eq!(
        round_trip::<CandidateCommitments>(&v["commitments"]["scale"]).hash().0,
        array(&v["commitments"]["hash"])
    );
    let data: AvailableData = round_trip(&v["available_data"]["scale"]);
    assert_eq!((data.pov.encode(), data.pov.hash().0), (bytes(&v["pov"]["scale"]), array(&v["pov"]["hash"])));
    assert_eq!(data.validation_data, round_trip(&v["persisted_validation_data"]["scale"]));
    assert_eq!(data.validation_data.hash().0, array(&v["persisted_validation_data"]["hash"]));
    assert_eq!(HeadData(bytes(&v["head_data"]["bytes"]).into()).hash().0, array(&v["head_data"]["hash"]));
    assert_eq!(
        ValidationCode(bytes(&v["validation_code"]["bytes"]).into()).hash().0,
        array(&v["validation_code"]["hash"])
    );
    assert_eq!(ConsensusLog::Revert(42).to_item().encode(), bytes(&v["revert_to_42_digest"]));

    let backed: BackedCandidate = round_trip(&v["backed_candidate_voters_101_core_3"]);
    let voters = [true, false, true].into_iter().collect::<baton_primitives::Bitfield>();
    assert_eq!(backed.voters_and_core(), Some((voters.clone(), CoreIndex(3))));
    assert_eq!(BackedCandidate::new(committed, backed.votes.clone(), voters, Some(CoreIndex(3))), backed);
}

#[test]
fn payloads_match_and_their_signatures_verify() {
    let v = load("parachain.json");
    let (candidate, session, signer) =
        (CandidateHash(array(&v["candidate_hash"])), SessionIndex(7), Public(array(&v["signer"])));
    let context = SigningContext { session, relay_parent: Hash(array(&v["relay_parent"])) };
    let bits = [true, false, false, true, true].into_iter().collect();
    let bitfield = SignedBitfield { bits, validator: ValidatorIndex(0), signature: Signature::default() };
    for case in v["signed"].as_array().unwrap() {
        let payload = match case["kind"].as_str().unwrap() {
            "seconded" => CompactStatement::Seconded(candidate).payload(&context),
            "valid" => CompactStatement::Valid(candidate).payload(&context),
            "bitfield_10011" => bitfield.claim(&context, signer).message,
            "approval" => approval_payload(&[candidate], session),
            "approval_of_candidate_and_other" => {
                approval_payload(&[candidate, CandidateHash(array(&v["other_candidate"]))], session)
            }
            "dispute_valid" => DisputeStatement::explicit(true).payload(candidate, session).unwrap(),
            "dispute_invalid" => DisputeStatement::explicit(false).payload(candidate, session).unwrap(),
            other => panic!("unknown kind {other}"),
        };
        assert_eq!(payload, bytes(&case["payload"]), "{}", case["kind"]);
        assert!(signer.verify(&payload, &Signature(array(&case["signature"]))));
    }
    let set: DisputeStatementSet = round_trip(&v["dispute_statement_set"]);
    let claims: Vec<_> =
        set.votes.iter().map(|vote| vote.claim(candidate, session, &[signer; 3]).unwrap()).collect();
    assert_eq!(baton_primitives::crypto::sr25519::verify_each(&claims), [true; 3]);
}
