//! The host functions that only a relay runtime has: storage, keys and handing a transaction to the pool.

mod keys;
mod storage;

pub(super) use keys::KeySource;

use crate::host::{ENV, Guest, GuestAccess, HostState, Span, fault, link_stateless};
use baton_primitives::state::{State, StateError};
use parity_scale_codec::Encode;
use std::collections::BTreeSet;
use wasmtime::{Linker, Result, StoreLimits};

type Caller<'a> = wasmtime::Caller<'a, Call>;

/// The host's side of one instance.
#[derive(Default)]
pub(super) struct Call {
    pub(super) guest: Option<Guest>,
    pub(super) limits: StoreLimits,
    /// Those that the runtime opened. It cannot close the host's own.
    pub(super) open_transactions: usize,
    pub(super) written_children: BTreeSet<Vec<u8>>,
    /// Present only while session keys are generated.
    pub(super) keys: Option<KeySource>,
    pub(super) accepts_submission: bool,
    pub(super) submitted: Option<Vec<u8>>,
}

impl HostState for Call {
    const METERED: bool = false;

    fn guest(&mut self) -> Option<&mut Guest> {
        self.guest.as_mut()
    }
}

// Wasmtime's store cannot hold a borrow, so the state is lent to the thread for the length of a call.
mod lent {
    use baton_primitives::state::State;

    environmental::environmental!(state: trait State);

    pub(super) fn lend<T>(to_lend: &mut dyn State, call: impl FnOnce() -> T) -> T {
        state::using(to_lend, call)
    }

    pub(super) fn borrow<T>(access: impl FnOnce(&mut dyn State) -> T) -> Option<T> {
        state::with(|lent| access(lent))
    }
}

/// Runs `call` with storage functions working on `state`.
pub(super) fn with_state<T>(state: &mut dyn State, call: impl FnOnce() -> Result<T>) -> Result<T> {
    lent::lend(state, call)
}

fn state<T>(access: impl FnOnce(&mut dyn State) -> Result<T, StateError>) -> Result<T> {
    Ok(lent::borrow(access).ok_or_else(|| fault("storage was used during instantiation"))??)
}

/// Whether only offchain workers, benchmarks or key generation may call this import. On Substrate's own nodes it
/// traps anywhere else, so a node that lacks it agrees with them on every block.
pub(super) fn is_optional(import: &str) -> bool {
    let uses_keystore = ["_generate_", "_sign_", "_public_keys_"].iter().any(|part| import.contains(part));
    (import.starts_with("ext_crypto_") && uses_keystore)
        || (import.starts_with("ext_offchain_") && !import.starts_with("ext_offchain_index_"))
        || import.starts_with("ext_benchmarking_")
}

pub(super) fn link(linker: &mut Linker<Call>) -> Result<()> {
    link_stateless(linker)?;
    storage::link(linker)?;
    keys::link(linker)?;
    // The index feeds offchain workers, which Baton does not run. Substrate also discards it by default.
    linker.func_wrap(ENV, "ext_offchain_index_set_version_1", |_key: Span, _value: Span| {})?;
    linker.func_wrap(ENV, "ext_offchain_index_clear_version_1", |_key: Span| {})?;
    linker.func_wrap(ENV, "ext_offchain_submit_transaction_version_1", submit_transaction)?;
    Ok(())
}

fn submit_transaction(mut caller: Caller<'_>, transaction: Span) -> Result<Span> {
    if !caller.data().accepts_submission {
        return Err(fault("this call may not submit a transaction"));
    }
    let transaction = caller.read(transaction, 0)?.to_vec();
    let submitted = &mut caller.data_mut().submitted;
    let outcome = if submitted.is_none() { Ok(()) } else { Err(()) };
    submitted.get_or_insert(transaction);
    caller.write_span(&outcome.encode())
}
