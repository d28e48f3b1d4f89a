//! `baton tx` against a running network.

use crate::support::{Owned, Site, baton, wait_for};
use baton::runtime::AccountId;
use serde_json::{Value, json};
use std::process::Stdio;

/// The exit code and the JSON of `baton tx`, sent to a node.
fn tx(site: &Site, node: u16, signer: &str, call: &str) -> (i32, Value) {
    let url = format!("ws://127.0.0.1:{}", site.rpc_port(node));
    let flags = ["--json", "--timeout", "150", "--url", &url, "--signer", signer];
    let output = baton().arg("tx").args(call.split(' ')).args(flags).output().unwrap();
    (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
}

fn enact(site: &Site, node: u16, signer: &str, call: &str) -> Value {
    let (code, report) = tx(site, node, signer, call);
    assert_eq!(code, 0, "{call}: {report}");
    let finalized = site.rpc(node, "chain_getBlockHash", json!([report["number"]])).unwrap();
    assert!(finalized == report["block"] && site.heights(node).map(|it| it.1) >= report["number"].as_u64());
    report
}

fn account(site: &Site, index: usize) -> Value {
    site.rpc(0, "baton_account", json!([AccountId::development(index)])).unwrap()
}

#[test]
fn a_newcomer_enters_the_set_and_works_while_another_leaves() {
    const NEWCOMER: u16 = 9;
    let site = Site::new();
    let _dev = site.start("--paras 1");
    site.wait_until_finalized(0, 1);
    let port = site.rpc_port(NEWCOMER);
    let flags = format!(
        "run --validator --listen-ip 127.0.0.1 --port {} --prometheus-port {} --rpc-port {port} --bootnodes 127.0.0.1:{}",
        port - 2,
        port - 1,
        site.base_port
    );
    let mut command = baton();
    command.args(flags.split(' ')).arg("--chain").arg(site.path().join("spec.json"));
    command.arg("--base-path").arg(site.node_dir(NEWCOMER)).stderr(Stdio::null());
    let _newcomer = Owned(command.spawn().unwrap());
    site.wait_until_finalized(NEWCOMER, 2);

    let secret = site.path().join("secret");
    std::fs::write(&secret, "//Eve\n").unwrap();
    enact(&site, 0, &format!("@{}", secret.display()), "bond 1000000000");
    let keys = enact(&site, NEWCOMER, "//Eve", "set-keys")["keys"].take();
    assert_eq!(site.rpc(NEWCOMER, "author_hasSessionKeys", json!([keys])), Some(json!(true)));
    assert_eq!(site.rpc(0, "author_hasSessionKeys", json!([keys])), Some(json!(false)));
    enact(&site, NEWCOMER, "//Eve", "validate");
    enact(&site, 1, "//Dave", "chill");

    let set = json!([0, 1, 2, 4].map(AccountId::development));
    let chain = wait_for("the set has changed", || {
        site.rpc(0, "baton_chain", json!([])).filter(|chain| chain["validators"] == set)
    });
    site.wait_until_finalized(0, chain["block"].as_u64().unwrap() + 2);
    // Finality now needs the newcomer's vote.
    site.kill(3);
    site.kill(2);
    site.wait_until_finalized(0, site.heights(0).unwrap().0 + 3);
    for work in ["baton_blocks_authored_total", "substrate_finality_grandpa_precommits_total"] {
        wait_for(work, || (site.metric(NEWCOMER, work) > 0.0).then_some(()));
    }
}

#[test]
fn an_invalid_transaction_is_refused_with_its_reason_and_changes_nothing() {
    let site = Site::new();
    let _dev = site.start("--validators 1 --paras 0");
    site.wait_until_finalized(0, 1);
    let funds = account(&site, 2)["balance"].as_u64().unwrap();
    let bound_to = enact(&site, 0, "//Bob", "transfer //Charlie 5")["bound_to"].take();
    assert!(
        site.rpc(0, "chain_getHeader", json!([bound_to])).is_some_and(|it| it.is_object())
            && bound_to.is_string()
    );
    assert_eq!(account(&site, 2)["balance"], funds + 5);

    let before = account(&site, 1);
    for (call, reason) in [
        ("transfer //Charlie 9000000000000", "too low for a transfer"),
        ("transfer //Charlie 6 --nonce 0", "nonce 0 is used up"),
        ("validate", "a validator needs 1000000 bonded"),
        ("withdraw", "nothing is unbonding"),
        ("unfreeze", "only the governance account"),
    ] {
        let (code, report) = tx(&site, 0, "//Bob", call);
        assert!(code == 1 && report["error"].as_str().unwrap().contains(reason), "{call}: {code} {report}");
    }
    site.wait_until_finalized(0, site.heights(0).unwrap().0 + 2);
    assert_eq!(account(&site, 1), before);

    let (code, report) = tx(&site, 0, "//Alice", "upgrade-rules 2 --unbound");
    assert!(code == 1 && report["error"].as_str().unwrap().contains("only move up"), "{report}");
    let (code, report) = tx(&site, 0, "//Alice", "set-config no_such_setting=1");
    assert!(code == 2 && report["error"].as_str().unwrap().contains("unknown field"), "{report}");
    enact(&site, 0, "//Alice", "set-config no_show_slots=7");
    assert_eq!(site.rpc(0, "baton_nextConfiguration", json!([])).unwrap()["no_show_slots"], 7);

    let code = site.path().join("code");
    std::fs::write(&code, baton::sample_parachain::validation_code().0).unwrap();
    enact(&site, 0, "//Alice", &format!("register-para 3000 --head 0x01 --code {}", code.display()));
    assert_eq!(site.rpc(0, "baton_chain", json!([])).unwrap()["paras"][0]["id"], 3000);
}
