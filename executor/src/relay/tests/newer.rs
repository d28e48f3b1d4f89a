//! The calls that are chosen for API versions newer than those of the real runtime in the integration tests.

use super::*;
use baton_primitives::{
    Block, CoreIndex, Extrinsic, Header, ParaId, SessionIndex, Slot, Timestamp, ValidatorIndex,
    babe::PreDigest,
    parachain::{CoreState, NodeFeatures, ScheduledCore, SessionInfo},
    runtime::{BlockBuilder, BlockRequest, Core, MAX_BLOCK_BYTES, ParachainHost},
};
use serde_json::{Value, json};
use std::collections::BTreeMap;

#[test]
fn later_parachain_calls_are_made_from_the_version_that_has_them() {
    let (runtime, mut guest) = (runtime(), Guest::new());
    let features = NodeFeatures([false, true].into_iter().collect());
    let validator_groups = vec![vec![ValidatorIndex(0); 5], vec![ValidatorIndex(1)]];
    let scheduled = CoreState::Scheduled(ScheduledCore { para_id: ParaId(1), collator: None });
    guest
        .answer("ParachainHost_session_info", Some(SessionInfo { validator_groups, ..Default::default() }))
        .answer("ParachainHost_availability_cores", vec![CoreState::Free, scheduled])
        .answer("ParachainHost_minimum_backing_votes", 3u32)
        .answer("ParachainHost_disabled_validators", vec![4u32])
        .answer("ParachainHost_node_features", &features)
        .answer("ParachainHost_claim_queue", BTreeMap::from([(1u32, vec![2u32, 3])]));
    for version in 5..=16 {
        let state = &mut guest.api("ParachainHost", version).state();
        let session = runtime.session(state, SessionIndex(1)).unwrap().unwrap();
        assert_eq!(session.backing_thresholds, [if version >= 6 { 3 } else { 2 }, 1]);
        assert_eq!(runtime.disabled_validators(state).unwrap().len(), usize::from(version >= 8));
        assert_eq!(session.features == features, version >= 9);
        let claims = if version >= 11 { vec![ParaId(2), ParaId(3)] } else { vec![ParaId(1)] };
        assert_eq!(runtime.claim_queue(state).unwrap(), BTreeMap::from([(CoreIndex(1), claims)]));
    }
}

#[test]
fn a_block_takes_transactions_within_its_size_and_none_during_a_migration() {
    let [inherent, huge, small] = [1, MAX_BLOCK_BYTES, 2].map(|len| Extrinsic(vec![0; len].into()));
    for (mode, expected) in [(0u8, vec![inherent.clone(), small.clone()]), (1, vec![inherent.clone()])] {
        let state = &mut Guest::new()
            .api("Core", 5)
            .answer("Core_initialize_block", mode)
            .answer("BlockBuilder_inherent_extrinsics", vec![&inherent])
            .answer("BlockBuilder_apply_extrinsic", [0u8, 0])
            .answer("BlockBuilder_finalize_block", Header::default())
            .state();
        let request = BlockRequest {
            parent: Header::default(),
            pre_digests: vec![PreDigest::SecondaryPlain { authority_index: 0, slot: Slot(1) }.to_item()],
            timestamp: Timestamp(6000),
            parachains: Default::default(),
            transactions: vec![huge.clone(), small.clone()],
        };
        assert_eq!(runtime().build_block(state, request).unwrap().extrinsics, expected);
    }
}

#[test]
fn pending_code_executes_blocks_but_answers_no_queries() {
    let (runtime, state) = (runtime(), &mut Guest::new().state());
    let block = Block { header: Header::default(), extrinsics: Vec::new() };
    assert!(runtime.execute_block(state, &block).is_err());
    let pending = Guest { spec_version: 2, ..Guest::new() }.answer("Core_execute_block", ()).code();
    state.set(Trie::Main, b":pending_code", Some(pending));
    assert_eq!(runtime.execute_block(state, &block), Ok(()));
    assert_eq!(runtime.version(state).unwrap().spec_version, 1);
}

#[test]
fn a_genesis_is_patched_only_where_the_default_has_fields() {
    let default = r#"{"babe": {}, "balances": {"balances": []}, "session": {"keys": []}, "paras": {"paras": []},
        "configuration": {"config": {"needed_approvals": 0, "node_features": {"order": "x", "bits": 0, "data": []},
            "scheduler_params": {"num_cores": 0, "max_validators_per_core": null}}},
        "other": {"large": 340282366920938463463374607431768211455}}"#;
    let mut guest = Guest::new();
    let (name, ok) = (guest.span("kid"), guest.span([0]));
    let input =
        "(i64.or (i64.extend_i32_u (local.get 0)) (i64.shl (i64.extend_i32_u (local.get 1)) (i64.const 32)))";
    guest
        .api("ParachainHost", 13)
        .api("SessionKeys", 2)
        .import("default_child_storage_set_version_1", "(param i64 i64 i64)")
        .answer("GenesisBuilder_get_preset", Some(default))
        .answer("SessionKeys_generate_session_keys", ("keys", "proof"))
        .answer("SessionKeys_decode_session_keys", Some(vec![(vec![0u8; 32], b"gran")]))
        .entry(
            "GenesisBuilder_build_state",
            &format!("(call $default_child_storage_set_version_1 {name} {name} {input}) {ok}"),
        );
    let genesis = crate::relay::development_genesis(&runtime(), &guest.code(), 7, &[]).unwrap();
    assert_eq!(genesis.main, BTreeMap::from([(CODE_KEY.to_vec(), guest.code())]));
    let given: String = baton_primitives::codec::decode(&genesis.children[&b"kid"[..]][&b"kid"[..]]).unwrap();
    assert!(given.contains(&u128::MAX.to_string()) && !given.contains("staking") && !given.contains("sudo"));
    let given: Value = serde_json::from_str(&given).unwrap();
    let config = json!({"needed_approvals": 2, "node_features": {"order": "x", "bits": 4, "data": [10]},
        "scheduler_params": {"num_cores": 0, "max_validators_per_core": 2}});
    assert_eq!(given["configuration"]["config"], config);
    assert_eq!(given["session"]["keys"][6][2].as_object().unwrap().keys().collect::<Vec<_>>(), ["grandpa"]);
}
