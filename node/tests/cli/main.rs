//! The commands that run no network, as a user calls them.

mod mistakes;
mod tools;
mod vectors;

use serde_json::Value;
use std::process::Command;

/// Runs `baton --json`, and returns its exit code and its one JSON value.
fn baton(arguments: &[&str]) -> (i32, Value) {
    let output = Command::new(env!("CARGO_BIN_EXE_baton")).args(arguments).arg("--json").output().unwrap();
    let json = serde_json::from_slice(&output.stdout);
    (output.status.code().unwrap(), json.unwrap_or_else(|_| String::from_utf8_lossy(&output.stderr).into()))
}

/// The result of a command that must succeed.
fn ok(arguments: &[&str]) -> Value {
    let (code, json) = baton(arguments);
    assert_eq!(code, 0, "{json}");
    json
}

#[track_caller]
fn assert_fails(arguments: &[&str], code: i32, reason: &str) {
    let (actual, json) = baton(arguments);
    assert!(actual == code && json.to_string().contains(reason), "exit {actual} with {json}");
}

/// A folder for a test's files.
struct Scratch(tempfile::TempDir);

impl Scratch {
    fn new() -> Self {
        Self(tempfile::TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }
}
