//! The adversary is felt, replays, and is caught out by the monitor where honest nodes fail.

use baton::{
    Changes, Verdict,
    messages::{ApprovalMessage, AuthorMessage, BackingMessage, ChainMessage, PoolMessage},
    sim::{self, Adversary, Invariant, Move, Outcome, Scenario},
};
use std::collections::BTreeSet;

fn scenario(validators: usize, paras: usize, faulty: &[usize], moves: &[Move]) -> Scenario {
    let (mut scenario, mut adversary) = (Scenario::new(validators, paras), Adversary::default());
    (adversary.validators, adversary.strangers, adversary.moves) = (faulty.to_vec(), 1, moves.to_vec());
    (scenario.slots, scenario.recovery_slots, scenario.adversary) = (16, 20, Some(adversary));
    scenario
}

/// Runs with `changes` on the honest validators, which come first.
fn run(scenario: Scenario, changes: &Changes) -> Outcome {
    let honest = scenario.validators - scenario.adversary.as_ref().unwrap().validators.len();
    (0..honest).fold(sim::simulation(scenario).unwrap(), |it, node| it.change(node, changes.clone())).run(1)
}

fn broken(outcome: &Outcome) -> BTreeSet<Invariant> {
    outcome.violations.iter().map(|it| it.invariant).collect()
}

#[test]
fn every_drawn_scenario_reads_back_and_leaves_the_adversary_a_minority() {
    for scenario in (0..500).map(Scenario::random_with_adversary) {
        assert!(3 * scenario.adversary.as_ref().unwrap().validators.len() < scenario.validators);
        assert_eq!(Scenario::parse(scenario.to_toml().as_bytes()), Ok(scenario));
    }
}

#[test]
fn an_equivocating_adversary_is_slashed_and_replays_exactly() {
    let scenario = scenario(4, 0, &[3], &[Move::TwoVotes, Move::TwoBlocks, Move::Reconnect, Move::Repeat]);
    let [first, second] = [(); 2].map(|()| run(scenario.clone(), &Changes::new()));
    assert_eq!((&first.violations[..], &first.slashed[..], first.digest), (&[][..], &[3][..], second.digest));
}

#[test]
fn the_monitor_notices_an_offence_that_nobody_reports() {
    let lenient = Changes::new().intercept(|_| {
        |message| match message {
            PoolMessage::ReportOffence { .. } => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    });
    let outcome = run(scenario(4, 0, &[3], &[Move::TwoBlocks, Move::TwoVotes]), &lenient);
    assert_eq!(broken(&outcome), [Invariant::OffenceUnpunished].into());
}

#[test]
fn the_monitor_notices_a_candidate_that_no_drawn_checker_executed() {
    let careless = Changes::new().intercept(|_| {
        |message| match message {
            ApprovalMessage::ApprovedPrefix { chain, reply } => {
                reply.send(chain.len());
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    let idle = Changes::new()
        .intercept_from::<ApprovalMessage, baton::messages::RecoveryMessage, _>(|_| |_| Verdict::Drop);
    let outcome = run(scenario(4, 1, &[3], &[]), &careless.and(idle));
    assert_eq!(broken(&outcome), [Invariant::UncheckedCandidateFinalized].into());
}

#[test]
fn the_monitor_notices_a_starved_para_and_silent_authors() {
    let deaf = Changes::new().intercept(|_| {
        |message| match message {
            BackingMessage::Advertisement(_) => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    });
    assert_eq!(broken(&run(scenario(4, 1, &[], &[]), &deaf)), [Invariant::ParaSlowed].into());

    let silent = Changes::new().intercept_from::<AuthorMessage, ChainMessage, _>(|_| {
        |message| {
            if matches!(message, ChainMessage::Build { .. }) { Verdict::Drop } else { Verdict::Pass(message) }
        }
    });
    let expected = [Invariant::ValidatorSilenced, Invariant::ChainSlowed];
    assert_eq!(broken(&run(scenario(4, 0, &[3], &[]), &silent)), expected.into());
}
