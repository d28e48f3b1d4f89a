use super::*;
use baton_primitives::{
    Hash,
    runtime::{
        Core,
        RuntimeError::{Rejected, Unavailable},
    },
    text,
    trie::Layout,
};
use baton_store::{Disk, StateStore};

#[test]
fn each_call_runs_the_code_in_its_state() {
    let runtime = runtime();
    for spec_version in [1, 2, 3, 4, 5, 1] {
        let state = &mut Guest { spec_version, ..Guest::new() }.answer("run", spec_version).state();
        assert_eq!(runtime.version(state).unwrap().spec_version, spec_version);
        assert_eq!(runtime.call(state, "run", &[]).unwrap(), spec_version.encode());
    }
}

#[test]
fn each_call_starts_from_fresh_memory_with_the_heap_that_the_chain_sets() {
    let count = "(i32.store (i32.const 0) (i32.add (i32.load (i32.const 0)) (memory.size)))
        (i32.store (i32.const 4) (memory.grow (i32.const 1))) (i64.const 0x8_0000_0000)";
    let (runtime, state) = (runtime(), &mut Guest::new().entry("run", count).state());
    assert_eq!(runtime.call(state, "run", &[]).unwrap(), (2049, -1).encode());
    state.set(Trie::Main, b":heappages", Some(8u64.encode().into()));
    assert_eq!(runtime.call(state, "run", &[]).unwrap(), (9, -1).encode());
    assert!(matches!(runtime.call(state, "run", &[0; 1 << 20]), Err(Rejected(_))));
}

#[test]
fn the_layout_comes_from_the_section_or_else_from_running_the_code() {
    let (runtime, mut guest) = (runtime(), Guest::new());
    assert_eq!(runtime.layout_of(&guest.code()), Ok(Layout::V0));
    let compressed = crate::compression::compress(&guest.api("Core", 4).code()).unwrap();
    assert_eq!(runtime.layout_of(&compressed.into()), Ok(Layout::V1));
    let version = guest.span(guest.version());
    assert_eq!(runtime.layout_of(&guest.entry("Core_version", &version).code_with("")), Ok(Layout::V1));
    assert!(
        matches!(runtime.layout_of(&b"junk"[..].into()), Err(Rejected(reason)) if reason.contains("unusable"))
    );
}

#[test]
fn a_runtime_that_cannot_be_run_is_refused_with_all_it_lacks() {
    let (runtime, mut guest) = (runtime(), Guest::new());
    guest.import("offchain_timestamp_version_1", "(result i64)");
    assert_eq!(runtime.check(&guest.state()), Ok(()));
    let refused = crate::relay::development_genesis(&runtime, &guest.code(), 4, &[]).unwrap_err();
    assert!(refused.to_string().contains("no GenesisBuilder API"));
    guest.api("ParachainHost", 4).import("novel_version_1", "").apis.retain(|(name, _)| *name != "BabeApi");
    let reason = "Baton cannot run the runtime \"test\" 1: it has no BabeApi API; its ParachainHost API has \
        version 4, and 5 is needed; it imports the unknown host function \"ext_novel_version_1\"";
    assert_eq!(runtime.check(&guest.state()), Err(Rejected(reason.into())));
    assert_eq!(runtime.check(&crate::relay::empty_state()), Err(Rejected("the state has no :code".into())));
}

#[test]
fn only_what_every_node_would_see_rejects() {
    let mut guest = Guest::new();
    let message = guest.span("no\ngood");
    guest
        .import("logging_log_version_1", "(param i32 i64 i64)")
        .import("novel_version_1", "(result i64)")
        .import("offchain_timestamp_version_1", "(result i64)")
        .import("offchain_submit_transaction_version_1", "(param i64) (result i64)")
        .import("default_child_storage_get_version_1", "(param i64 i64) (result i64)")
        .entry(
            "panic",
            &format!("(call $logging_log_version_1 (i32.const 1) {message} {message}) unreachable"),
        )
        .entry("stray", "(i64.const -1)")
        .entry("offchain", "(call $offchain_timestamp_version_1)")
        .entry("submit", &format!("(call $offchain_submit_transaction_version_1 {message})"))
        .entry("novel", "(call $novel_version_1)")
        .entry("recurse", "(call $deep)")
        .entry("read", &format!("(call $default_child_storage_get_version_1 {message} {message})"))
        .items += "(func $deep (result i64) (call $deep))";
    let (runtime, pruned) = (runtime(), &mut StateStore::new(&Disk::in_memory()).at(Hash([1; 32])));
    for (key, value) in [(CODE_KEY, Some(guest.code())), (b":heappages", None)] {
        pruned.set(Trie::Main, key, value);
    }
    assert_eq!(runtime.call(pruned, "panic", &[]), Err(Rejected("panic failed: no good".into())));
    for method in ["stray", "offchain", "submit", "absent"] {
        assert!(matches!(runtime.call(pruned, method, &[]), Err(Rejected(_))), "{method}");
    }
    for (method, cause) in [("novel", "Baton lacks"), ("recurse", "stack"), ("read", "pruned")] {
        assert!(
            matches!(runtime.call(pruned, method, &[]), Err(Unavailable(why)) if why.contains(cause)),
            "{method}"
        );
    }
}

#[test]
fn compiled_code_is_reused_from_disk_unless_it_is_damaged() {
    let directory = tempfile::tempdir().unwrap();
    let run = || {
        let runtime = WasmRuntime::new(Some(directory.path().into()), Keystore::default()).unwrap();
        assert_eq!(runtime.call(&mut Guest::new().answer("run", 7u8).state(), "run", &[]).unwrap(), [7]);
    };
    run();
    let mut files = std::fs::read_dir(directory.path()).unwrap().map(|entry| entry.unwrap().path());
    let path = files.find(|path| path.extension().is_some()).unwrap();
    let (intact, long_ago) = (std::fs::read(&path).unwrap(), std::time::UNIX_EPOCH);
    std::fs::File::open(&path).unwrap().set_modified(long_ago).unwrap();
    run();
    assert_eq!(path.metadata().unwrap().modified().unwrap(), long_ago);
    let mut flipped = intact.clone();
    flipped[intact.len() / 2] ^= 1;
    for damaged in [flipped, intact[..10].to_vec()] {
        std::fs::write(&path, damaged).unwrap();
        run();
        assert_eq!(std::fs::read(&path).unwrap(), intact);
    }
}

#[test]
fn only_the_first_sr25519_check_takes_a_preaudit_signature() {
    let signature = "28a854d54903e056f89581c691c1f7d2ff39f8f896c9e9c22475e60902cc2b35\
        47199e0e91fa32902028f2ca2355e8cdd16cfe19ba5e8b658c94aa80f3b81a00";
    let key = baton_primitives::crypto::sr25519::Pair::from_seed(&[0; 32]).public();
    for (version, message, holds) in [(1, "SUBSTRATE", 1), (1, "SUBSTRATA", 0), (2, "SUBSTRATE", 0)] {
        let (mut guest, name) = (Guest::new(), format!("crypto_sr25519_verify_version_{version}"));
        guest.span([&text::from_hex(signature).unwrap()[..], &key.0].concat());
        let message = guest.span(message);
        let check = format!("(call ${name} (i32.const 0) {message} (i32.const 64))");
        guest.import(&name, "(param i32 i64 i32) (result i32)");
        guest.entry("run", &format!("(i32.store (i32.const 0) {check}) (i64.const 0x1_0000_0000)"));
        assert_eq!(runtime().call(&mut guest.state(), "run", &[]).unwrap(), [holds]);
    }
}
