//! From the bytes under `:code` to a linked module, through a cache in memory and one on disk.

use super::{
    DEFAULT_HEAP_PAGES, empty_state,
    host::{self, Call},
    instance::{HEAP_BASE, Instance},
    rejected, rewrite, unavailable, version,
};
use crate::{
    artifacts::ArtifactStore,
    compression::{self, DecompressError},
    engine::deterministic_config,
};
use baton_primitives::{
    Bytes, Hash,
    runtime::{Result, RuntimeError, RuntimeVersion},
};
use parking_lot::Mutex;
use std::{collections::VecDeque, path::PathBuf, sync::Arc};
use wasmtime::{Engine, InstancePre, Linker, Module, Store};

/// Raise it with any change to rewriting or engine settings, so that cached artifacts are not reused.
const ARTIFACT_FORMAT: u32 = 1;
/// The code before an upgrade, the code after it, and one more for a fork or a historic query.
const MAX_LOADED: usize = 3;
const MAX_DISK_BYTES: u64 = 512 * 1024 * 1024;
/// Substrate's limit.
const MAX_EXPANDED_BYTES: usize = 50 * 1024 * 1024;
/// As in Substrate. It leaves half of a default Rust thread's stack to the host.
const WASM_STACK_BYTES: usize = 1024 * 1024;

pub(super) struct Compiled {
    pub(super) linked: InstancePre<Call>,
    pub(super) version: RuntimeVersion,
    /// These trap when called.
    pub(super) missing_imports: Vec<String>,
}

/// Locked during compilation, so that all who want the same code wait for one.
type Slot = Arc<Mutex<Option<Result<Arc<Compiled>>>>>;

pub(super) struct Compiler {
    linker: Linker<Call>,
    disk: Option<ArtifactStore>,
    /// The most recently used first.
    loaded: Mutex<VecDeque<(Bytes, Slot)>>,
}

impl Compiler {
    pub(super) fn new(cache_dir: Option<PathBuf>) -> Result<Self> {
        let engine = Engine::new(&deterministic_config(WASM_STACK_BYTES)).map_err(unavailable)?;
        let mut linker = Linker::new(&engine);
        host::link(&mut linker).map_err(unavailable)?;
        let open = |directory: PathBuf| {
            ArtifactStore::open(directory.clone(), MAX_DISK_BYTES).map_err(|error| {
                unavailable(format_args!("cannot use {directory:?} for compiled code: {error}"))
            })
        };
        Ok(Self { linker, disk: cache_dir.map(open).transpose()?, loaded: Mutex::default() })
    }

    /// Unusable code is remembered too. A local fault is not, since the next try may succeed.
    pub(super) fn get(&self, code: &Bytes) -> Result<Arc<Compiled>> {
        let slot = self.slot(code);
        let mut known = slot.lock();
        if let Some(known) = &*known {
            return known.clone();
        }
        let loaded = self.load(code).map(Arc::new);
        release_freed_memory();
        if !matches!(loaded, Err(RuntimeError::Unavailable(_))) {
            *known = Some(loaded.clone());
        }
        loaded
    }

    /// A store hands out the same buffer each time, so the address usually identifies the code. Failing that,
    /// comparing the bytes is still some thirty times faster than hashing them.
    fn slot(&self, code: &Bytes) -> Slot {
        let mut loaded = self.loaded.lock();
        let position = loaded.iter().position(|(known, _)| std::ptr::eq(&**known, &**code) || known == code);
        let slot = position.and_then(|at| loaded.remove(at)).map_or_else(Slot::default, |(_, slot)| slot);
        loaded.truncate(MAX_LOADED - 1);
        loaded.push_front((code.clone(), slot.clone()));
        slot
    }

    fn load(&self, code: &Bytes) -> Result<Compiled> {
        let wasm = expand(code)?;
        let module = match &self.disk {
            Some(disk) => {
                self.through_disk(disk, Hash::of_encoded(&("relay", ARTIFACT_FORMAT, code)), &wasm)?
            }
            None => self.compile(&wasm)?,
        };
        if module.get_export(HEAP_BASE).is_none() {
            return Err(unusable(format_args!("it exports no {HEAP_BASE}")));
        }
        let mut store = Store::new(self.linker.engine(), Call::default());
        let missing =
            module.imports().filter(|import| self.linker.get_by_import(&mut store, import).is_none());
        let missing_imports = missing.map(|import| import.name().to_owned()).collect();
        let mut linker = self.linker.clone();
        linker.define_unknown_imports_as_traps(&module).map_err(unusable)?;
        let linked = linker.instantiate_pre(&module).map_err(unusable)?;
        let version = match version::embedded(&wasm) {
            Some(version) => version,
            None => {
                let mut instance = Instance::new(&linked, DEFAULT_HEAP_PAGES)?;
                let answer = instance.call(&mut empty_state(), "Core_version", &[])?;
                version::decode(&answer).ok_or_else(|| unusable("its version is malformed"))?
            }
        };
        Ok(Compiled { linked, version, missing_imports })
    }

    fn compile(&self, wasm: &[u8]) -> Result<Module> {
        let engine = self.linker.engine();
        Module::validate(engine, wasm).map_err(unusable)?;
        let wasm = rewrite::own_memory(wasm).map_err(unusable)?;
        tracing::info!(bytes = wasm.len(), "Compiling the runtime");
        // The module is valid, so a failure is that of this machine or its compiler.
        Module::from_binary(engine, &wasm).map_err(unavailable)
    }

    /// A module that is mapped from its file takes memory only for the pages that run, and processes share those.
    fn through_disk(&self, disk: &ArtifactStore, key: Hash, wasm: &[u8]) -> Result<Module> {
        if let Some(module) = self.map(disk, key) {
            return Ok(module);
        }
        // Of several processes that start together, one compiles and the others find its file.
        let _turn = disk.lock_directory();
        if let Some(module) = self.map(disk, key) {
            return Ok(module);
        }
        let module = self.compile(wasm)?;
        if let Err(error) = module.serialize().and_then(|artifact| Ok(disk.put(key, &artifact)?)) {
            tracing::warn!("Cannot store the compiled runtime, so the next start compiles it again: {error}");
        }
        Ok(self.map(disk, key).unwrap_or(module))
    }

    #[expect(unsafe_code, reason = "wasmtime's artifact loading")]
    fn map(&self, disk: &ArtifactStore, key: Hash) -> Option<Module> {
        let file = disk.open_checked(key)?;
        // SAFETY: the checksum shows that the file holds what `serialize` gave for this key, and the store replaces
        // files but never writes into one. Wasmtime itself refuses those of another version, setting or CPU.
        unsafe { Module::deserialize_open_file(self.linker.engine(), file) }.ok()
    }
}

pub(super) fn expand(code: &Bytes) -> Result<Bytes> {
    compression::decompress(code.clone(), MAX_EXPANDED_BYTES).map_err(|error| match error {
        DecompressError::OutOfMemory => unavailable(format_args!("cannot load the runtime: {error}")),
        _ => unusable(error),
    })
}

fn unusable(reason: impl std::fmt::Display) -> RuntimeError {
    let reason = format!("{reason:#}");
    rejected(format_args!(
        "the runtime's code is unusable: {}",
        reason.split_whitespace().collect::<Vec<_>>().join(" ")
    ))
}

/// Compiling frees hundreds of megabytes in small pieces, which glibc would keep for good.
fn release_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[expect(unsafe_code, reason = "a call into the system's allocator")]
    // SAFETY: it takes no pointer and is thread-safe.
    unsafe {
        libc::malloc_trim(0);
    }
}
