//! Blocks, transactions and equivocations.

use crate::{
    RUNTIME,
    chain::{Chain, VALIDATORS, uri},
};
use baton_primitives::{
    BlockId, DigestItem, Extrinsic, Hash, babe, codec,
    crypto::{ed25519, sr25519::Pair},
    grandpa::{self, RoundNumber, Vote, VoteKind},
    runtime::{AuthorityDiscoveryApi, Core, GrandpaApi, Offence, OffenceApi, RuntimeError},
    state::{State, Trie},
    twox_128,
};
use parity_scale_codec::{Compact, Encode};

const AMOUNT: u128 = 50_000_000_000;

fn transfer(chain: &Chain, nonce: u32, to: [u8; 32]) -> Extrinsic {
    let (sender, version) = (Pair::from_uri(&uri(5)), RUNTIME.version(&mut chain.state()).unwrap());
    // Pallet 5, call 3: `transfer_keep_alive`. It never expires, and has no tip.
    let (call, extra) = (([5u8, 3, 0], to, Compact(AMOUNT)), (0u8, Compact(nonce), Compact(0u32)));
    let implied = (version.spec_version, version.transaction_version, chain.genesis, chain.genesis);
    let signature = sender.sign(&(call, extra, implied).encode());
    Extrinsic(([0x84u8, 0], sender.public(), 1u8, signature, extra, call).encode().into())
}

fn balance(chain: &Chain, account: [u8; 32]) -> u128 {
    let hashed = blake2b_simd::Params::new().hash_length(16).hash(&account);
    let key = [&twox_128(b"System"), &twox_128(b"Account"), hashed.as_bytes(), &account].concat();
    chain.state().get(Trie::Main, &key).unwrap().map_or(0, |info| codec::decode(&info[16..32]).unwrap())
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn blocks_are_built_and_executed_through_session_changes() {
    let mut chain = Chain::new();
    chain.extend_empty();
    for _ in 0..7 {
        let header = chain.change_session().header;
        let mut logs = header.consensus_logs(babe::ENGINE);
        assert!(logs.any(|log| matches!(log, babe::ConsensusLog::NextEpoch { authorities, .. } if authorities.len() == VALIDATORS)));
        chain.extend_empty();
    }
    assert_eq!(RUNTIME.grandpa_authorities(&mut chain.state()).unwrap().len(), VALIDATORS);
    assert_eq!(RUNTIME.discovery_keys(&mut chain.state()).unwrap().len(), VALIDATORS);
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn a_block_with_a_wrong_root_is_rejected_with_the_panic_message() {
    let chain = Chain::new();
    let (mut block, _) = chain.build(Default::default(), Vec::new());
    block.header.state_root = Hash([1; 32]);
    let Err(RuntimeError::Rejected(reason)) = RUNTIME.execute_block(&mut chain.state(), &block) else {
        panic!()
    };
    assert!(reason.contains("Storage root must match"), "{reason}");
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn transfers_are_applied_and_bad_ones_left_out() {
    let (mut chain, to) = (Chain::new(), [9; 32]);
    chain.extend_empty();
    let [first, second, distant] = [0, 1, 7].map(|nonce| transfer(&chain, nonce, to));
    let forged = Extrinsic([&first.0[..first.0.len() - 1], &[1]].concat().into());
    let garbage = Extrinsic(vec![0xff; 10].into());
    assert_eq!(chain.refusal(&first), None);
    assert_eq!(chain.refusal(&forged).unwrap(), "the signature or proof is wrong");
    assert!(chain.refusal(&garbage).unwrap().contains("Bad input data"));

    let offered = vec![forged, first.clone(), garbage, first.clone(), distant, second.clone()];
    assert_eq!(chain.extend(Default::default(), offered).extrinsics[2..], [first.clone(), second]);
    assert_eq!(balance(&chain, to), 2 * AMOUNT);
    assert!(chain.refusal(&first).unwrap().contains("outdated"));
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn a_block_takes_transfers_until_its_weight_is_used() {
    let (mut chain, to) = (Chain::new(), [9; 32]);
    chain.extend_empty();
    let offered: Vec<_> = (0..6000).map(|nonce| transfer(&chain, nonce, to)).collect();
    let taken = chain.extend(Default::default(), offered).extrinsics.len() - 2;
    assert!((1000..6000).contains(&taken), "{taken}");
    assert_eq!(balance(&chain, to), taken as u128 * AMOUNT);
}

/// Reports `offence` of the current session in the next one, whose own state cannot prove the key's owner.
fn report_a_session_later(chain: &mut Chain, offence: &Offence) {
    let ownership = RUNTIME.prove_key_ownership(&mut chain.state(), offence).unwrap().unwrap();
    chain.change_session();
    assert_eq!(RUNTIME.prove_key_ownership(&mut chain.state(), offence), Ok(None));
    chain.enact(RUNTIME.report_offence(&mut chain.state(), offence, &ownership).unwrap().unwrap());
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn a_babe_equivocation_is_accepted() {
    let mut chain = Chain::in_session_one();
    let (block, author) = chain.build(Default::default(), Vec::new());
    let mut second = block.header;
    second.digest.push(DigestItem::Other(vec![1]));
    babe::seal(&mut second, &author);
    let first = chain.extend_empty().header;
    let proof = babe::EquivocationProof { offender: author.public(), slot: chain.slot, first, second };
    chain.silence(author.public());
    report_a_session_later(&mut chain, &Offence::Babe(Box::new(proof)));
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn grandpa_equivocations_of_both_kinds_are_accepted() {
    for kind in [VoteKind::Prevote, VoteKind::Precommit] {
        let mut chain = Chain::in_session_one();
        chain.silence(Pair::from_uri(&uri(2)).public());
        let voter = ed25519::Pair::from_uri(&uri(2)).unwrap();
        let (set, round) = (chain.call("GrandpaApi_current_set_id", &[]), RoundNumber(3));
        let [first, second] = [1, 2].map(|byte| {
            let target = BlockId { hash: Hash([byte; 32]), number: 2 };
            (target, Vote { kind, target }.sign(round, set, &voter).signature)
        });
        let proof = grandpa::EquivocationProof { set, kind, round, offender: voter.public(), first, second };
        let offence = Offence::Grandpa(Box::new(proof));
        let ownership = RUNTIME.prove_key_ownership(&mut chain.state(), &offence).unwrap().unwrap();
        chain.enact(RUNTIME.report_offence(&mut chain.state(), &offence, &ownership).unwrap().unwrap());
    }
}
