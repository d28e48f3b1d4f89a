use serde_json::{Value, json};
use std::{
    collections::BTreeMap,
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Output, Stdio},
    sync::atomic::{AtomicU16, Ordering},
    thread::sleep,
    time::Duration,
};
use tempfile::TempDir;

pub(crate) const BATON: &str = env!("CARGO_BIN_EXE_baton-under-test");
/// Far more than anything here takes. It only keeps a broken run from lasting for ever.
const PATIENCE_POLLS: u32 = 3000;
const POLL: Duration = Duration::from_millis(50);
const PORTS_PER_SITE: u16 = 20;
const PORT_RANGES: u16 = 45;

pub(crate) fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    for _ in 0..PATIENCE_POLLS {
        match probe() {
            Some(found) => return found,
            None => sleep(POLL),
        }
    }
    panic!("gave up waiting until {what}")
}

/// The status code and body of one request to a port on loopback.
pub(crate) fn http(port: u16, request: &str, content_type: &str, body: &str) -> Option<(u16, String)> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
    stream.set_read_timeout(Some(Duration::from_secs(30))).ok()?;
    let headers =
        format!("Host: 127.0.0.1:{port}\r\nContent-Type: {content_type}\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{request} HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes()).ok()?;
    let mut response = String::new();
    stream.read_to_string(&mut response).ok()?;
    Some((response.split(' ').nth(1)?.parse().ok()?, response.split_once("\r\n\r\n")?.1.into()))
}

/// Standard output, of a command that must succeed.
pub(crate) fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", everything(&output));
    String::from_utf8(output.stdout).unwrap()
}

pub(crate) fn everything(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// The contents of every file under a folder.
pub(crate) fn files_under(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() { files_under(&path) } else { [(path.clone(), fs::read(path).unwrap())].into() }
        })
        .collect()
}

/// One text as other editors and systems save it.
pub(crate) fn encodings(text: &str) -> [Vec<u8>; 4] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        format!("  {}  \n", text.replace('\n', " \t\n ")).into(),
    ]
}

/// A child that is killed when a test ends, however it ends.
pub(crate) struct Owned(pub(crate) Child);

impl Owned {
    pub(crate) fn terminate(mut self) -> ExitStatus {
        succeed(Command::new("sh").args(["-c", &format!("kill -s TERM {}", self.0.id())]));
        self.wait()
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        wait_for("the process ends", || self.0.try_wait().unwrap())
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A working folder and a range of ports. Node `i` has the config `i.toml`, the base path `i` and the log `i.log`.
pub(crate) struct Site {
    dir: TempDir,
    base_port: u16,
    /// The binary that commands and nodes run from now on.
    pub(crate) binary: PathBuf,
    /// Keeps other tests, and other runs of them, out of the range.
    _claim: TcpListener,
}

impl Site {
    pub(crate) fn new() -> Self {
        static NEXT: AtomicU16 = AtomicU16::new(0);
        let free = |port| {
            TcpListener::bind(("127.0.0.1", port)).is_ok() && UdpSocket::bind(("127.0.0.1", port)).is_ok()
        };
        let (base_port, claim) = wait_for("a range of ports is free", || {
            let base = 25_000 + NEXT.fetch_add(1, Ordering::Relaxed) % PORT_RANGES * PORTS_PER_SITE;
            let claim = TcpListener::bind(("127.0.0.1", base + PORTS_PER_SITE - 1)).ok()?;
            (base..base + PORTS_PER_SITE - 1).all(free).then_some((base, claim))
        });
        Self { dir: TempDir::new().unwrap(), base_port, binary: BATON.into(), _claim: claim }
    }

    /// A development chain with a config for each validator.
    pub(crate) fn development(validators: u16, paras: u16) -> Self {
        let site = Self::new();
        site.ok(&format!("spec new --validators {validators} --paras {paras} --slot-ms 500 --out spec.json"));
        (0..validators).for_each(|node| site.configure(node, &format!("dev-validator = {node}")));
        site
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// For QUIC; those for metrics and RPC follow.
    pub(crate) fn port(&self, node: u16) -> u16 {
        self.base_port + 3 * node
    }

    pub(crate) fn configure(&self, node: u16, more: &str) {
        let (port, first, second) = (self.port(node), self.port(0), self.port(1));
        let (metrics, rpc) = (port + 1, port + 2);
        let config = format!(
            "chain = 'spec.json'\nbase-path = '{node}'\nlisten-ip = '127.0.0.1'\nport = {port}\nprometheus-port = {metrics}\n\
             rpc-port = {rpc}\nbootnodes = ['127.0.0.1:{first}', '127.0.0.1:{second}']\nlog-format = 'json'\n{more}\n"
        );
        self.write(&format!("{node}.toml"), config);
    }

    pub(crate) fn baton(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.current_dir(self.dir.path()).args(arguments.split_whitespace()).stdin(Stdio::null());
        command
    }

    pub(crate) fn ok(&self, arguments: &str) -> Value {
        serde_json::from_str(&succeed(self.baton(arguments).arg("--json"))).unwrap()
    }

    pub(crate) fn assert_fails(&self, arguments: &str, code: i32, words: &[&str]) {
        let output = self.baton(arguments).output().unwrap();
        let said = everything(&output);
        assert!(
            output.status.code() == Some(code) && words.iter().all(|it| said.contains(it)),
            "{arguments}: {}: {said}",
            output.status
        );
    }

    pub(crate) fn node(&self, node: u16) -> Command {
        let log = fs::File::options().create(true).append(true).open(self.path(&format!("{node}.log")));
        let mut command = self.baton(&format!("run --config {node}.toml"));
        command.stderr(log.unwrap());
        command
    }

    pub(crate) fn start(&self, node: u16) -> Owned {
        Owned(self.node(node).spawn().unwrap())
    }

    /// The whole lines of a node's JSON log whose message has these words.
    pub(crate) fn logged(&self, node: u16, words: &str) -> Vec<Value> {
        let lines = self.read(&format!("{node}.log"));
        let entries = lines.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        entries.filter(|entry| entry["message"].as_str().is_some_and(|it| it.contains(words))).collect()
    }

    pub(crate) fn get(&self, node: u16, path: &str) -> Option<(u16, String)> {
        http(self.port(node) + 1, &format!("GET {path}"), "text/plain", "")
    }

    /// The whole response to a call.
    pub(crate) fn rpc(&self, node: u16, method: &str, params: Value) -> Option<Value> {
        let call = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }).to_string();
        serde_json::from_str(&http(self.port(node) + 2, "POST /", "application/json", &call)?.1).ok()
    }

    /// The sum of the series whose line starts with `series`.
    pub(crate) fn metric(&self, node: u16, series: &str) -> Option<f64> {
        let (_, metrics) = self.get(node, "/metrics")?;
        let lines = metrics.lines().filter(|line| line.starts_with(series));
        lines.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).reduce(|sum, value| sum + value)
    }

    pub(crate) fn finalized(&self, node: u16) -> Option<u64> {
        self.metric(node, "substrate_block_height{status=\"finalized\"}").map(|height| height as u64)
    }

    pub(crate) fn wait_until_finalized(&self, node: u16, number: u64) -> u64 {
        wait_for(&format!("node {node} finalizes #{number}"), || {
            self.finalized(node).filter(|at| *at >= number)
        })
    }

    /// Waits for a status, as `baton status --json` prints it, that `wanted` accepts.
    pub(crate) fn status_when(&self, node: u16, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || {
            sleep(4 * POLL);
            let output = self.baton(&format!("status --json --config {node}.toml")).output().unwrap();
            let status: Value = serde_json::from_slice(&output.stdout).unwrap();
            assert_eq!(output.status.success(), status["problems"] == json!([]), "{status}");
            (status["error"].is_null() && wanted(&status)).then_some(status)
        })
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        for node in (0..6).filter(|_| std::thread::panicking()) {
            let log = fs::read_to_string(self.path(&format!("{node}.log"))).unwrap_or_default();
            log.lines().rev().take(8).for_each(|line| eprintln!("node {node}, newest first: {line}"));
        }
    }
}
