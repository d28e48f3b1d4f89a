//! What a node says about itself.

use crate::{
    keys::live_chain,
    monitoring::documented_metrics,
    support::{Site, files_under, wait_for},
};
use serde_json::{Value, json};

fn wait_of<'a>(status: &'a Value, kind: &str) -> Option<&'a Value> {
    status["finality_waits_for"].as_array()?.iter().find(|wait| wait["kind"] == kind)
}

#[test]
fn a_live_network_reports_its_duties_and_names_the_voter_it_waits_for() {
    let site = Site::new();
    let keys = live_chain(&site, 2);
    let _first = site.start(0);
    site.status_when(0, "the node has a status", |status| status["peers"] == 0);
    assert_eq!(site.get(0, "/health"), Some((200, "ok\n".into())));
    assert!(site.get(0, "/ready").is_some_and(|(code, why)| code == 503 && why.contains("no peers")));

    let second = site.start(1);
    let status = site.status_when(0, "the node has authored and voted", |status| {
        [0, 4].iter().all(|duty| status["duties"][duty]["done"].as_u64() > Some(1))
            && status["not_ready"] == json!([])
    });
    assert_eq!((&status["seat"]["missing"], &status["signing"]["state"]), (&json!([]), &json!("allowed")));
    assert!(status["duties"][4]["due"].as_u64() > Some(1));
    wait_for("the node is ready", || site.get(0, "/ready").filter(|(code, _)| *code == 200));
    assert!(!site.logged(0, "our keys match the chain's in session 0").is_empty());

    let alice = site.ok("key inspect //Alice")["public"].clone();
    let refusal = site.rpc(0, "author_insertKey", json!(["babe", "//Alice", alice])).unwrap();
    assert!(refusal["error"].to_string().contains("development key"), "{refusal}");

    let (metrics, documented) = (site.get(0, "/metrics").unwrap().1, documented_metrics());
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(documented.contains(name), "docs/metrics.md lacks {name}");
    }

    assert!(second.terminate().success());
    let status = site.status_when(0, "finality waits for the stopped voter", |status| {
        wait_of(status, "votes").is_some_and(|wait| wait["voters"] == json!([keys[1]["keys"]["grandpa"]]))
    });
    assert!(status["problems"].to_string().contains(keys[1]["keys"]["grandpa"].as_str().unwrap()));
    assert_eq!(site.metric(0, "baton_finality_waits_for{kind=\"votes\"}"), Some(1.0));

    let log = site.read("0.log");
    assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{log}");
    for secret in files_under(&site.path("0/chains/live/keystore"))
        .into_values()
        .filter_map(|it| String::from_utf8(it).ok())
    {
        assert!(!log.contains(secret.trim_matches('"')));
    }
}

#[test]
fn a_validator_with_the_wrong_keys_is_told_so() {
    let site = Site::development(1, 0);
    site.configure(0, "validator = true");
    site.ok("key generate --config 0.toml");
    let _node = site.start(0);
    site.status_when(0, "the keys are a problem", |status| {
        status["problems"].to_string().contains("none of our keys")
    });
    assert_eq!(site.logged(0, "none of our keys")[0]["level"], "WARN");
    assert_eq!(site.metric(0, "baton_keys_match"), Some(0.0));
}

#[test]
#[ignore = "runs five processes and Wasm"]
fn an_unapproved_candidate_and_an_unreachable_group_member_are_named() {
    let site = Site::development(4, 1);
    (0..4).for_each(|node| site.configure(node, &format!("dev-validator = {node}\nmisbehave = ['no-show']")));
    site.configure(4, "collate = 2000");
    let [_first, second, _others @ ..] = [0, 1, 2, 3, 4].map(|node| site.start(node));
    let status = site.status_when(0, "checkers are silent", |status| {
        wait_of(status, "approval").is_some_and(|wait| wait["candidates"][0]["silent_checkers"][0].is_u64())
    });
    let wait = wait_of(&status, "approval").unwrap();
    assert_eq!(wait["candidates"][0]["para"], 2000);
    assert!(wait["number"].as_u64() > status["finalized"].as_u64());
    assert_eq!(
        site.rpc(0, "chain_getHeader", json!([wait["block"]])).unwrap()["result"]["number"],
        format!("{:#x}", wait["number"].as_u64().unwrap())
    );

    site.status_when(0, "the group is whole", |status| status["unreachable_group_members"] == json!([]));
    drop(second);
    site.status_when(0, "its other member is missed", |status| {
        status["unreachable_group_members"] == json!([1])
    });
}
