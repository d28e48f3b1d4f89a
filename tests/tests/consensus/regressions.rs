//! Random runs that once broke an invariant. Each file's name ends with its seed.

use baton::sim::{self, Scenario};

#[test]
fn runs_that_once_failed_hold() {
    let files: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../simulator/regressions"))
        .unwrap()
        .collect();
    assert!(!files.is_empty());
    for path in files.into_iter().map(|entry| entry.unwrap().path()) {
        let seed = path.file_stem().unwrap().to_str().unwrap().rsplit('-').next().unwrap().parse().unwrap();
        let scenario = Scenario::parse(&std::fs::read(&path).unwrap()).unwrap();
        assert_eq!(sim::simulation(scenario).unwrap().run(seed).violations, [], "{}", path.display());
    }
}
