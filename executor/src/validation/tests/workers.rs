//! Real worker processes. This test binary is their program: two tests take another role when given [`AS_CHILD`].

use super::*;
use crate::{
    artifacts::ArtifactStore,
    compression::MAX_EXPANDED_POV_BYTES,
    validation::{LocalFault, PoolConfig, WorkerPool, worker::system, worker_main},
};
use std::{
    env, fs,
    io::{ErrorKind, Read, Write},
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::{Path, PathBuf},
    process::{self, Command, ExitCode, Stdio},
    time::Duration,
};

const AS_CHILD: &str = "as-child";
const WORKER: &str = "a_worker_started_by_hand_says_so";

fn is_child() -> bool {
    env::args().any(|argument| argument == AS_CHILD)
}

fn child_args(test: &str) -> [String; 4] {
    ["--exact".into(), "--nocapture".into(), format!("validation::tests::workers::{test}"), AS_CHILD.into()]
}

fn child(test: &str) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(child_args(test)).stdout(Stdio::null());
    command
}

fn config(cache: &Path) -> PoolConfig {
    let mut config = PoolConfig::new(env::current_exe().unwrap(), child_args(WORKER), cache);
    config.limits.fuel = FUEL;
    config
}

fn pool(cache: &Path) -> WorkerPool {
    WorkerPool::new(config(cache)).unwrap()
}

fn only_file(directory: &Path) -> PathBuf {
    let files: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    <[_; 1]>::try_from(files).map(|[file]| file).unwrap()
}

fn status_field(pid: u32, name: &str) -> usize {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(name))
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
fn a_worker_started_by_hand_says_so() {
    if is_child() {
        process::exit(if worker_main() == ExitCode::SUCCESS { 0 } else { 2 });
    }
    let output = child(WORKER).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("started by a node"));
}

#[test]
fn a_confined_process_opens_no_file_and_no_socket() {
    if is_child() {
        system::confine().unwrap();
        let attempts = [
            fs::read("key").map(drop),
            fs::write("new", "").map(drop),
            fs::remove_file("key"),
            std::net::UdpSocket::bind("127.0.0.1:0").map(drop),
        ];
        let denied = attempts.map(|attempt| attempt.map_err(|error| error.kind()))
            == [Err(ErrorKind::PermissionDenied); 4];
        process::exit(if denied { 42 } else { 1 });
    }
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("key"), "secret").unwrap();
    let status =
        child("a_confined_process_opens_no_file_and_no_socket").current_dir(&directory).status().unwrap();
    assert_eq!(status.code(), Some(42));
}

#[test]
fn a_worker_is_filtered_holds_only_its_socket_and_ends_with_the_pool() {
    let cache = tempfile::tempdir().unwrap();
    let (mut config, key) = (config(cache.path()), cache.path().join("key"));
    // The shell leaves a descriptor open, as a careless parent would.
    let script = format!(r#"exec "$0" "$@" 7>{key:?}"#);
    config.args.splice(..0, ["-c".into(), script.into(), config.program.into()]);
    config.program = "/bin/sh".into();
    let pool = WorkerPool::new(config).unwrap();
    let pid = pool.idle_workers()[0];
    assert_eq!(status_field(pid, "Seccomp:"), 2);
    assert!(!fs::read_to_string(format!("/proc/{pid}/environ")).unwrap().contains("CARGO"));
    for descriptor in fs::read_dir(format!("/proc/{pid}/fd")).unwrap() {
        let target = fs::read_link(descriptor.unwrap().path()).unwrap().display().to_string();
        assert!(target == "/dev/null" || target.starts_with("socket:"), "{target}");
    }
    drop(pool);
    assert!(!Path::new(&format!("/proc/{pid}")).exists());
}

#[test]
fn a_busy_worker_ends_when_the_nodes_socket_closes() {
    use crate::validation::{runner::Runner, worker::protocol};
    let (mut node, workers_end) = UnixStream::pair().unwrap();
    let mut worker = child(WORKER).stdin(OwnedFd::from(workers_end)).spawn().unwrap();
    protocol::receive(&mut node, 4096).unwrap();
    let artifact = Runner::new().unwrap().compile(&endless_code()).unwrap().module().serialize().unwrap();
    let (code, limits) = (endless_code().hash(), Limits::default().with_fuel(u64::MAX));
    let request =
        protocol::Request::Validate { code, artifact: Some(artifact.into()), params: params([]), limits };
    protocol::send(&mut node, &request).unwrap();
    node.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    assert_eq!(node.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    drop(node);
    assert!(worker.wait().unwrap().success());
}

#[test]
fn workers_give_the_verdicts_of_the_in_process_validator_to_many_callers() {
    let cache = tempfile::tempdir().unwrap();
    let pool = pool(cache.path());
    let trapping = [code_with("", "unreachable"), code_with("", "(i64.load (i32.const -8))")];
    let codes =
        [measuring_code(), measuring_code(), endless_code(), recursing_code(), ValidationCode::default()];
    std::thread::scope(|scope| {
        for code in codes.iter().chain(&trapping) {
            scope.spawn(|| {
                let verdict = pool.validate(code, params(vec![1; 1 << 20]));
                assert!(!matches!(verdict, Verdict::CouldNotCheck(_)), "{verdict:?}");
                assert_eq!(verdict, in_process().validate(code, params(vec![1; 1 << 20])));
            });
        }
    });
    assert!(pool.idle_workers().len() <= 2);
}

#[test]
fn a_dead_worker_is_replaced_and_its_job_done() {
    let cache = tempfile::tempdir().unwrap();
    let pool = pool(cache.path());
    assert_eq!(number(pool.validate(&measuring_code(), params([]))), 38);
    let before = pool.idle_workers();
    assert!(
        Command::new("/bin/sh").args(["-c", &format!("kill -9 {}", before[0])]).status().unwrap().success()
    );
    assert_eq!(number(pool.validate(&measuring_code(), params([]))), 38);
    assert_ne!(pool.idle_workers(), before);
}

#[test]
fn a_missed_deadline_is_no_verdict_and_the_pool_goes_on() {
    let cache = tempfile::tempdir().unwrap();
    let mut config = config(cache.path());
    (config.limits.fuel, config.validation_deadline, config.workers) = (u64::MAX, Duration::from_secs(2), 1);
    let pool = WorkerPool::new(config).unwrap();
    assert_eq!(pool.validate(&endless_code(), params([])), Verdict::CouldNotCheck(LocalFault::Deadline));
    assert_eq!(number(pool.validate(&measuring_code(), params([]))), 38);
}

/// Follows a chain of pointers through 128 MiB for many minutes, on a small part of the default fuel for each minute.
fn cache_missing_code() -> ValidationCode {
    let fill = "(loop $fill
        (i32.store offset=65536 (i32.shl (local.get $len) (i32.const 6))
          (i32.shl (i32.and (i32.add (i32.mul (local.get $len) (i32.const 1664525)) (i32.const 1013904223))
            (i32.const 0x1fffff)) (i32.const 6)))
        (br_if $fill (i32.lt_u (local.tee $len (i32.add (local.get $len) (i32.const 1))) (i32.const 0x200000))))";
    let chase = format!(
        "(loop $chase local.get $len {} local.set $len br $chase)",
        "i32.load offset=65536 ".repeat(64)
    );
    let restart = "(local.set $len (i32.const 0))";
    code_with(
        r#"(memory (export "memory") 2100)"#,
        &format!("{restart} {fill} {restart} {chase} unreachable"),
    )
}

fn pool_with_little_cpu_time(cache: &Path) -> WorkerPool {
    let mut config = config(cache);
    (config.limits, config.validation_cpu_time) = (Limits::default(), Duration::from_millis(600));
    WorkerPool::new(config).unwrap()
}

#[test]
fn code_that_is_slow_on_little_fuel_is_invalid_for_a_checker_and_no_verdict_for_a_backer() {
    let cache = tempfile::tempdir().unwrap();
    let pool = pool_with_little_cpu_time(cache.path());
    // So that other tests, which run beside this one, do not count as a slowdown.
    *pool.usual_speed.0.lock() = Some(Duration::from_secs(3600));
    assert_eq!(pool.validate(&cache_missing_code(), params([])), Verdict::Invalid(Invalid::OutOfTime));
    let backer = pool.validate_for_backing(&cache_missing_code(), params([]));
    assert_eq!(backer, Verdict::CouldNotCheck(LocalFault::CpuTime));
    assert_eq!(number(pool.validate_for_backing(&measuring_code(), params([]))), 38);
}

#[test]
fn a_time_out_on_a_machine_that_has_slowed_down_is_no_verdict() {
    let cache = tempfile::tempdir().unwrap();
    let pool = pool_with_little_cpu_time(cache.path());
    let usual = pool.usual_speed.0.lock().unwrap();
    *pool.usual_speed.0.lock() = Some(usual / 100);
    assert_eq!(pool.validate(&cache_missing_code(), params([])), Verdict::CouldNotCheck(LocalFault::CpuTime));
}

/// Takes the compiler far longer than a second.
fn bulky_code() -> ValidationCode {
    let steps = "local.get 0 i32.load local.get 0 i32.div_u local.set 0 ".repeat(1000);
    code_with(&format!("(func (param i32) {steps})").repeat(300), "unreachable")
}

#[test]
fn code_that_compiles_too_slowly_fails_its_precheck_and_gives_no_verdict_on_a_block() {
    let cache = tempfile::tempdir().unwrap();
    let mut config = config(cache.path());
    config.compilation_deadline = Duration::from_secs(1);
    let (pool, code) = (WorkerPool::new(config).unwrap(), bulky_code());
    *pool.usual_speed.0.lock() = Some(Duration::from_secs(3600));
    assert_eq!(pool.precheck(&code), Err(Invalid::code("it takes too long to compile").into()));
    assert_eq!(pool.validate(&code, params([])), Verdict::CouldNotCheck(LocalFault::Deadline));
    assert_eq!(pool.precheck(&measuring_code()), Ok(()));
}

#[test]
fn a_stored_artifact_is_reused_unless_it_is_damaged_or_foreign() {
    let cache = tempfile::tempdir().unwrap();
    let validate_after_restart =
        || assert_eq!(number(pool(cache.path()).validate(&measuring_code(), params([]))), 38);
    pool(cache.path()).prepare(&measuring_code()).unwrap();
    let file = only_file(cache.path());
    let (intact, written) = (fs::read(&file).unwrap(), file.metadata().unwrap().modified().unwrap());
    validate_after_restart();
    assert_eq!(file.metadata().unwrap().modified().unwrap(), written);

    let mut flipped = intact.clone();
    flipped[intact.len() / 2] ^= 1;
    for damaged in [&flipped[..], &intact[..10]] {
        fs::File::create(&file).unwrap().write_all(damaged).unwrap();
        validate_after_restart();
        assert!(fs::read(&file).unwrap() == intact);
    }

    let unmetered = wasmtime::Engine::default().precompile_module(&measuring_code().0).unwrap();
    let key = file.file_stem().unwrap().to_str().unwrap().parse().unwrap();
    ArtifactStore::open(cache.path().into(), u64::MAX).unwrap().put(key, &unmetered).unwrap();
    validate_after_restart();
    assert!(fs::read(&file).unwrap() == intact);
}

#[test]
fn validation_goes_on_without_the_cache_directory() {
    let cache = tempfile::tempdir().unwrap();
    let pool = pool(cache.path());
    cache.close().unwrap();
    assert_eq!(number(pool.validate(&measuring_code(), params([]))), 38);
}

#[test]
fn a_compression_bomb_takes_memory_near_the_limit() {
    let cache = tempfile::tempdir().unwrap();
    let pool = pool(cache.path());
    assert_eq!(number(pool.validate(&measuring_code(), params([]))), 38);
    let peak_bytes = || status_field(pool.idle_workers()[0], "VmHWM:") * 1024;
    let before = peak_bytes();
    assert_invalid(pool.validate(&measuring_code(), params(execution::bomb())), "expands to more than");
    assert!(peak_bytes() - before < MAX_EXPANDED_POV_BYTES * 5 / 4);
}

#[test]
fn a_program_that_is_no_worker_is_named_at_once() {
    let cache = tempfile::tempdir().unwrap();
    for (program, words) in
        [(cache.path().join("absent"), "does not start"), ("/bin/sh".into(), "did not answer")]
    {
        let error = WorkerPool::new(PoolConfig::new(program, ["-c", "exit 3"], cache.path())).err().unwrap();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
#[ignore = "needs BATON_PARACHAIN_SPEC: a file from chain-specs/ of the crate polkadot-parachain-bin 5.0.0"]
fn a_real_cumulus_runtime_compiles_and_rejects_garbage() {
    let spec = fs::read(env::var("BATON_PARACHAIN_SPEC").unwrap()).unwrap();
    let spec: serde_json::Value = serde_json::from_slice(&spec).unwrap();
    let code = spec["genesis"]["raw"]["top"][baton_primitives::text::to_hex(":code")].as_str().unwrap();
    let code = crate::load_code(code.as_bytes()).unwrap();
    let cache = tempfile::tempdir().unwrap();
    let pool = pool(cache.path());
    assert_eq!(pool.prepare(&code), Ok(()));
    let verdict = pool.validate(&code, params([0xab; 1000]));
    println!("{verdict:?}");
    assert_invalid(verdict, "unreachable");
}
