//! Compiling code and calling it: the one place that tells invalid from could-not-check.

use super::{
    Failure, Invalid, Limits, LocalFault, MAX_RESULT_BYTES, MAX_STACK_UNITS, fuel,
    instrument::{ENTRY_POINT, HEAP_BASE, MEMORY, STACK_DEPTH, instrument},
    verdict::one_line,
};
use crate::{
    compression::{self, DecompressError, MAX_EXPANDED_CODE_BYTES, MAX_EXPANDED_POV_BYTES},
    engine::{PAGE_BYTES, deterministic_config, is_deterministic},
    host::{self, Guest, GuestAccess, GuestFault, HostState, Span},
};
use baton_primitives::{
    codec,
    parachain::{ValidationCode, ValidationParams, ValidationResult},
};
use bytes::Bytes;
use parity_scale_codec::Encode;
use wasmtime::{
    Engine, Instance, InstancePre, Linker, Module, OutOfMemory, ResourceLimiter, Store, Trap,
    UnknownImportError,
};

/// Raise it with any change to instrumentation or engine settings, so that cached artifacts are not reused.
pub(super) const ARTIFACT_FORMAT: u32 = 2;
/// Far more than a stack unit can compile to, so the counted limit always comes first.
const WASM_STACK_BYTES: usize = 4096 * MAX_STACK_UNITS as usize;
/// For host functions called at full depth. Trie roots recurse.
const HOST_STACK_BYTES: usize = 64 * 1024 * 1024;

/// A thread on which [`Compiled::validate`] may be called. Only the stack pages that get used take memory.
pub(super) fn deep_stack_thread() -> std::thread::Builder {
    std::thread::Builder::new().name("validation".into()).stack_size(WASM_STACK_BYTES + HOST_STACK_BYTES)
}

/// The engine and the host functions.
pub(super) struct Runner(Linker<Call>);

/// Code that is ready to run. Every call gets a fresh instance.
#[derive(Clone)]
pub(super) struct Compiled(InstancePre<Call>);

impl Runner {
    pub(super) fn new() -> Result<Self, LocalFault> {
        let engine = Engine::new(
            deterministic_config(WASM_STACK_BYTES).consume_fuel(true).operator_cost(fuel::costs()),
        );
        let mut linker = Linker::new(&engine.map_err(LocalFault::executor)?);
        host::link_stateless(&mut linker).map_err(LocalFault::executor)?;
        Ok(Self(linker))
    }

    pub(super) fn engine(&self) -> &Engine {
        self.0.engine()
    }

    pub(super) fn compile(&self, code: &ValidationCode) -> Result<Compiled, Failure> {
        let wasm = instrument(&expand(code.0.clone(), MAX_EXPANDED_CODE_BYTES, Invalid::Code)?)?;
        // The module is valid, so a failure from here on is that of this machine or its compiler.
        self.link(&Module::from_binary(self.engine(), &wasm).map_err(LocalFault::executor)?)
    }

    pub(super) fn link(&self, module: &Module) -> Result<Compiled, Failure> {
        let mut linker = self.0.clone();
        match linker.define_unknown_imports_as_traps(module).and_then(|()| linker.instantiate_pre(module)) {
            Ok(linked) => Ok(Compiled(linked)),
            Err(error) if error.is::<OutOfMemory>() => Err(LocalFault::executor(error).into()),
            Err(wrong_signature) => Err(Invalid::code(wrong_signature).into()),
        }
    }
}

fn expand(blob: Bytes, limit: usize, invalid: fn(String) -> Invalid) -> Result<Bytes, Failure> {
    compression::decompress(blob, limit).map_err(|error| match error {
        DecompressError::OutOfMemory => LocalFault::executor(error).into(),
        _ => invalid(error.to_string()).into(),
    })
}

impl Compiled {
    pub(super) fn module(&self) -> &Module {
        self.0.module()
    }

    pub(super) fn with_size(self) -> (Self, usize) {
        let image = self.module().image_range();
        (self, image.end.addr() - image.start.addr())
    }

    pub(super) fn validate(
        &self,
        mut params: ValidationParams,
        limits: Limits,
    ) -> Result<ValidationResult, Failure> {
        let max_pages = u64::from(limits.memory_pages);
        if self.module().resources_required().max_initial_memory_size.is_some_and(|pages| pages > max_pages) {
            return Err(
                Invalid::code(format!("its memory starts above the limit of {max_pages} pages")).into()
            );
        }
        params.block_data = expand(params.block_data, MAX_EXPANDED_POV_BYTES, Invalid::Pov)?;
        let call = Call { guest: None, max_pages, granted_bytes: 0, growth_failed: false };
        let mut store = Store::new(self.module().engine(), call);
        store.limiter(|call| call);
        store.set_fuel(limits.fuel).map_err(LocalFault::executor)?;
        let instance = self.0.instantiate(&mut store).map_err(|error| classify(&error, None))?;
        let outcome = enter(&mut store, instance, params);
        let memory_bytes = store.memory_and_guest().map_err(LocalFault::executor)?.0.len();
        if store.data().growth_failed || memory_bytes < store.data().granted_bytes {
            return Err(LocalFault::executor("the system refused memory that the code may use").into());
        }
        match outcome {
            Ok(result) => Ok(read_result(&mut store, result)?),
            Err(_) if over_stack_limit(&mut store, instance) => Err(Invalid::StackLimit.into()),
            Err(error) => Err(classify(&error, store.into_data().guest.and_then(|guest| guest.last_error))),
        }
    }
}

fn enter(store: &mut Store<Call>, instance: Instance, params: ValidationParams) -> wasmtime::Result<Span> {
    let memory = instance.get_memory(&mut *store, MEMORY);
    let (Some(memory), Some(heap_base)) = (memory, read_global(store, instance, HEAP_BASE)) else {
        wasmtime::bail!("the instrumented code lacks an export");
    };
    store.data_mut().guest = Some(Guest::new(memory, heap_base, store.data().max_pages));
    let len = params.encoded_size();
    let address = store.allocate(len)?;
    // Straight into the guest, to spare a copy of the PoV. The allocation has exactly the room.
    params.encode_to(&mut &mut memory.data_mut(&mut *store)[address as usize..][..len]);
    drop(params);
    instance.get_typed_func(&mut *store, ENTRY_POINT)?.call(store, (address, len as u32))
}

fn read_global(store: &mut Store<Call>, instance: Instance, name: &str) -> Option<u32> {
    instance.get_global(&mut *store, name)?.get(store).i32().map(i32::cast_unsigned)
}

fn over_stack_limit(store: &mut Store<Call>, instance: Instance) -> bool {
    read_global(store, instance, STACK_DEPTH).is_some_and(|depth| depth > MAX_STACK_UNITS)
}

fn read_result(store: &mut Store<Call>, span: Span) -> Result<ValidationResult, Invalid> {
    let len = (span >> 32) as usize;
    if len > MAX_RESULT_BYTES {
        return Err(Invalid::Result(format!("{len} bytes are over the limit of {MAX_RESULT_BYTES}")));
    }
    let bytes = store.slice(span as u32, len).map_err(|error| Invalid::Result(one_line(error)))?;
    // Polkadot ignores what follows the result.
    codec::decode_prefix(bytes).map(|(result, _)| result).map_err(|error| Invalid::Result(one_line(error)))
}

/// Only errors known to be deterministic are invalid. Any other, a new kind included, is a local fault.
fn classify(error: &wasmtime::Error, logged: Option<String>) -> Failure {
    let deterministic = match error.downcast_ref::<Trap>() {
        Some(Trap::OutOfFuel) => return Invalid::OutOfFuel.into(),
        Some(trap) => is_deterministic(*trap),
        None => error.is::<GuestFault>() || error.is::<UnknownImportError>(),
    };
    match (deterministic, logged) {
        (true, Some(logged)) => Invalid::Trap(one_line(format_args!("{logged} ({error:#})"))).into(),
        (true, None) => Invalid::Trap(one_line(error)).into(),
        (false, _) => LocalFault::executor(error).into(),
    }
}

/// The host's side of one call.
struct Call {
    guest: Option<Guest>,
    max_pages: u64,
    /// The size that the memory was last allowed to reach. If it is smaller, the system refused; the code saw a
    /// failure that other validators will not see, and nothing it did afterwards counts.
    granted_bytes: usize,
    growth_failed: bool,
}

impl HostState for Call {
    fn guest(&mut self) -> Option<&mut Guest> {
        self.guest.as_mut()
    }
}

impl ResourceLimiter for Call {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.growth_failed |= current < self.granted_bytes;
        let allowed = desired as u64 <= self.max_pages * PAGE_BYTES;
        if allowed {
            self.granted_bytes = desired;
        }
        Ok(allowed)
    }

    /// The table's size was checked before compilation, and no allowed instruction changes it.
    fn table_growing(&mut self, _: usize, _: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        Ok(true)
    }
}
