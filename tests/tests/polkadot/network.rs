//! Real processes on Paseo's runtime, and a wallet's library as their client.

use crate::{
    published, runtime_cache,
    support::{Owned, Site, signal, stderr, summary, wait_for},
};
use baton::primitives::{Header, babe::PreDigest, codec, text::from_hex};
use serde_json::{Value, json};
use std::{collections::BTreeSet, fs, path::Path, process::Command};

/// With 500 ms slots, the clock gains 11 seconds in each. This much earlier an origin puts it 600 slots ahead.
const ONE_SESSION_MS: u64 = 600 * 6000 / 11;

fn start(site: &Site) -> Owned {
    let mut dev = site.dev("--paras 1");
    Owned(
        dev.arg("--runtime")
            .arg(published("paseo"))
            .arg("--runtime-cache")
            .arg(runtime_cache())
            .spawn()
            .unwrap(),
    )
}

fn stop(dev: Owned) -> Value {
    signal(dev.0.id(), "TERM");
    summary(dev, || {})
}

/// As if the stopped network had been down for a session.
fn skip_a_session(site: &Site) {
    let path = site.path().join("spec.json");
    let mut spec: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    spec["clock"]["originMs"] = json!(spec["clock"]["originMs"].as_u64().unwrap() - ONE_SESSION_MS);
    fs::write(path, spec.to_string()).unwrap();
}

/// Paseo reports a validator as offline if a session ends without a block of its.
fn wait_until_all_have_authored(site: &Site) {
    let (mut authors, mut number) = (BTreeSet::new(), 0);
    while authors.len() < 4 {
        number += 1;
        site.wait_until_finalized(0, number);
        let hash = site.rpc(0, "chain_getBlockHash", json!([number])).unwrap();
        let claim = site.rpc(0, "chain_getHeader", json!([hash])).unwrap()["digest"]["logs"][0].take();
        let digest = vec![codec::decode(&from_hex(claim.as_str().unwrap()).unwrap()).unwrap()];
        authors.insert(PreDigest::of(&Header { digest, ..Header::default() }).unwrap().authority_index());
    }
}

fn finalized_call(site: &Site, method: &str, arguments: &str) -> Value {
    let at = site.rpc(0, "chain_getFinalizedHead", json!([])).unwrap();
    site.rpc(0, "state_call", json!([method, arguments, at])).unwrap()
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS, and BATON_JS_CLIENT: a folder with the client and its packages"]
fn four_validators_run_paseo_through_a_session_change_and_serve_a_wallet() {
    let site = Site::new();
    let session = || finalized_call(&site, "ParachainHost_session_index_for_child", "0x");
    // Para 2000, as it is if its pending candidate times out. The answer starts with the head.
    let para_head = || {
        let data = finalized_call(&site, "ParachainHost_persisted_validation_data", "0xd007000001");
        data.as_str().unwrap()[..60].to_owned()
    };
    let dev = start(&site);
    wait_until_all_have_authored(&site);
    assert_eq!(session(), "0x00000000");
    let first_head = para_head();
    stop(dev);

    skip_a_session(&site);
    let dev = start(&site);
    for node in 0..4 {
        wait_for("three candidates are included and final", || {
            site.rpc(node, "baton_summary", json!([]))
                .filter(|it| it["paras"][0]["included"].as_u64() >= Some(3))
        });
    }
    assert_eq!(session(), "0x01000000");
    assert_ne!(para_head(), first_head);

    let folder = std::env::var("BATON_JS_CLIENT").expect("BATON_JS_CLIENT names the client's folder");
    let mut client = Command::new("node");
    let output =
        client.arg(Path::new(&folder).join("wallet.mjs")).arg(site.rpc_port(0).to_string()).output().unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
    let seen: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((&seen["runtime"], &seen["received"]), (&json!("paseo"), &json!("1000000000000")), "{seen}");
    let heights: Vec<_> = seen["finalized"].as_array().unwrap().iter().map(Value::as_u64).collect();
    assert!(heights.len() > 1 && heights.is_sorted_by(|lower, higher| lower < higher), "{seen}");
    assert_ne!(seen["heads"][0], seen["heads"][1]);

    let keys = site.rpc(1, "author_rotateKeys", json!([])).unwrap();
    assert_eq!(site.rpc(1, "author_hasSessionKeys", json!([keys])), Some(json!(true)));
    assert_eq!(stop(dev)["slashed"], json!([]));
}
