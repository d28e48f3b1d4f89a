//! `baton dev` on its own.

use crate::support::{Site, baton, signal, stderr, summary, wait_for};
use serde_json::{Value, json};
use std::{net::UdpSocket, process::Stdio};

/// Three epochs of 20 slots begin within this many blocks.
const BLOCKS: u64 = 45;

fn assert_one_chain(summary: &Value, at_least: u64) {
    let validators = summary["validators"].as_array().unwrap();
    for validator in validators {
        assert!(validator["finalized"].as_u64().unwrap() >= at_least, "{summary}");
        let peers = validators.iter().filter(|other| other["finalized"] == validator["finalized"]);
        assert!(
            peers.into_iter().all(|other| other["finalized_hash"] == validator["finalized_hash"]),
            "{summary}"
        );
    }
}

fn runs_with_paras(validators: usize) {
    let site = Site::new();
    let mut lags = Vec::new();
    let dev = site.start(&format!("--validators {validators} --until-finalized {BLOCKS}"));
    let summary = summary(dev, || {
        lags.extend(site.heights(0).filter(|(best, _)| *best > 0).map(|(best, finalized)| best - finalized))
    });
    assert_one_chain(&summary, BLOCKS);
    assert_eq!(summary["validators"].as_array().unwrap().len(), validators);
    assert_eq!(summary["paras"].as_array().unwrap().len(), 2);
    for para in summary["paras"].as_array().unwrap() {
        assert!(
            para["included"].as_u64().unwrap() >= BLOCKS / 2 && para["approved"].as_u64().unwrap() > 0,
            "{summary}"
        );
    }
    assert_eq!((&summary["slashed"], &summary["reverted"]), (&json!([]), &json!(0)));
    lags.sort_unstable();
    assert!(lags[lags.len() / 2] <= 2, "the median finality lag is {}", lags[lags.len() / 2]);
}

#[test]
fn four_validators_agree_across_epochs_and_their_paras_advance() {
    runs_with_paras(4);
}

#[test]
fn seven_validators_agree_across_epochs_and_their_paras_advance() {
    runs_with_paras(7);
}

#[test]
fn the_same_base_path_resumes_the_chain_and_refuses_another_shape() {
    let site = Site::new();
    let first = summary(site.start("--paras 1 --until-finalized 4"), || {});
    let reached = first["validators"][0]["finalized"].as_u64().unwrap();
    let resumed = summary(site.start(&format!("--until-finalized {}", reached + 3)), || {});
    assert_one_chain(&resumed, reached + 3);
    assert!(resumed["paras"][0]["included"].as_u64() > first["paras"][0]["included"].as_u64());
    let authored: u64 =
        resumed["validators"].as_array().unwrap().iter().map(|it| it["authored"].as_u64().unwrap()).sum();
    assert!(authored > 0);

    let output = site.dev("--validators 5").stderr(Stdio::piped()).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(stderr(&output).contains("--validators 4 --paras 1 --slot-ms 500"), "{}", stderr(&output));
}

#[test]
fn no_node_outlives_a_killed_dev() {
    let site = Site::new();
    let dev = site.start("--paras 1");
    for node in 0..5 {
        site.wait_until_finalized(node, 0);
    }
    signal(dev.0.id(), "KILL");
    for node in 0..5 {
        wait_for("the node has freed its port", || {
            UdpSocket::bind(("127.0.0.1", site.base_port + 10 * node)).ok()
        });
    }
}

#[test]
fn every_node_serves_metrics_under_polkadots_names() {
    let site = Site::new();
    let _dev = site.start("");
    site.wait_until_finalized(0, 4);
    let metrics = site.metrics(0).unwrap();
    for series in [
        "substrate_block_height{status=\"finalized\"}",
        "polkadot_parachain_approval_checking_finality_lag",
        "polkadot_parachain_candidate_backing_candidates_seconded_total",
        "baton_subsystem_queue_depth{subsystem=\"dispute-coordinator\"}",
        "baton_subsystem_handling_seconds_count{subsystem=\"grandpa-voter\"}",
    ] {
        assert!(metrics.lines().any(|line| line.starts_with(series)), "{series} is missing");
    }
    wait_for("the collator has followed", || {
        (site.metric(4, "substrate_block_height{status=\"best\"}") >= 4.0).then_some(())
    });
}

#[test]
fn a_port_in_use_is_named() {
    let site = Site::new();
    let _taken = UdpSocket::bind(("127.0.0.1", site.base_port + 10)).unwrap();
    let output = site.dev("").stderr(Stdio::piped()).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(
        stderr(&output).contains(&format!("cannot listen on UDP 127.0.0.1:{}", site.base_port + 10)),
        "{}",
        stderr(&output)
    );
}

#[test]
fn misbehaviour_is_refused_on_a_live_chain() {
    let site = Site::new();
    let spec = baton().args(["spec", "new"]).output().unwrap().stdout;
    let path = site.path().join("live.json");
    std::fs::write(
        &path,
        String::from_utf8(spec).unwrap().replace("\"chainType\": \"Development\"", "\"chainType\": \"Live\""),
    )
    .unwrap();
    let output = baton()
        .args(["run", "--misbehave", "no-show", "--chain"])
        .arg(path)
        .arg("--base-path")
        .arg(site.path())
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(stderr(&output).contains("may misbehave only"), "{}", stderr(&output));
}
