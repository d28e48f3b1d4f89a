//! The child processes of a development network.
//!
//! Each child stops when its standard input ends, and only this process holds the other end. So none outlives
//! it, however it dies.

use super::plan::{Plan, PlannedNode};
use crate::{
    cli::{Failure, shell_word},
    rpc::{Client, NodeSummary},
};
use futures::future::join_all;
use serde_json::json;
use std::{
    fs::{self, File},
    io,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

const RPC_TIMEOUT: Duration = Duration::from_secs(2);
const STOP_DEADLINE: Duration = Duration::from_secs(6);

struct Process {
    name: String,
    log: PathBuf,
    child: Child,
    client: Client,
    /// Whether it answered the last poll; `None` if it never has.
    answers: Option<bool>,
    ended: bool,
}

pub(super) struct Processes {
    all: Vec<Process>,
    validators: usize,
}

fn spawn(node: &PlannedNode, program: &Path) -> io::Result<Process> {
    fs::create_dir_all(&node.dir)?;
    let log = node.dir.join("node.log");
    let words = [program.as_os_str()].into_iter().chain(node.arguments.iter().map(AsRef::as_ref));
    let command_line: Vec<_> = words.map(|word| shell_word(&word.to_string_lossy())).collect();
    fs::write(node.dir.join("run.sh"), format!("exec {}\n", command_line.join(" ")))?;
    let mut command = Command::new(program);
    command.args(&node.arguments).arg("--stop-with-stdin").stdin(Stdio::piped()).stdout(Stdio::null());
    // In a group of their own, the nodes do not get the terminal's Ctrl-C before the summary is read from them.
    let child =
        command.stderr(File::options().create(true).append(true).open(&log)?).process_group(0).spawn()?;
    fs::write(node.dir.join("pid"), format!("{}\n", child.id()))?;
    let client = Client::new(node.rpc_address(), RPC_TIMEOUT);
    Ok(Process { name: node.name.clone(), log, child, client, answers: None, ended: false })
}

impl Process {
    fn last_words(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        log.lines().last().unwrap_or("it logged nothing").trim_start_matches("error: ").into()
    }
}

impl Processes {
    pub(super) fn start(plan: &Plan) -> Result<Self, Failure> {
        // Otherwise a node of some other network could answer in place of ours.
        for node in &plan.nodes {
            crate::http::bind(node.rpc_address())
                .map_err(|error| Failure::unusable(format_args!("{error}; choose another --base-port")))?;
        }
        let program = std::env::current_exe().map_err(Failure::invalid)?;
        let all = plan
            .nodes
            .iter()
            .map(|node| spawn(node, &program).map_err(|error| Failure::with(node.dir.display(), error)));
        Ok(Self { all: all.collect::<Result<_, _>>()?, validators: plan.validators })
    }

    /// Whether a node runs, as our child or as someone else's in its place.
    pub(super) fn is_alive(&self, node: usize) -> bool {
        !self.all[node].ended || self.all[node].answers == Some(true)
    }

    /// Asks every node how it stands. A node that ends is not restarted, so that its absence can be watched; but
    /// it is an error if one fails to start, or if no validator is left.
    pub(super) async fn poll(&mut self) -> Result<Vec<Option<NodeSummary>>, Failure> {
        let ask =
            self.all.iter().map(async |process| process.client.call("baton_summary", json!([])).await.ok());
        let answers = join_all(ask).await;
        for (process, answer) in self.all.iter_mut().zip(&answers) {
            process.answers = if answer.is_some() { Some(true) } else { process.answers.and(Some(false)) };
            let Some(status) = process.child.try_wait().ok().flatten().filter(|_| !process.ended) else {
                continue;
            };
            process.ended = true;
            if process.answers.is_none() && status.code().is_some() {
                return Err(Failure::with(
                    format_args!("{} cannot start", process.name),
                    process.last_words(),
                ));
            }
            let script = process.log.with_file_name("run.sh");
            tracing::warn!(
                "{} ended ({status}). Start it again with: sh {}",
                process.name,
                shell_word(&script.to_string_lossy())
            );
        }
        if !(0..self.validators).any(|node| self.is_alive(node)) {
            return Err(Failure::invalid(format_args!(
                "every validator has ended; the first said: {}",
                self.all[0].last_words()
            )));
        }
        Ok(answers)
    }

    pub(super) async fn stop(mut self) {
        self.all.iter_mut().for_each(|process| drop(process.child.stdin.take()));
        let all_ended = async {
            while self.all.iter_mut().any(|process| matches!(process.child.try_wait(), Ok(None))) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        let _ = tokio::time::timeout(STOP_DEADLINE, all_ended).await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
