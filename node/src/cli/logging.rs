//! Logs go to standard error.

use super::Failure;
use std::{fmt, io::IsTerminal};
use tracing_subscriber::{
    filter::Targets,
    fmt::{format::Writer, time::FormatTime},
    prelude::*,
};

/// In a simulation, tokio's clock is the virtual one.
struct VirtualSeconds(tokio::time::Instant);

impl FormatTime for VirtualSeconds {
    fn format_time(&self, writer: &mut Writer<'_>) -> fmt::Result {
        write!(writer, "{:9.3}", self.0.elapsed().as_secs_f64())
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Format {
    Text,
    /// One object on each line
    Json,
}

pub(super) fn start(filter: &str, format: Format, simulated: bool) -> Result<(), Failure> {
    let unusable = |error| {
        Failure::with(
            "--log",
            format_args!("{error}; write a level such as debug, or a list such as warn,baton_sync=debug"),
        )
    };
    let mut targets: Targets = filter.parse().map_err(unusable)?;
    // Naming only some targets leaves the others at their usual level.
    if targets.default_level().is_none() {
        targets = targets.with_default(tracing::Level::INFO);
    }
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal());
    let lines = lines.with_target(false).log_internal_errors(false);
    let virtual_time = VirtualSeconds(tokio::time::Instant::now());
    let lines = match (format, simulated) {
        (Format::Text, false) => lines.boxed(),
        (Format::Text, true) => lines.with_timer(virtual_time).boxed(),
        (Format::Json, false) => lines.json().flatten_event(true).with_target(true).boxed(),
        (Format::Json, true) => lines.json().flatten_event(true).with_timer(virtual_time).boxed(),
    };
    // An embedder's own subscriber stays in place.
    let _ = tracing_subscriber::registry().with(lines).with(targets).try_init();
    Ok(())
}
