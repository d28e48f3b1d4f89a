//! The binary as an operator meets it: installing, configuring, watching, and bad days.
//!
//! The ignored tests take long or need other programs; `.ci/operating` and `.ci/releases` run them.

mod config;
mod crashes;
mod decoders;
#[cfg(target_os = "linux")]
mod hostile;
mod keys;
mod lifecycle;
mod monitoring;
mod package;
mod releases;
mod status;
mod support;
