use serde_json::{Value, json};
use std::{
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    sync::{Mutex, MutexGuard},
    thread::sleep,
    time::Duration,
};
use tempfile::TempDir;

/// Far more than anything here takes. It only keeps a broken run from lasting for ever.
const PATIENCE_POLLS: u32 = 1500;
const POLL: Duration = Duration::from_millis(100);

pub(crate) fn baton() -> Command {
    Command::new(env!("CARGO_BIN_EXE_baton-under-test"))
}

pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    (0..PATIENCE_POLLS)
        .find_map(|_| {
            probe().or_else(|| {
                sleep(POLL);
                None
            })
        })
        .unwrap_or_else(|| panic!("gave up waiting until {what}"))
}

/// Sends one HTTP request to a port on loopback, and returns the body of the response.
pub(crate) fn http(port: u16, method: &str, path: &str, body: &str) -> Option<String> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
    stream.set_read_timeout(Some(Duration::from_secs(30))).ok()?;
    let headers = format!(
        "Host: 127.0.0.1:{port}\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: {}",
        body.len()
    );
    write!(stream, "{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n{body}").ok()?;
    let mut response = String::new();
    stream.read_to_string(&mut response).ok()?;
    Some(response.split_once("\r\n\r\n")?.1.to_owned())
}

/// A child that is killed when a test ends, however it ends.
pub(crate) struct Owned(pub(crate) Child);

impl Drop for Owned {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A base path and a range of ports. Only one exists at a time, so that networks do not starve each other.
pub(crate) struct Site {
    dir: TempDir,
    pub(crate) base_port: u16,
    _turn: MutexGuard<'static, ()>,
}

impl Site {
    pub(crate) fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let free = |port| {
            TcpListener::bind(("127.0.0.1", port)).is_ok() && UdpSocket::bind(("127.0.0.1", port)).is_ok()
        };
        // Below the ports that the system hands out, and starting elsewhere in each process.
        let ranges = (0..50).map(|step| 10_000 + (std::process::id() as u16 % 50 + step) % 50 * 200);
        let base_port =
            ranges.into_iter().find(|base| (*base..base + 200).all(free)).expect("no range of ports is free");
        Self { dir: TempDir::new().unwrap(), base_port, _turn: turn }
    }

    pub(crate) fn path(&self) -> &Path {
        self.dir.path()
    }

    pub(crate) fn node_dir(&self, validator: u16) -> PathBuf {
        self.path().join(format!("validator-{validator}"))
    }

    /// `baton dev` with 500 ms slots and the flags in `flags`.
    pub(crate) fn dev(&self, flags: &str) -> Command {
        let mut command = baton();
        command.args([
            "dev",
            "--json",
            "--slot-ms",
            "500",
            "--base-port",
            &self.base_port.to_string(),
            "--base-path",
        ]);
        command.arg(self.path()).args(flags.split_whitespace()).stdout(Stdio::piped()).stderr(Stdio::null());
        command
    }

    pub(crate) fn start(&self, flags: &str) -> Owned {
        Owned(self.dev(flags).spawn().unwrap())
    }

    pub(crate) fn rpc_port(&self, node: u16) -> u16 {
        self.base_port + 10 * node + 2
    }

    /// The result of a call; `None` if the node is down or refuses.
    pub(crate) fn rpc(&self, node: u16, method: &str, params: Value) -> Option<Value> {
        let call = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let response: Value =
            serde_json::from_str(&http(self.rpc_port(node), "POST", "/", &call.to_string())?).ok()?;
        response.get("result").cloned()
    }

    /// A node's best and finalized heights.
    pub(crate) fn heights(&self, node: u16) -> Option<(u64, u64)> {
        let summary = self.rpc(node, "baton_summary", json!([]))?;
        summary["best"].as_u64().zip(summary["finalized"].as_u64())
    }

    pub(crate) fn wait_until_finalized(&self, node: u16, number: u64) -> u64 {
        wait_for(&format!("node {node} finalizes #{number}"), || {
            self.heights(node).map(|it| it.1).filter(|at| *at >= number)
        })
    }

    pub(crate) fn metrics(&self, node: u16) -> Option<String> {
        http(self.base_port + 10 * node + 1, "GET", "/metrics", "")
    }

    /// The sum of the series whose line starts with `series`.
    pub(crate) fn metric(&self, node: u16, series: &str) -> f64 {
        let metrics = self.metrics(node).unwrap_or_default();
        metrics
            .lines()
            .filter(|line| line.starts_with(series))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .sum()
    }

    /// Kills a validator that `dev` started.
    pub(crate) fn kill(&self, validator: u16) {
        signal(
            fs::read_to_string(self.node_dir(validator).join("pid")).unwrap().trim().parse().unwrap(),
            "KILL",
        );
        wait_for("the killed node is gone", || self.heights(validator).is_none().then_some(()));
    }

    /// Runs a validator with the command that `dev` gave it.
    pub(crate) fn restart(&self, validator: u16) -> Owned {
        let dir = self.node_dir(validator);
        let log = fs::File::options().append(true).open(dir.join("node.log")).unwrap();
        Owned(Command::new("sh").arg(dir.join("run.sh")).stderr(log).spawn().unwrap())
    }
}

pub(crate) fn signal(process: u32, name: &str) {
    assert!(
        Command::new("sh").args(["-c", &format!("kill -s {name} {process}")]).status().unwrap().success()
    );
}

/// Waits for `dev` to end by itself, and returns its summary.
pub(crate) fn summary(mut dev: Owned, mut meanwhile: impl FnMut()) -> Value {
    let status = wait_for("dev ends", || {
        meanwhile();
        dev.0.try_wait().unwrap()
    });
    let summary = serde_json::from_reader(dev.0.stdout.take().unwrap()).unwrap();
    assert!(status.success(), "{summary}");
    summary
}

pub(crate) fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}
