//! The command line.
//!
//! A command exits 0 when the thing holds, 1 when it is invalid or the node fails, and 2 on unusable input.

mod audit;
mod config;
mod consensus;
mod database;
mod erasure;
mod fisherman;
mod input;
mod inspect;
mod key;
mod live;
mod logging;
mod manual;
mod place;
mod pvf;
mod record;
mod rpc;
mod run;
mod runtime;
mod sim;
mod spec;
mod status;
mod stopping;
mod suggestion;
mod tx;

pub(crate) use consensus::ConsensusArgs;
pub(crate) use input::{MisbehaviourList, parse_size};
pub(crate) use run::stop_signal;
pub(crate) use runtime::RuntimeArgs;
pub(crate) use sim::shell_word;

use crate::{Parachain, dev, node::WORKER_ARGUMENT};
use baton_orchestrator::Changes;
use baton_primitives::pow;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use serde_json::{Value, json};
use std::{fmt::Display, io::Write, path::PathBuf, process::ExitCode, sync::Arc};

/// A Polkadot-style relay-chain validator.
#[derive(Parser)]
#[command(name = "baton", version)]
struct Cli {
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    json: bool,
    /// Log levels, such as `debug` or `warn,baton_sync=debug`
    #[arg(short, long, global = true, env = "BATON_LOG", value_name = "FILTER")]
    log: Option<String>,
    /// The form of the log's lines
    #[arg(
        long,
        global = true,
        env = "BATON_LOG_FORMAT",
        value_enum,
        ignore_case = true,
        default_value = "text"
    )]
    log_format: logging::Format,
    #[command(subcommand)]
    command: Command,
}

impl Cli {
    fn definition() -> clap::Command {
        config::with_environment(Self::command())
    }

    /// Exits on a mistake in the arguments, and after `--help`.
    fn read() -> Result<Self, Failure> {
        let definition = Self::definition();
        let arguments = config::complete(&definition, std::env::args_os().collect())?;
        Self::from_arg_matches(&definition.get_matches_from(arguments)).map_err(Failure::unusable)
    }
}

#[derive(Subcommand)]
enum Command {
    /// Run one node
    Run(Box<run::Args>),
    /// Ask a running node whether it is doing its job, and if not, why
    Status(status::Args),
    /// Run a network of validators and collators on this machine
    Dev(dev::Args),
    /// Replay a network with faults, in virtual time
    Sim(sim::Args),
    /// Send a transaction to a chain on the built-in runtime, and wait until it is final
    Tx(tx::Args),
    /// Find the voters to blame for conflicting finality
    Audit(audit::Args),
    /// Measure this machine
    #[command(subcommand)]
    Bench(crate::bench::Command),
    /// Write chain specs
    #[command(subcommand)]
    Spec(Box<spec::Command>),
    /// Work with keys
    #[command(subcommand)]
    Key(key::Command),
    /// Move the signing record between machines
    #[command(subcommand)]
    Record(record::Command),
    /// Examine the database
    #[command(subcommand)]
    Db(database::Command),
    /// Remove a stopped node's database; the keys and the signing record stay
    PurgeChain(database::Purge),
    /// Verify headers and justifications, or hash a genesis
    #[command(subcommand)]
    Inspect(inspect::Command),
    /// Erasure-code a file, or recover it
    #[command(subcommand)]
    Erasure(erasure::Command),
    /// Run a parachain's validation code
    #[command(subcommand)]
    Pvf(pvf::Command),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man { folder: PathBuf },
}

/// Why a command did not succeed.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The thing is invalid, or the work failed.
    Invalid(String),
    Unusable(String),
}

impl Failure {
    pub(crate) fn invalid(reason: impl Display) -> Self {
        Self::Invalid(reason.to_string())
    }

    pub(crate) fn unusable(reason: impl Display) -> Self {
        Self::Unusable(reason.to_string())
    }

    /// The file or argument called `name` cannot be used.
    pub(crate) fn with(name: impl Display, reason: impl Display) -> Self {
        Self::Unusable(format!("{name}: {reason}"))
    }
}

/// What a command prints, in both forms.
pub(crate) struct Report {
    pub(crate) json: Value,
    /// `None` prints the JSON's fields, one on each line.
    pub(crate) text: Option<String>,
    /// Whether to exit 0.
    pub(crate) holds: bool,
}

impl Report {
    pub(crate) fn fields(json: Value) -> Self {
        Self { json, text: None, holds: true }
    }

    pub(crate) fn with_text(json: Value, text: String) -> Self {
        Self { json, text: Some(text), holds: true }
    }

    fn render(self, as_json: bool) -> String {
        let line = |(key, value): (&String, &Value)| {
            format!("{key}: {}\n", value.as_str().map_or_else(|| value.to_string(), String::from))
        };
        match self.text {
            _ if as_json => format!("{}\n", self.json),
            Some(text) => text,
            None => self.json.as_object().into_iter().flatten().map(line).collect(),
        }
    }
}

pub(crate) type Outcome = Result<Report, Failure>;

/// The `baton` command line, with changes of your own.
///
/// ```no_run
/// fn main() -> std::process::ExitCode {
///     baton::Program::new().change(baton::Changes::new()).main()
/// }
/// ```
#[derive(Clone, Default)]
pub struct Program {
    pub(crate) changes: Changes,
    pub(crate) parachains: Vec<Parachain>,
    pub(crate) pow_algorithm: Option<Arc<dyn pow::Algorithm>>,
}

impl Program {
    pub fn new() -> Self {
        Self::default()
    }

    /// Applies `changes` to every node that `run` and `dev` start.
    #[must_use]
    pub fn change(mut self, changes: Changes) -> Self {
        self.changes = self.changes.and(changes);
        self
    }

    /// `dev` and `spec new` register this parachain beside the samples, and `run --collate` can collate for it.
    #[must_use]
    pub fn parachain(mut self, parachain: Parachain) -> Self {
        self.parachains.push(parachain);
        self
    }

    /// Mines and verifies proof of work with `algorithm`, in place of BLAKE2b.
    #[must_use]
    pub fn pow_algorithm(mut self, algorithm: impl pow::Algorithm) -> Self {
        self.pow_algorithm = Some(Arc::new(algorithm));
        self
    }

    /// Runs the command in the process's arguments. Call it first in `main`: the same program also serves as the
    /// node's validation worker.
    pub fn main(self) -> ExitCode {
        if std::env::args_os().nth(1).is_some_and(|argument| argument == WORKER_ARGUMENT) {
            return baton_executor::worker_main();
        }
        let cli = Cli::read();
        let json = cli.as_ref().map_or_else(|_| std::env::args_os().any(|it| it == "--json"), |cli| cli.json);
        let json_log =
            matches!(cli, Ok(Cli { log_format: logging::Format::Json, command: Command::Run(_), .. }));
        let (output, code) = match cli.and_then(|cli| self.execute(cli)) {
            Ok(report) => {
                let code = u8::from(!report.holds);
                (report.render(json), code)
            }
            Err(failure) => {
                let (Failure::Invalid(reason) | Failure::Unusable(reason)) = &failure;
                let reason = suggestion::added_to(reason);
                let _ = if json_log {
                    writeln!(std::io::stderr(), "{}", json!({ "level": "ERROR", "message": reason }))
                } else {
                    writeln!(std::io::stderr(), "error: {reason}")
                };
                let output = if json { format!("{}\n", json!({ "error": reason })) } else { String::new() };
                (output, if matches!(failure, Failure::Invalid(_)) { 1 } else { 2 })
            }
        };
        // A reader that has gone away, as `head` does, is no failure of the command.
        let _ = std::io::stdout().write_all(output.as_bytes());
        ExitCode::from(code)
    }

    fn execute(&self, cli: Cli) -> Outcome {
        let simulated = matches!(cli.command, Command::Sim(_));
        logging::start(
            cli.log.as_deref().unwrap_or(if simulated { "off" } else { "info" }),
            cli.log_format,
            simulated,
        )?;
        match cli.command {
            Command::Run(args) => args.execute(self),
            Command::Dev(args) => args.execute(self, cli.json, cli.log),
            Command::Sim(args) => args.execute(),
            Command::Tx(args) => args.execute(),
            Command::Bench(command) => command.execute(),
            Command::Audit(args) => args.execute(),
            Command::Spec(command) => command.execute(self),
            Command::Key(command) => command.execute(),
            Command::Status(args) => args.execute(),
            Command::Record(command) => command.execute(),
            Command::Db(command) => command.execute(),
            Command::PurgeChain(args) => args.execute(),
            Command::Completions { shell } => manual::completions(shell, Cli::definition()),
            Command::Man { folder } => manual::pages(&folder, Cli::definition()),
            Command::Inspect(command) => command.execute(),
            Command::Erasure(command) => command.execute(),
            Command::Pvf(command) => command.execute(),
        }
    }
}
