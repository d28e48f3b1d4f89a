//! The host functions of Substrate that use no chain state.
//!
//! A byte string crosses the boundary as a [`Span`]. A result is written to the guest's heap, and the guest frees
//! it. Fuel does not see time spent in the host, so each function pays for its work first, at rates that make a
//! unit of fuel about a third of a nanosecond.

mod crypto;
mod ecdsa;
mod hashing;
mod misc;
mod preaudit;
mod proof;

pub(crate) use hashing::layout;
pub(crate) use misc::embedded_version;

use crate::{
    allocator::{Allocator, HeapError},
    engine::PAGE_BYTES,
};
use std::fmt::Display;
use wasmtime::{AsContextMut, Caller, Linker, Memory, Result, Trap};

/// The module that guests import from.
pub(crate) const ENV: &str = "env";
const CALL_FUEL: u64 = 100;
/// Substrate's limit. Only a call's input may be larger.
const MAX_MALLOC_BYTES: usize = 32 * 1024 * 1024;

/// An address in the low half and a length in the high half.
pub(crate) type Span = u64;

/// The guest misused the host, as it will on every machine.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct GuestFault(String);

pub(crate) fn fault(reason: impl Display) -> wasmtime::Error {
    wasmtime::Error::new(GuestFault(reason.to_string()))
}

/// What these functions keep during one call.
pub(crate) struct Guest {
    memory: Memory,
    max_pages: u64,
    allocator: Allocator,
    /// Whether all signatures of the open batch hold.
    batch: Option<bool>,
    /// The last error logged. A Rust guest's panic shows only here.
    pub(crate) last_error: Option<String>,
}

impl Guest {
    pub(crate) fn new(memory: Memory, heap_base: u32, max_pages: u64) -> Self {
        Self { memory, max_pages, allocator: Allocator::new(heap_base), batch: None, last_error: None }
    }

    pub(crate) fn heap_top(&self) -> u64 {
        self.allocator.top()
    }
}

/// The data of a store whose instance uses these functions.
pub(crate) trait HostState: 'static {
    /// Whether its engine counts fuel.
    const METERED: bool = true;

    /// `None` until the instance exists.
    fn guest(&mut self) -> Option<&mut Guest>;
}

fn guest<T: HostState>(state: &mut T) -> Result<&mut Guest> {
    state.guest().ok_or_else(|| fault("the host was called during instantiation"))
}

fn slice_in(memory: &[u8], address: u32, len: usize) -> Result<&[u8]> {
    let bytes = memory.get(address as usize..).and_then(|rest| rest.get(..len));
    bytes.ok_or_else(|| fault(format_args!("{len} bytes at address {address} lie outside the memory")))
}

/// For functions that need several spans at once.
pub(crate) fn span_in(memory: &[u8], span: Span) -> Result<&[u8]> {
    slice_in(memory, span as u32, (span >> 32) as usize)
}

/// The host's access to a guest, through its store or from within a host function.
pub(crate) trait GuestAccess<T: HostState>: AsContextMut<Data = T> + Sized {
    fn memory_and_guest(&mut self) -> Result<(&mut [u8], &mut Guest)> {
        let memory = guest(self.as_context_mut().data_mut())?.memory;
        let (bytes, state) = memory.data_and_store_mut(self.as_context_mut());
        Ok((bytes, guest(state)?))
    }

    /// Pays for a call and `fuel` more, if the engine meters fuel.
    fn charge(&mut self, fuel: u64) -> Result<()> {
        if !T::METERED {
            return Ok(());
        }
        let mut store = self.as_context_mut();
        let left = store.get_fuel()?;
        store.set_fuel(left.checked_sub(fuel.saturating_add(CALL_FUEL)).ok_or(Trap::OutOfFuel)?)
    }

    /// Pays for working through `span`, and reads it.
    fn read(&mut self, span: Span, fuel_per_byte: u64) -> Result<&[u8]> {
        self.charge((span >> 32) * fuel_per_byte)?;
        self.slice(span as u32, (span >> 32) as usize)
    }

    fn array<const N: usize>(&mut self, address: u32) -> Result<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.slice(address, N)?);
        Ok(array)
    }

    fn slice(&mut self, address: u32, len: usize) -> Result<&[u8]> {
        slice_in(self.memory_and_guest()?.0, address, len)
    }

    fn allocate(&mut self, size: usize) -> Result<u32> {
        let (bytes, guest) = self.memory_and_guest()?;
        let needed = match guest.allocator.allocate(bytes, size) {
            Err(HeapError::NeedsMemory(needed)) if needed <= guest.max_pages * PAGE_BYTES => needed,
            outcome => return outcome.map_err(fault),
        };
        let pages = bytes.len() as u64 / PAGE_BYTES;
        let target = needed.div_ceil(PAGE_BYTES).max(2 * pages).min(guest.max_pages);
        let memory = guest.memory;
        memory.grow(self.as_context_mut(), target.saturating_sub(pages))?;
        let (bytes, guest) = self.memory_and_guest()?;
        guest.allocator.allocate(bytes, size).map_err(fault)
    }

    /// Copies `value` to the heap and returns its address.
    fn write(&mut self, value: &[u8]) -> Result<u32> {
        let address = self.allocate(value.len())?;
        self.memory_and_guest()?.0[address as usize..][..value.len()].copy_from_slice(value);
        Ok(address)
    }

    fn write_span(&mut self, value: &[u8]) -> Result<Span> {
        Ok(u64::from(self.write(value)?) | (value.len() as u64) << 32)
    }
}

impl<T: HostState, S: AsContextMut<Data = T>> GuestAccess<T> for S {}

/// Adds all of these functions to `linker`.
pub(crate) fn link_stateless<T: HostState>(linker: &mut Linker<T>) -> Result<()> {
    linker.func_wrap(ENV, "ext_allocator_malloc_version_1", |mut caller: Caller<'_, T>, size: u32| {
        caller.charge(0)?;
        match size as usize {
            size @ ..=MAX_MALLOC_BYTES => caller.allocate(size),
            size => Err(fault(HeapError::TooLarge(size))),
        }
    })?;
    linker.func_wrap(ENV, "ext_allocator_free_version_1", |mut caller: Caller<'_, T>, address: u32| {
        caller.charge(0)?;
        let (bytes, guest) = caller.memory_and_guest()?;
        guest.allocator.free(bytes, address).map_err(fault)
    })?;
    crypto::link(linker)?;
    hashing::link(linker)?;
    misc::link(linker)
}
