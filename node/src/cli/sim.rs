//! `baton sim`.

use super::{
    Failure, Outcome, Report, RuntimeArgs,
    input::{read_file, write_file},
};
use crate::sim::{self, Scenario};
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use serde_json::{Value, json};
use std::{collections::BTreeMap, ops::Range, path::PathBuf};

const MAX_SEEDS: u64 = 1_000_000;
/// When standard error is no terminal, progress is a line after every so many runs.
const RUNS_PER_PROGRESS_LINE: u64 = 100;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A TOML scenario
    #[arg(required_unless_present = "random", conflicts_with = "random")]
    scenario: Option<PathBuf>,
    /// Draw the network and its faults from each seed
    #[arg(long)]
    random: bool,
    /// Draw an adversary too: up to f validators and some peers without keys, under one mind
    #[arg(long, requires = "random", conflicts_with = "scenario")]
    adversary: bool,
    /// Write the shortest scenario found that breaks the same invariant as the first run with a violation
    #[arg(long, value_name = "FILE", conflicts_with = "print_scenario")]
    shrink: Option<PathBuf>,
    #[arg(long, default_value_t = 0, conflicts_with = "seeds")]
    seed: u64,
    /// Run many seeds on all cores; B is excluded
    #[arg(long, value_name = "A..B", value_parser = parse_seeds)]
    seeds: Option<Range<u64>>,
    /// Write a page about the first run with a violation, or else about the first run
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Print the scenario of --seed as a file, instead of running it
    #[arg(long, conflicts_with = "seeds")]
    print_scenario: bool,
    #[command(flatten)]
    runtime: RuntimeArgs,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let range =
        text.split_once("..").and_then(|(from, to)| Some(from.trim().parse().ok()?..to.trim().parse().ok()?));
    let usable = |range: &Range<u64>| !range.is_empty() && range.end - range.start <= MAX_SEEDS;
    range
        .filter(usable)
        .ok_or_else(|| format!("write A..B with A below B and at most {MAX_SEEDS} seeds, such as 0..100"))
}

/// What is kept of the runs so far.
#[derive(Default)]
struct Results {
    /// The JSON and the text of each run, by seed.
    runs: BTreeMap<u64, (Value, String)>,
    failed: usize,
    /// The run to write a page about.
    featured: Option<sim::Outcome>,
}

impl Args {
    pub(super) fn execute(self) -> Outcome {
        let read = |path: &PathBuf| {
            Scenario::parse(&read_file(path)?).map_err(|error| Failure::with(path.display(), error))
        };
        let written = self.scenario.as_ref().map(read).transpose()?;
        let code = self.runtime.read(None)?;
        let draw = if self.adversary { Scenario::random_with_adversary } else { Scenario::random };
        let random = |seed| if code.is_some() { sim::for_wasm(draw(seed)) } else { draw(seed) };
        let simulation = |scenario| match &code {
            Some(code) => sim::simulation_on(scenario, code),
            None => sim::simulation(scenario),
        };
        let scenario = |seed| written.clone().unwrap_or_else(|| random(seed));
        if self.print_scenario {
            return Ok(Report::with_text(json!(scenario(self.seed)), scenario(self.seed).to_toml()));
        }
        let seeds = self.seeds.clone().map_or(self.seed..=self.seed, |seeds| seeds.start..=seeds.end - 1);
        let count = seeds.end() - seeds.start() + 1;
        let style = ProgressStyle::with_template("{bar:40} {pos}/{len} seeds, {msg} failed, {eta} left")
            .map_err(Failure::invalid)?;
        let progress = if count > 1 {
            ProgressBar::new(count).with_style(style).with_message("0")
        } else {
            ProgressBar::hidden()
        };
        let (seeds, results) = (Mutex::new(seeds), Mutex::new(Results::default()));
        let work = || {
            for seed in std::iter::from_fn(|| seeds.lock().next()) {
                let outcome = simulation(scenario(seed)).map_err(Failure::unusable)?.run(seed);
                self.record(outcome, &mut results.lock(), &progress);
            }
            Ok(())
        };
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(count as usize);
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            workers.into_iter().try_for_each(|worker| {
                worker.join().unwrap_or_else(|_| Err(Failure::invalid("the simulator panicked")))
            })
        })?;
        progress.finish_and_clear();

        let Results { runs, failed, featured } = results.into_inner();
        if let Some((path, outcome)) = self.report.as_ref().zip(featured.as_ref()) {
            write_file(path, outcome.report())?;
        }
        if let Some((path, sim::Outcome { seed, violations, .. })) = self.shrink.as_ref().zip(featured)
            && let Some(first) = violations.first()
        {
            eprintln!("shrinking the scenario of seed {seed}");
            let breaks_it = |it: sim::Simulation| {
                it.run(seed).violations.iter().any(|it| it.invariant == first.invariant)
            };
            let shrunk = scenario(seed).shrunk(|simpler| simulation(simpler.clone()).is_ok_and(breaks_it));
            write_file(path, format!("# With --seed {seed}: {:?}\n{}", first.invariant, shrunk.to_toml()))?;
        }
        let (runs, lines): (Vec<_>, String) = runs.into_values().unzip();
        let text = if count == 1 { lines } else { format!("{count} runs, {failed} with violations\n") };
        Ok(Report { json: json!({ "runs": runs }), text: Some(text), holds: failed == 0 })
    }

    fn record(&self, outcome: sim::Outcome, results: &mut Results, progress: &ProgressBar) {
        let sim::Outcome { seed, digest, finalized, slots, .. } = outcome;
        if !outcome.violations.is_empty() {
            results.failed += 1;
            let random = if self.adversary { "--random --adversary" } else { "--random" };
            let source =
                self.scenario.as_ref().map_or(random.into(), |path| shell_word(&path.to_string_lossy()));
            let source = source + &self.runtime.flag();
            progress.suspend(|| {
                outcome.violations.iter().for_each(|violation| eprintln!("seed {seed}: {violation}"));
                eprintln!("replay it with: baton sim {source} --seed {seed} --report out.html");
                if self.shrink.is_none() {
                    eprintln!("add --shrink out.toml for a short scenario that fails alike");
                }
            });
        }
        let line = format!(
            "seed {seed}: #{finalized} finalized in {slots} slots, {} violations, digest {digest}\n",
            outcome.violations.len()
        );
        results.runs.insert(seed, (json!(outcome), line));
        progress.set_message(results.failed.to_string());
        progress.inc(1);
        if progress.is_hidden() && progress.position().is_multiple_of(RUNS_PER_PROGRESS_LINE) {
            eprintln!("{} seeds run, {} failed", progress.position(), results.failed);
        }
        let rank = |outcome: &sim::Outcome| (outcome.violations.is_empty(), outcome.seed);
        if results.featured.as_ref().is_none_or(|featured| rank(&outcome) < rank(featured)) {
            results.featured = Some(outcome);
        }
    }
}

/// Quotes a word for a shell, if it needs that.
pub(crate) fn shell_word(word: &str) -> String {
    let plain =
        word.chars().all(|character| character.is_ascii_alphanumeric() || "-_./=:,@".contains(character));
    if plain && !word.is_empty() { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
