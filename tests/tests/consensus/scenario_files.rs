//! The sample scenario files pass, and a mistake in a file is pointed out.

use crate::support::seed;
use baton::sim::{self, Outcome, Scenario};

fn run(file: &[u8]) -> Outcome {
    let outcome = sim::simulation(Scenario::parse(file).unwrap()).unwrap().run(seed());
    assert_eq!(outcome.violations, []);
    outcome
}

#[test]
fn the_partition_sample_passes_and_its_report_shows_the_faults() {
    let report = run(include_bytes!("../../../simulator/scenarios/partition.toml")).report();
    assert!(report.contains("partition on nodes [0, 1]") && report.contains("crash on nodes [2]"));
}

#[test]
fn the_bad_machines_sample_passes() {
    assert!(run(include_bytes!("../../../simulator/scenarios/bad-machines.toml")).slashed.is_empty());
}

#[test]
fn the_invalid_candidate_sample_slashes_its_backers() {
    assert_eq!(run(include_bytes!("../../../simulator/scenarios/invalid-candidate.toml")).slashed, [5, 6]);
}

#[test]
fn a_mistake_is_reported_with_its_line_and_the_allowed_values() {
    let mistakes: [(&str, &[&str]); 9] = [
        ("paras = 1\nvalidators = 0", &["line 2", "validators", "use 1 to 1024"]),
        ("\n\nvalidatros = 4", &["line 3", "validatros", "`validators`", "`paras`"]),
        ("[links]\nloss = 1.5", &["line 2", "loss", "use 0 to 1"]),
        ("[[fault]]\nnodes = [0]\nkind = 'flood'", &["line 3", "flood", "`crash`", "`cloned-keys`"]),
        (
            "[[fault]]\nkind = 'crash'\nnodes = [0]\n[[fault]]\nkind = 'crash'\nnodes = [6]",
            &["line 6", "use 0 to 5"],
        ),
        ("[[fault]]\nkind = 'crash'\nnodes = [0]\nfrom_slot = 9\nuntil_slot = 3", &["line 5", "use 9 to 30"]),
        ("\n[[fault]]\nkind = 'slow'\nnodes = [0]", &["line 2", "factor", "a slow fault needs it"]),
        ("[[misbehave]]\nvalidators = [1]\nkind = 'lie'", &["line 3", "`no-show`", "`equivocate-votes`"]),
        ("slots = 5\nparas = 'two'", &["line 2", "two"]),
    ];
    for (file, expected) in mistakes {
        let message = Scenario::parse(file.as_bytes()).unwrap_err().to_string();
        assert!(expected.iter().all(|part| message.contains(part)), "{file:?} gave {message:?}");
    }
}

#[test]
fn a_random_scenario_survives_being_written_as_a_file() {
    for scenario in (0..200).map(Scenario::random) {
        assert_eq!(Scenario::parse(scenario.to_toml().as_bytes()), Ok(scenario));
    }
}
