//! The worker's side.

use super::{
    protocol::{self, Hello, Request, VERSION},
    system,
};
use crate::validation::{
    Failure, LocalFault,
    cache::CodeCache,
    runner::{Compiled, Runner, deep_stack_thread},
    verdict::one_line,
};
use bytes::Bytes;
use parity_scale_codec::decode_from_bytes;
use std::{
    io,
    os::{fd::AsFd, unix::net::UnixStream},
    panic::{AssertUnwindSafe, catch_unwind},
    process::{self, ExitCode},
};
use wasmtime::Module;

const LOADED_CODE_BYTES: usize = 256 * 1024 * 1024;

/// Serves a [`WorkerPool`](super::WorkerPool) on standard input until the node goes away.
///
/// Call it before anything else in `main`, and exit with its result: it closes every other descriptor, and the
/// process can open nothing afterwards.
pub fn worker_main() -> ExitCode {
    system::close_inherited_descriptors();
    let Some(mut node) = socket_to_node() else {
        eprintln!("error: a validation worker is started by a node, not by hand");
        return ExitCode::from(2);
    };
    let serving = deep_stack_thread().spawn(move || {
        // However serving ends, the process must end too, or the node would wait out its deadline.
        let _ = catch_unwind(AssertUnwindSafe(|| serve(&mut node)));
        process::exit(1);
    });
    if serving.is_err() {
        return ExitCode::FAILURE;
    }
    // The socket closes however the node ends. The parent-death signal would follow one of its threads instead.
    system::wait_for_hangup(io::stdin().as_fd());
    ExitCode::SUCCESS
}

fn socket_to_node() -> Option<UnixStream> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned().ok()?);
    socket.peer_addr().is_ok().then_some(socket)
}

fn serve(node: &mut UnixStream) -> io::Result<()> {
    let runner = Runner::new().map_err(io::Error::other)?;
    let loaded = CodeCache::new(LOADED_CODE_BYTES);
    let confined = system::confine().map_err(|error| error.to_string());
    protocol::send(node, &Hello { version: VERSION.into(), confined })?;
    loop {
        // The node is trusted, and decoding this way leaves the PoV where it was received.
        match decode_from_bytes(protocol::receive(node, usize::MAX)?.into()).map_err(io::Error::other)? {
            Request::Compile(code) => protocol::send(node, &runner.compile(&code).and_then(serialize))?,
            Request::Validate { code, artifact, params, limits } => {
                let compiled = loaded.get_or_make(code, || Ok(load(&runner, artifact)?.with_size()));
                protocol::send(node, &compiled.and_then(|compiled| compiled.validate(params, limits)))?;
            }
        }
    }
}

fn serialize(compiled: Compiled) -> Result<Bytes, Failure> {
    Ok(compiled.module().serialize().map_err(LocalFault::executor)?.into())
}

#[expect(unsafe_code, reason = "loading an artifact")]
fn load(runner: &Runner, artifact: Option<Bytes>) -> Result<Compiled, LocalFault> {
    let artifact = artifact.ok_or_else(|| LocalFault::Artifact("the worker does not hold it".into()))?;
    // SAFETY: the node sends only what `serialize` returned in a fresh worker, either straight from there or from
    // a file whose checksum it verified. wasmtime itself refuses artifacts of another version, setting or CPU.
    let module = unsafe { Module::deserialize(runner.engine(), &artifact) };
    let module = module.map_err(|error| LocalFault::Artifact(one_line(error)))?;
    // It linked when it was compiled, so a failure now is not the code's.
    runner.link(&module).map_err(|error| LocalFault::Artifact(one_line(error)))
}
