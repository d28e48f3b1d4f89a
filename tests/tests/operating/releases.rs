//! What a release wrote, and its binary, beside today's.

use crate::support::{BATON, Site, repository, succeed, wait_for};
use baton::runtime::Rules;
use serde_json::{Value, json};
use std::{collections::BTreeSet, fs, process::Command};

fn at_finality(site: &Site, node: u16) -> Value {
    wait_for("the node answers", || {
        let block = site.rpc(node, "chain_getFinalizedHead", json!([]))?["result"].take();
        Some(site.rpc(node, "baton_chain", json!([block]))?["result"].take()).filter(Value::is_object)
    })
}

/// Waits until each node has finalized several more candidates, and checks that none holds a peer to be malicious.
fn goes_on(site: &Site, nodes: std::ops::Range<u16>) {
    let included = |node| at_finality(site, node)["paras"][0]["included"].as_u64().unwrap();
    let before = nodes.clone().map(included).max().unwrap();
    for node in nodes {
        wait_for(&format!("the para advances on node {node}"), || {
            (included(node) > before + 4).then_some(())
        });
        assert_eq!(site.logged(node, "broke the protocol"), [] as [Value; 0], "node {node}");
    }
}

#[test]
fn the_chain_of_every_release_resumes_and_executes_from_genesis() {
    let releases = fs::read_dir(repository("tests/releases")).unwrap().map(|entry| entry.unwrap().path());
    let releases: Vec<_> = releases.filter(|path| path.is_dir()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        let site = Site::new();
        succeed(
            Command::new("tar").arg("-xf").arg(release.join("chain.tar.xz")).arg("-C").arg(site.path("")),
        );
        let expected = |node: u16| site.read(&format!("expected-{node}.json")).parse::<Value>().unwrap();
        for node in 0..3 {
            site.configure(node, "validator = true");
            let found = site.ok(&format!("db check --config {node}.toml"));
            for field in ["finalized", "finalized_hash", "state_keys", "record_entries"] {
                assert_eq!(found[field], expected(node)[field], "{field} of node {node}");
            }
        }
        site.configure(3, "collate = 2000\nstate-pruning = 'archive'");
        let _nodes = [0, 1, 2, 3].map(|node| site.start(node));

        let last = expected(0);
        site.wait_until_finalized(3, last["finalized"].as_u64().unwrap());
        let [stored, executed] = [0, 3].map(|node| {
            site.rpc(node, "baton_chain", json!([last["finalized_hash"]])).unwrap()["result"].take()
        });
        assert_eq!(stored, executed);
        let offences: BTreeSet<_> =
            executed["slashed"].as_array().unwrap().iter().map(|it| it["offence"].to_string()).collect();
        assert_eq!((offences.len(), executed["validators"].as_array().unwrap().len()), (3, 3), "{executed}");
        assert!(
            ["valid", "invalid"].iter().all(|it| executed["disputes"][it].as_u64() > Some(0)),
            "{executed}"
        );
        goes_on(&site, 0..4);
    }
}

fn with_released_binary() -> Site {
    let mut site = Site::new();
    site.binary = std::env::var_os("BATON_RELEASED").expect("BATON_RELEASED names a released binary").into();
    site
}

/// The names of a node's RPC methods and metrics.
fn names(site: &Site, node: u16) -> BTreeSet<String> {
    let methods = site.rpc(node, "rpc_methods", json!([])).unwrap()["result"]["methods"].take();
    let (_, metrics) = site.get(node, "/metrics").unwrap();
    let metrics = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(String::from);
    // These appear with their first event.
    let metrics = metrics.filter(|it| !it.contains("faults") && !it.contains("dropped"));
    methods.as_array().unwrap().iter().map(Value::to_string).chain(metrics).collect()
}

#[test]
#[ignore = "needs a released binary"]
fn validators_are_upgraded_one_at_a_time() {
    let mut site = with_released_binary();
    site.ok("spec new --validators 4 --paras 1 --slot-ms 1000 --out spec.json");
    (0..4).for_each(|node| site.configure(node, &format!("dev-validator = {node}")));
    site.configure(4, "collate = 2000");
    let mut nodes: Vec<_> = (0..5).map(|node| Some(site.start(node))).collect();
    goes_on(&site, 0..5);
    let released_names = names(&site, 0);

    site.binary = BATON.into();
    for node in 0..5 {
        assert!(nodes[usize::from(node)].take().unwrap().terminate().success());
        nodes[usize::from(node)] = Some(site.start(node));
        if node < 4 {
            let votes = || site.metric(node, "substrate_finality_grandpa_precommits_total");
            wait_for("the upgraded validator votes", || votes().filter(|votes| *votes > 0.0));
        }
        goes_on(&site, 0..5);
    }
    assert_eq!(released_names.difference(&names(&site, 0)).collect::<Vec<_>>(), [] as [&String; 0]);

    let newest = Rules::NEWEST;
    if at_finality(&site, 0)["rules"] != json!(newest) {
        site.ok(&format!(
            "tx upgrade-rules {newest} --signer //Alice --url http://127.0.0.1:{}",
            site.port(0) + 2
        ));
        goes_on(&site, 0..5);
    }
    let chain = at_finality(&site, 0);
    assert_eq!(chain["rules"], json!(newest));
    assert_eq!((&chain["slashed"], &chain["disputes"]), (&json!([]), &json!({ "valid": 0, "invalid": 0 })));
}

/// Every command with each of its flags.
fn flags(site: &Site, command: &str) -> BTreeSet<String> {
    let help = succeed(&mut site.baton(&format!("{command} -h")));
    let mut found = BTreeSet::from([command.to_owned()]);
    let mut section = "";
    for line in help.lines() {
        let words = line.split_whitespace();
        if !line.starts_with(' ') {
            section = line;
        } else if section != "Commands:" {
            let names = words.take_while(|word| word.starts_with('-'));
            found.extend(names.map(|flag| format!("{command} {}", flag.trim_end_matches([',', '.']))));
        } else if let Some(inner) = words.take(1).find(|word| *word != "help" && !line.starts_with("   ")) {
            found.extend(flags(site, &format!("{command} {inner}")));
        }
    }
    found
}

#[test]
#[ignore = "needs a released binary"]
fn every_released_command_and_flag_is_still_there() {
    let (released, today) = (flags(&with_released_binary(), ""), flags(&Site::new(), ""));
    assert!(released.contains(" tx transfer --signer"), "{released:?}");
    assert_eq!(released.difference(&today).collect::<Vec<_>>(), [] as [&String; 0]);
}
