//! Validators that die, and validators that cheat.

use crate::support::{Site, signal, summary, wait_for};
use serde_json::{Value, json};

#[test]
fn finality_survives_one_dead_validator_and_waits_for_two() {
    let site = Site::new();
    let _dev = site.start("");
    site.wait_until_finalized(3, 3);

    site.kill(3);
    let (best, _) = site.heights(0).unwrap();
    site.wait_until_finalized(0, best + 4);

    site.kill(2);
    // A round that was under way may still end.
    let grown_by = |blocks| {
        let (from, _) = site.heights(0).unwrap();
        wait_for("two validators go on authoring", || {
            site.heights(0).filter(|(best, _)| *best >= from + blocks)
        })
    };
    let (_, stalled_at) = grown_by(2);
    let (best, finalized) = grown_by(4);
    assert_eq!(finalized, stalled_at);

    let _back = [site.restart(2), site.restart(3)];
    for node in 0..4 {
        site.wait_until_finalized(node, best + 2);
    }
    wait_for("the returned validator votes", || {
        (site.metric(3, "substrate_finality_grandpa_precommits_total") > 0.0).then_some(())
    });
    wait_for("the returned validator authors", || {
        (site.metric(3, "baton_blocks_authored_total") > 0.0).then_some(())
    });
}

/// Runs until `culprits` slashes are final and the chain has gone on after that.
fn run_until_slashed(flags: &str, culprits: usize) -> Value {
    let site = Site::new();
    let dev = site.start(flags);
    let chain = || site.rpc(0, "baton_summary", json!([]));
    let slashed = wait_for("the slashes are final", || {
        chain().filter(|it| it["slashed"].as_array().unwrap().len() >= culprits)
    });
    let included = |summary: &Value| -> Vec<_> {
        summary["paras"].as_array().unwrap().iter().map(|para| para["included"].as_u64()).collect()
    };
    wait_for("every para goes on", || {
        chain().filter(|now| included(now).iter().zip(included(&slashed)).all(|(now, then)| *now > then))
    });
    site.wait_until_finalized(0, slashed["finalized"].as_u64().unwrap() + 4);
    signal(dev.0.id(), "TERM");
    summary(dev, || {})
}

#[test]
fn backers_of_an_invalid_candidate_are_reverted_and_slashed() {
    let summary = run_until_slashed("--validators 7 --paras 3 --misbehave 5,6=back-invalid", 2);
    assert_eq!(summary["slashed"], json!([5, 6]));
    assert!(
        summary["disputes"]["invalid"].as_u64() > Some(0) && summary["reverted"].as_u64() > Some(0),
        "{summary}"
    );
    assert_eq!(summary["disputes"]["valid"], 0);
}

#[test]
fn a_validator_that_disputes_valid_candidates_is_slashed() {
    let summary = run_until_slashed("--misbehave 3=dispute-valid", 1);
    assert_eq!(
        (&summary["slashed"], &summary["reverted"], &summary["disputes"]["invalid"]),
        (&json!([3]), &json!(0), &json!(0))
    );
    assert!(summary["disputes"]["valid"].as_u64() > Some(0));
}

#[test]
fn an_author_of_two_blocks_in_a_slot_is_slashed() {
    assert_eq!(run_until_slashed("--misbehave 2=equivocate-blocks", 1)["slashed"], json!([2]));
}

#[test]
fn a_voter_who_votes_twice_is_slashed() {
    assert_eq!(run_until_slashed("--misbehave 1=equivocate-votes", 1)["slashed"], json!([1]));
}
