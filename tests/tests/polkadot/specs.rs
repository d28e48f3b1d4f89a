//! Published chain specs, and what the commands make of them.

use crate::{
    published, runtime_cache,
    support::{baton, stderr},
};
use serde_json::{Value, json};
use std::{fs, path::Path, process::Command};
use tempfile::TempDir;

fn answer(command: &mut Command) -> Value {
    let output = command.arg("--json").env("BATON_RUNTIME_CACHE", runtime_cache()).output().unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn refusal(command: &mut Command) -> String {
    let output = command.env("BATON_RUNTIME_CACHE", runtime_cache()).output().unwrap();
    assert_eq!(output.status.code(), Some(2), "{}", stderr(&output));
    stderr(&output)
}

fn read(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn published_specs_have_their_genesis_hashes() {
    for (name, hash) in [
        ("polkadot", "0x91b171bb158e2d3848fa23a9f1c25182fb8e20313b2c1eb49219da7a70ce90c3"),
        ("kusama", "0xb0a8d493285c2df73290dfb7e61f870f17b41801197a149ca93654499ea3dafe"),
        ("paseo", "0x77afd6190f1554ad45fd0d31aee62aacc33c6db0ea801129acb813f913e0764f"),
    ] {
        assert_eq!(answer(baton().args(["inspect", "genesis"]).arg(published(name)))["hash"], hash);
    }
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn a_blob_and_the_spec_that_holds_it_give_one_development_chain() {
    let dir = TempDir::new().unwrap();
    let (blob, spec) = (dir.path().join("runtime.wasm"), dir.path().join("spec.json"));
    let code = read(&published("paseo"))["genesis"]["raw"]["top"]["0x3a636f6465"].take();
    fs::write(&blob, baton::primitives::text::from_hex(code.as_str().unwrap()).unwrap()).unwrap();
    let new = |runtime: &Path| {
        answer(baton().args(["spec", "new", "--runtime"]).arg(runtime).arg("--out").arg(&spec))
    };
    let genesis = new(&blob)["genesis"].take();
    assert_eq!(new(&published("paseo"))["genesis"], genesis);
    assert_eq!(answer(baton().args(["inspect", "genesis"]).arg(&spec))["hash"], genesis);
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn what_cannot_be_run_is_refused_with_the_missing_piece() {
    let dir = TempDir::new().unwrap();
    let run = |name: &str, change: Value| {
        let (mut spec, file) = (read(&published(name)), dir.path().join("spec.json"));
        spec["bootNodes"] = json!([]);
        spec.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        fs::write(&file, spec.to_string()).unwrap();
        refusal(
            baton().args(["run", "--listen-ip", "127.0.0.1", "--chain"]).arg(file).arg("-d").arg(dir.path()),
        )
    };
    for (reason, missing) in [
        (run("polkadot", json!({})), "its ParachainHost API has version 3, and 5 is needed"),
        (run("paseo", json!({ "codeSubstitutes": { "5": "0x00" } })), "codeSubstitutes"),
        (run("paseo", json!({ "genesis": { "runtimeGenesis": {} } })), "genesis.raw"),
        (refusal(baton().args(["dev", "--runtime"]).arg(published("polkadot"))), "ParachainHost"),
    ] {
        assert!(reason.contains(missing), "{reason}");
    }
}
