//! Calling an entry point: the one place that tells a runtime's verdict from a local fault.

use super::{
    compiler::Compiled,
    decode_answer,
    host::{self, Call},
    rejected,
    rewrite::MEMORY,
    transact, unavailable, version,
};
use crate::{
    engine::PAGE_BYTES,
    host::{Guest, GuestAccess, GuestFault, Span},
};
use baton_primitives::{
    Extrinsic,
    runtime::{Result, RuntimeError},
    state::{State, StateError},
};
use parity_scale_codec::{Decode, Encode};
use std::sync::Arc;
use wasmtime::{InstancePre, Store, StoreLimitsBuilder, Trap, UnknownImportError};

pub(super) const HEAP_BASE: &str = "__heap_base";
const MAX_PAGES: u64 = 65_536;

/// Compiled code with the heap that its chain gives it.
pub(super) struct Program {
    pub(super) compiled: Arc<Compiled>,
    pub(super) heap_pages: u64,
}

impl Program {
    /// Zero if the API is absent.
    pub(super) fn api_version(&self, api: &str) -> u32 {
        version::api_version(&self.compiled.version.apis, api)
    }

    pub(super) fn exports(&self, method: &str) -> bool {
        self.compiled.linked.module().get_export(method).is_some()
    }

    pub(super) fn instance(&self) -> Result<Instance> {
        Instance::new(&self.compiled.linked, self.heap_pages)
    }

    /// One call whose writes are undone.
    pub(super) fn query<T: Decode>(
        &self,
        state: &mut dyn State,
        method: &str,
        arguments: impl Encode,
    ) -> Result<T> {
        self.instance()?.query(state, method, arguments)
    }

    /// The transaction that an entry point hands to the pool, if any.
    pub(super) fn submission(
        &self,
        state: &mut dyn State,
        method: &str,
        arguments: impl Encode,
    ) -> Result<Option<Extrinsic>> {
        let mut instance = self.instance()?;
        instance.host().accepts_submission = true;
        transact(state, |state| instance.call(state, method, &arguments.encode()), |_| false)?;
        instance.host().submitted.take().map(|transaction| decode_answer(method, &transaction)).transpose()
    }
}

/// A running copy of a runtime. After a failed call its memory is in no defined state, so drop it.
pub(super) struct Instance {
    store: Store<Call>,
    instance: wasmtime::Instance,
}

impl Instance {
    pub(super) fn new(linked: &InstancePre<Call>, heap_pages: u64) -> Result<Self> {
        let mut store = Store::new(linked.module().engine(), Call::default());
        let instance = linked.instantiate(&mut store).map_err(|error| classify("the start", &error, None))?;
        let heap_base =
            instance.get_global(&mut store, HEAP_BASE).and_then(|base| base.get(&mut store).i32());
        let (Some(memory), Some(heap_base)) = (instance.get_memory(&mut store, MEMORY), heap_base) else {
            return Err(rejected(format_args!("the runtime exports no i32 global {HEAP_BASE}")));
        };
        // The whole heap is there from the start, as in Substrate. Pages that are never touched cost nothing.
        let initial_pages = memory.size(&store);
        let pages = initial_pages.saturating_add(heap_pages).min(MAX_PAGES);
        memory.grow(&mut store, pages - initial_pages).map_err(unavailable)?;
        let call = store.data_mut();
        call.guest = Some(Guest::new(memory, heap_base.cast_unsigned(), pages));
        call.limits = StoreLimitsBuilder::new().memory_size((pages * PAGE_BYTES) as usize).build();
        store.limiter(|call| &mut call.limits);
        Ok(Self { store, instance })
    }

    pub(super) fn host(&mut self) -> &mut Call {
        self.store.data_mut()
    }

    /// How far the heap has ever reached.
    pub(super) fn heap_top(&self) -> u64 {
        self.store.data().guest.as_ref().map_or(0, Guest::heap_top)
    }

    /// Storage transactions that the runtime leaves open are rolled back.
    pub(super) fn call(&mut self, state: &mut dyn State, method: &str, input: &[u8]) -> Result<Vec<u8>> {
        let Self { store, instance } = self;
        let Ok(entry) = instance.get_typed_func::<(u32, u32), Span>(&mut *store, method) else {
            return Err(rejected(format_args!("the runtime has no entry point {method:?}")));
        };
        let outcome = host::with_state(state, || {
            let address = store.write(input)?;
            let answer = entry.call(&mut *store, (address, input.len() as u32))?;
            Ok(store.read(answer, 0)?.to_vec())
        });
        let call = store.data_mut();
        for _ in 0..std::mem::take(&mut call.open_transactions) {
            state.rollback();
        }
        let logged = call.guest.as_mut().and_then(|guest| guest.last_error.take());
        outcome.map_err(|error| classify(method, &error, logged))
    }

    pub(super) fn call_typed<T: Decode>(
        &mut self,
        state: &mut dyn State,
        method: &str,
        arguments: impl Encode,
    ) -> Result<T> {
        decode_answer(method, &self.call(state, method, &arguments.encode())?)
    }

    /// A call whose writes are undone.
    pub(super) fn query<T: Decode>(
        &mut self,
        state: &mut dyn State,
        method: &str,
        arguments: impl Encode,
    ) -> Result<T> {
        transact(state, |state| self.call_typed(state, method, arguments), |_| false)
    }
}

/// Only errors known to happen on every node reject. Any other, a new kind included, is a local fault.
fn classify(method: &str, error: &wasmtime::Error, logged: Option<String>) -> RuntimeError {
    if let Some(error) = error.downcast_ref::<StateError>() {
        return error.clone().into();
    }
    if let Some(import) = error.downcast_ref::<UnknownImportError>() {
        let name = import.name();
        return if host::is_optional(name) {
            rejected(format_args!("{method} called {name:?}, which is not available to it"))
        } else {
            unavailable(format_args!("{method} needs the host function {name:?}, which Baton lacks"))
        };
    }
    let on_every_node = match error.downcast_ref::<Trap>() {
        Some(trap) => crate::engine::is_deterministic(*trap),
        None => error.is::<GuestFault>(),
    };
    if !on_every_node {
        return unavailable(format_args!("cannot run {method}: {error:#}"));
    }
    // A Rust panic logs its message and then hits `unreachable`.
    let panic = logged.filter(|_| error.downcast_ref() == Some(&Trap::UnreachableCodeReached));
    let reason = panic.unwrap_or_else(|| format!("{error:#}"));
    rejected(format_args!("{method} failed: {}", reason.replace(char::is_control, " ")))
}
