//! The consensus options on real processes: other authoring, warp sync and the audit.

use crate::support::{Owned, Site, baton, summary, wait_for};
use baton::primitives::crypto::{development_uri, ed25519};
use serde_json::{Value, json};
use std::{collections::BTreeSet, fs, process::Stdio};

/// Runs a node of the site's spec on the ports of `seat`.
fn run(site: &Site, seat: u16, bootnode: Option<u16>, flags: &str) -> Owned {
    let port = |seat: u16| site.base_port + 10 * seat;
    let ports = format!(
        "--listen-ip 127.0.0.1 --port {} --prometheus-port {} --rpc-port {}",
        port(seat),
        port(seat) + 1,
        port(seat) + 2
    );
    let mut command = baton();
    command.args(["run", "--chain"]).arg(site.path().join("spec.json"));
    command.arg("--base-path").arg(site.node_dir(seat));
    command.args(ports.split_whitespace().chain(flags.split_whitespace()));
    command.args(bootnode.map(|seat| format!("--bootnodes=127.0.0.1:{}", port(seat))));
    Owned(command.stderr(Stdio::null()).spawn().unwrap())
}

fn write_spec(site: &Site, flags: &str) {
    let mut command = baton();
    command.args(["spec", "new", "--paras", "0", "--out"]).arg(site.path().join("spec.json"));
    assert!(command.args(flags.split_whitespace()).output().unwrap().status.success());
}

#[test]
fn grandpa_finalizes_on_aura_and_on_proof_of_work() {
    for engine in ["aura", "pow"] {
        let site = Site::new();
        let report = summary(site.start(&format!("--authoring {engine} --until-finalized 6")), || ());
        assert_eq!(report["paras"], json!([]));
        let validators = report["validators"].as_array().unwrap();
        assert!(validators.iter().all(|it| it["finalized"].as_u64() >= Some(6)), "{report}");
    }
}

#[test]
fn a_new_node_warps_to_the_finalized_chain() {
    let site = Site::new();
    write_spec(&site, "--validators 1 --slot-ms 200");
    let _validator = run(&site, 0, None, "--dev-validator 0");
    let height = site.wait_until_finalized(0, 50);
    let _newcomer = run(&site, 1, Some(0), "--sync warp");
    let reached = site.wait_until_finalized(1, height + 5);
    assert!(site.metric(1, "baton_warp_trie_nodes_total") > 0.0);
    let hash = |node| site.rpc(node, "chain_getBlockHash", json!([reached])).unwrap();
    assert_eq!(hash(0), hash(1));
}

#[test]
fn an_audit_over_rpc_names_the_voters_who_signed_on_both_sides() {
    let site = Site::new();
    write_spec(&site, "--validators 4 --slot-ms 500");
    // Validators 2 and 3 run on both sides, and the sides know nothing of each other.
    let mut nodes: Vec<_> =
        [(0, 0, None), (2, 2, Some(0)), (3, 3, Some(0)), (1, 1, None), (4, 2, Some(1)), (5, 3, Some(1))]
            .map(|(seat, index, bootnode)| run(&site, seat, bootnode, &format!("--dev-validator {index}")))
            .into();
    wait_for("the sides finalize different blocks", || {
        let height = site.heights(0)?.1.min(site.heights(1)?.1);
        let hash = |node| site.rpc(node, "chain_getBlockHash", json!([height]));
        (hash(0)? != hash(1)?).then_some(())
    });
    nodes.truncate(1);
    nodes.push(run(&site, 1, Some(0), "--dev-validator 1"));
    wait_for("both honest nodes raise the alert", || {
        (0..2).all(|node| site.metric(node, "baton_conflicting_finality") == 1.0).then_some(())
    });

    let file = site.path().join("evidence.json");
    let urls = format!("127.0.0.1:{},127.0.0.1:{}", site.rpc_port(0), site.rpc_port(1));
    let audit = baton().args(["audit", "--json", "--url", &urls, "--out"]).arg(&file).output().unwrap();
    let mut evidence: Value = serde_json::from_slice(&audit.stdout).unwrap();
    assert!(audit.status.success(), "{evidence}");
    let guilty: BTreeSet<ed25519::Public> = evidence["guilty"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| serde_json::from_value(it["voter"].clone()).unwrap())
        .collect();
    let key = |index| ed25519::Pair::from_uri(&development_uri(index).parse().unwrap()).unwrap().public();
    assert_eq!(guilty, [key(2), key(3)].into());

    drop(nodes);
    let verify = || baton().args(["audit", "--verify"]).arg(&file).output().unwrap().status.code();
    assert_eq!(verify(), Some(0));
    evidence["evidence"] = json!(format!("{}00", evidence["evidence"].as_str().unwrap()));
    fs::write(&file, evidence.to_string()).unwrap();
    assert_eq!(verify(), Some(1));
}
