//! Runtimes that others wrote check what Baton builds and signs. `docs/runtimes.md` says how to run these.

mod chain;
mod consensus;
mod parachains;

use baton_executor::relay::{GenesisEntries, WasmRuntime, development_genesis};
use baton_primitives::{
    Bytes, Header,
    crypto::{KeyType, Keystore},
    runtime::{Core, RuntimeError, SessionKeys},
    state::{CODE_KEY, State, Trie},
    text,
    trie::Layout,
};
use baton_store::Overlay;
use std::{path::Path, sync::LazyLock};

static RUNTIME: LazyLock<WasmRuntime> = LazyLock::new(|| runtime_with(Keystore::default()));
static PASEO: LazyLock<Bytes> = LazyLock::new(|| published("paseo").main[CODE_KEY].clone());

fn runtime_with(keystore: Keystore) -> WasmRuntime {
    WasmRuntime::new(Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("compiled-runtimes")), keystore)
        .unwrap()
}

fn published(name: &str) -> GenesisEntries {
    let folder =
        std::env::var("BATON_CHAIN_SPECS").expect("BATON_CHAIN_SPECS names the folder of chain specs");
    let spec: serde_json::Value =
        serde_json::from_slice(&std::fs::read(format!("{folder}/{name}.json")).unwrap()).unwrap();
    let raw = &spec["genesis"]["raw"];
    let entries = raw.get("top").unwrap_or(&raw[0]).as_object().unwrap().iter();
    let hex = |digits: &str| text::from_hex(digits).unwrap();
    let main = entries.map(|(key, value)| (hex(key), hex(value.as_str().unwrap()).into())).collect();
    GenesisEntries { main, ..GenesisEntries::default() }
}

fn state_of(genesis: &GenesisEntries) -> Overlay {
    Overlay::in_memory(genesis.main.iter().map(|(key, value)| (key.clone(), value.to_vec())))
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn published_specs_have_their_genesis_hashes() {
    for (name, hash) in [
        ("polkadot", "0x91b171bb158e2d3848fa23a9f1c25182fb8e20313b2c1eb49219da7a70ce90c3"),
        ("kusama", "0xb0a8d493285c2df73290dfb7e61f870f17b41801197a149ca93654499ea3dafe"),
        ("paseo", "0x77afd6190f1554ad45fd0d31aee62aacc33c6db0ea801129acb813f913e0764f"),
    ] {
        let genesis = published(name);
        let layout = RUNTIME.layout_of(&genesis.main[CODE_KEY]).unwrap();
        assert_eq!(layout, Layout::V0);
        let root = state_of(&genesis).root(Trie::Main, layout).unwrap();
        assert_eq!(Header::genesis(root).hash().to_string(), hash);
    }
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn paseo_can_be_run_and_the_first_polkadot_runtime_is_refused_with_what_it_lacks() {
    let paseo = &mut state_of(&published("paseo"));
    assert_eq!(RUNTIME.check(paseo), Ok(()));
    assert_eq!(RUNTIME.version(paseo).unwrap().spec_version, 1_001_002);
    let Err(RuntimeError::Rejected(reason)) = RUNTIME.check(&state_of(&published("polkadot"))) else {
        panic!()
    };
    assert!(reason.contains("its ParachainHost API has version 3, and 5 is needed"), "{reason}");
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn generated_session_keys_are_the_well_known_ones_and_reach_the_keystore() {
    let keystore = Keystore::default();
    let (runtime, state) = (runtime_with(keystore.clone()), &mut state_of(&published("paseo")));
    let refused = runtime.call(state, "SessionKeys_generate_session_keys", &[0]).unwrap_err();
    assert!(refused.to_string().contains("no access to keys"), "{refused}");

    let generated = runtime.generate_session_keys(state, "//Alice".parse().unwrap(), &[]).unwrap();
    let keys = runtime.decode_session_keys(state, &generated.keys).unwrap().unwrap();
    let key = |role| &keys.iter().find(|(found, _)| *found == role).unwrap().1;
    let beefy = "0x020a1091341fe5664bfa1782d5e04779689068c916b04cb365ec3153755684d9a1";
    assert_eq!(text::to_hex(key(KeyType(*b"beef"))), beefy);
    for role in KeyType::SESSION {
        assert_eq!(keystore.public_keys(role).concat(), *key(role));
    }
    assert_eq!(runtime.decode_session_keys(state, &generated.keys[1..]), Ok(None));
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn a_genesis_that_the_runtime_refuses_gives_its_reason() {
    let no_code = [(chain::PARA, Default::default(), Default::default())];
    let refused = development_genesis(&RUNTIME, &PASEO, 4, &no_code).unwrap_err();
    assert!(refused.to_string().contains("empty validation code"), "{refused}");
}
