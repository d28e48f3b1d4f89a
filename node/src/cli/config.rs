//! Settings from the environment and from a TOML file, beneath those on the command line.
//!
//! The flags of `baton run` are the only list of settings. `--rpc-port` is also the variable `BATON_RPC_PORT` and
//! the key `rpc-port`, so a new flag needs no code here. Other commands that take `--config` read the settings that
//! they share with `run`.

use super::{Failure, input::read_file, suggestion};
use baton_primitives::text;
use clap::{Arg, ArgAction, ArgMatches, Command, parser::ValueSource};
use std::{
    any::TypeId,
    ffi::OsString,
    path::{Path, PathBuf},
};
use toml::de::{DeTable, DeValue};

const CONFIG: &str = "config";

#[derive(clap::Args)]
pub(super) struct ConfigFile {
    /// A TOML file with the flags of `baton run` as its keys; the environment and flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// Gives each setting its environment variable.
pub(super) fn with_environment(command: Command) -> Command {
    let run = command.find_subcommand("run").into_iter().flat_map(Command::get_arguments);
    let settings: Vec<_> =
        run.filter(|arg| !arg.is_hide_set()).filter_map(Arg::get_long).map(String::from).collect();
    add_variables(command, &settings)
}

fn add_variables(command: Command, settings: &[String]) -> Command {
    let takes_config = command.get_arguments().any(|arg| arg.get_id() == CONFIG);
    let add = |arg: Arg| match arg.get_long().filter(|long| settings.iter().any(|it| it == long)) {
        Some(long) if takes_config && arg.get_env().is_none() => {
            // clap wants names that live for ever, and this runs once or twice in a process.
            let name: &str = format!("BATON_{}", long.to_uppercase().replace('-', "_")).leak();
            arg.env(name)
        }
        _ => arg,
    };
    command.mut_args(add).mut_subcommands(|subcommand| add_variables(subcommand, settings))
}

/// The arguments, followed by flags for those settings of the config file that nothing overrides.
pub(super) fn complete(root: &Command, mut arguments: Vec<OsString>) -> Result<Vec<OsString>, Failure> {
    // Mistakes on the command line are left to the second, strict reading.
    let Ok(matches) = root.clone().ignore_errors(true).try_get_matches_from(&arguments) else {
        return Ok(arguments);
    };
    let mut root = root.clone();
    root.build();
    let (command, given) = innermost(&root, &matches);
    let (Ok(Some(path)), Some(run)) = (given.try_get_one::<PathBuf>(CONFIG), root.find_subcommand("run"))
    else {
        return Ok(arguments);
    };
    let is_open = |arg: &Arg| {
        given.value_source(arg.get_id().as_str()).is_none_or(|source| source == ValueSource::DefaultValue)
    };
    for (key, flag) in read(path, run)? {
        if command.get_arguments().any(|arg| arg.get_long() == Some(&key) && is_open(arg)) {
            arguments.push(flag);
        }
    }
    Ok(arguments)
}

fn innermost<'a>(command: &'a Command, matches: &'a ArgMatches) -> (&'a Command, &'a ArgMatches) {
    let below =
        matches.subcommand().and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches)));
    below.map_or((command, matches), |(command, matches)| innermost(command, matches))
}

/// Each flag that the file stands for, with its name.
fn read(path: &Path, run: &Command) -> Result<Vec<(String, OsString)>, Failure> {
    let bytes = read_file(path)?;
    let text = text::decode_file(&bytes).map_err(|error| Failure::with(path.display(), error))?;
    // Text that is copied from a web page has no-break spaces, which TOML allows only in quotes.
    let text = if DeTable::parse(&text).is_ok() { text } else { text.replace('\u{a0}', " ").into() };
    let mistake = |offset: usize, reason: &str| {
        let line = 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        Failure::with(format_args!("{}, line {line}", path.display()), reason)
    };
    let table = DeTable::parse(&text)
        .map_err(|error| mistake(error.span().unwrap_or(0..0).start, error.message()))?;
    let is_setting =
        |arg: &&Arg| !arg.is_hide_set() && ![CONFIG, "help", "json"].contains(&arg.get_id().as_str());
    let settings: Vec<_> =
        run.get_arguments().filter(is_setting).filter_map(|arg| Some((arg.get_long()?, arg))).collect();
    let (mut flags, mut seen) = (Vec::new(), Vec::new());
    for (key, value) in table.get_ref() {
        let (name, at) = (key.get_ref().trim().replace('_', "-"), key.span().start);
        let Some((_, arg)) = settings.iter().find(|(long, _)| *long == name) else {
            let advice = match suggestion::closest(&name, settings.iter().map(|(long, _)| *long)) {
                Some(likely) => format!("did you mean `{likely}`?"),
                None => "the keys are the flags in `baton run --help`, outside any [section]".into(),
            };
            return Err(mistake(at, &format!("unknown key `{}`; {advice}", key.get_ref().escape_debug())));
        };
        if seen.contains(&name) {
            return Err(mistake(at, &format!("`{name}` is set twice")));
        }
        let own = flags_for(arg, &name, value.get_ref(), path.parent().unwrap_or(Path::new("")));
        let own = own.map_err(|reason| mistake(at, &format!("`{name}`: {reason}")))?;
        flags.extend(own.into_iter().map(|flag| (name.clone(), flag)));
        seen.push(name);
    }
    Ok(flags)
}

fn flags_for(arg: &Arg, name: &str, value: &DeValue<'_>, folder: &Path) -> Result<Vec<OsString>, String> {
    let values = match (arg.get_action(), value) {
        (ArgAction::SetTrue, DeValue::Boolean(on)) => {
            return Ok(on.then(|| format!("--{name}").into()).into_iter().collect());
        }
        (ArgAction::SetTrue, _) => return Err("write true or false, without quotes".into()),
        (ArgAction::Append, DeValue::Array(items)) => items.iter().map(|item| item.get_ref()).collect(),
        (_, single) => vec![single],
    };
    let flag = |value| {
        let (text, mut flag) = (checked(arg, plain_text(value)?)?, OsString::from(format!("--{name}=")));
        // A path means the same wherever the command is run.
        let is_path = arg.get_value_parser().type_id() == TypeId::of::<PathBuf>();
        flag.push(if is_path { folder.join(text).into_os_string() } else { text.into() });
        Ok(flag)
    };
    values.into_iter().map(flag).collect()
}

fn plain_text(value: &DeValue<'_>) -> Result<String, String> {
    match value {
        DeValue::String(text) => Ok(text.trim().into()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map(|it| it.to_string())
            .map_err(|it| it.to_string()),
        other => Err(format!("write a whole number or a text in quotes, not this {}", other.type_str())),
    }
}

/// Lets the flag's own parser judge a value, while its line is still known.
fn checked(arg: &Arg, value: String) -> Result<String, String> {
    let alone = Arg::new("VALUE")
        .long("value")
        .value_parser(arg.get_value_parser().clone())
        .value_delimiter(arg.get_value_delimiter())
        .ignore_case(arg.is_ignore_case_set());
    let command = Command::new("baton").no_binary_name(true).disable_help_flag(true).arg(alone);
    let Err(error) = command.try_get_matches_from([format!("--value={value}")]) else { return Ok(value) };
    let complaint = error.to_string().replace("error: ", "").replace(" for '--value <VALUE>'", "");
    let complaint = complaint.split_whitespace().collect::<Vec<_>>().join(" ");
    let help = arg.get_help().map(ToString::to_string);
    let example = arg
        .get_default_values()
        .first()
        .map(|default| format!("The default is {}", default.to_string_lossy()));
    Err([Some(complaint), help, example].into_iter().flatten().collect::<Vec<_>>().join(". "))
}
