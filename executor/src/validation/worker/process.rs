//! The node's handle on one worker.

use super::{
    PoolConfig, cpu_time,
    protocol::{self, Hello, Request, VERSION},
};
use crate::validation::{Failure, LocalFault};
use baton_primitives::codec;
use parity_scale_codec::Decode;
use std::{
    io::{self, ErrorKind, Read, Write},
    os::{
        fd::OwnedFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

const START_DEADLINE: Duration = Duration::from_secs(30);
/// Room for a greeting, a reason, or the tags around a value.
const SMALL_MESSAGE_BYTES: usize = 4096;

/// How often a busy worker's CPU time is read.
const CPU_TIME_PERIOD: Duration = Duration::from_millis(50);

/// What one job may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Allowance {
    pub(super) wall_time: Duration,
    pub(super) cpu_time: Duration,
}

/// A running worker, killed when dropped.
pub(super) struct Worker {
    child: Child,
    socket: UnixStream,
}

impl Worker {
    pub(super) fn start(config: &PoolConfig) -> Result<Self, LocalFault> {
        let failed = |reason: String| LocalFault::Worker(format!("{:?} {reason}", config.program));
        let mut worker = Self::spawn(config).map_err(|error| failed(format!("does not start: {error}")))?;
        let hello: Hello = Timed::new(&worker.socket, START_DEADLINE)
            .receive(SMALL_MESSAGE_BYTES)
            .map_err(|error| failed(format!("did not answer as a worker: {}", worker.stop(&error))))?;
        if hello.version != VERSION {
            return Err(failed(format!("is {:?}, not {VERSION:?}; restart the node", hello.version)));
        }
        match hello.confined {
            Err(reason) if config.require_confinement => {
                return Err(failed(format!("cannot confine itself: {reason}")));
            }
            Err(reason) => {
                tracing::warn!(%reason, "a validation worker runs unconfined and can read this node's files")
            }
            Ok(()) => {}
        }
        Ok(worker)
    }

    fn spawn(config: &PoolConfig) -> io::Result<Self> {
        let (socket, workers_end) = UnixStream::pair()?;
        let child = Command::new(&config.program)
            .args(&config.args)
            .env_clear()
            // Ctrl-C is for the node, which then ends its workers.
            .process_group(0)
            .stdin(OwnedFd::from(workers_end))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        Ok(Self { child, socket })
    }

    pub(super) fn id(&self) -> u32 {
        self.child.id()
    }

    /// The worker's answer. The outer error means that there was none, and that the worker is now dead.
    pub(super) fn ask<T: Decode>(
        &mut self,
        request: &Request,
        max_bytes: usize,
        allowance: Allowance,
    ) -> Result<Result<T, Failure>, LocalFault> {
        let mut socket = Timed::new(&self.socket, allowance.wall_time);
        let used = cpu_time::of_process(self.id());
        socket.cpu_limit = used.map(|used| (self.id(), used.saturating_add(allowance.cpu_time)));
        let answer = protocol::send(&mut socket, request)
            .and_then(|()| socket.receive(max_bytes + SMALL_MESSAGE_BYTES));
        answer.map_err(|error| {
            let ending = self.stop(&error);
            match error.kind() {
                ErrorKind::TimedOut | ErrorKind::WouldBlock => LocalFault::Deadline,
                ErrorKind::QuotaExceeded => LocalFault::CpuTime,
                _ => LocalFault::Worker(ending),
            }
        })
    }

    /// Ends the worker after `error`, and says what happened to it.
    fn stop(&mut self, error: &io::Error) -> String {
        let hung_up = matches!(
            error.kind(),
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset
        );
        match self.child.kill().and_then(|()| self.child.wait()) {
            Ok(status) if hung_up => format!("it ended with {status}"),
            _ => error.to_string(),
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // This fails only if the process is gone already.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// A socket with one deadline for all reads and writes together.
struct Timed<'a> {
    socket: &'a UnixStream,
    started: Instant,
    allowed: Duration,
    /// Reads also fail once this process has used this much CPU time.
    cpu_limit: Option<(u32, Duration)>,
}

impl<'a> Timed<'a> {
    #[expect(
        clippy::disallowed_methods,
        reason = "a real process takes real time; simulations use InProcess"
    )]
    fn new(socket: &'a UnixStream, allowed: Duration) -> Self {
        Self { socket, started: Instant::now(), allowed, cpu_limit: None }
    }

    fn left(&self) -> io::Result<Duration> {
        let left = self.allowed.saturating_sub(self.started.elapsed());
        if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
    }

    fn receive<T: Decode>(&mut self, max_bytes: usize) -> io::Result<T> {
        codec::decode(&protocol::receive(self, max_bytes)?).map_err(io::Error::other)
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            self.socket.set_read_timeout(Some(self.left()?.min(CPU_TIME_PERIOD)))?;
            match self.socket.read(buffer) {
                Err(error) if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock) => {}
                read => return read,
            }
            if self.cpu_limit.is_some_and(|(id, limit)| cpu_time::of_process(id) > Some(limit)) {
                return Err(ErrorKind::QuotaExceeded.into());
            }
        }
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(Some(self.left()?))?;
        self.socket.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
