//! A Polkadot SDK relay runtime, run from the Wasm in the state.
//!
//! Each call reads `:code` from the state that it is given, so an upgrade needs no further step. The code is
//! compiled once, and instances start from a copy-on-write image of its memory. Which entry points are called
//! follows from the API versions that the code declares.
//!
//! A trap is the runtime's verdict and gives [`RuntimeError::Rejected`]. What another node might not see, such as
//! unreadable state, a missing host function or a full native stack, gives [`RuntimeError::Unavailable`].

mod blocks;
mod compiler;
mod consensus;
mod genesis;
mod host;
mod instance;
mod keys;
mod parachains;
mod rewrite;
#[cfg(test)]
mod tests;
mod transactions;
mod version;

pub use genesis::{GenesisEntries, development_genesis};
pub use keys::GeneratedKeys;

use baton_primitives::{
    Bytes, codec,
    crypto::Keystore,
    runtime::{Result, Runtime, RuntimeError},
    state::{CODE_KEY, State, Trie},
    trie::Layout,
};
use baton_store::Overlay;
use compiler::Compiler;
use instance::Program;
use parity_scale_codec::{Decode, Encode};
use std::{fmt::Display, path::PathBuf};
use version::REQUIRED_APIS;

const HEAP_PAGES_KEY: &[u8] = b":heappages";
/// Newer runtimes park an upgrade here for one block. It runs that block, but answers no queries yet.
const PENDING_CODE_KEY: &[u8] = b":pending_code";
/// Substrate's default: 128 MiB.
const DEFAULT_HEAP_PAGES: u64 = 2048;

/// Runs whichever runtime a state holds. One value can serve many threads, nodes and chains.
pub struct WasmRuntime {
    compiler: Compiler,
    keystore: Keystore,
}

impl WasmRuntime {
    /// Compiled code is kept in `cache_dir`, which several processes may share, and which only the node's user may
    /// be able to write to. `keystore` gets the keys of [`Self::generate_session_keys`]; no other call reaches it.
    pub fn new(cache_dir: Option<PathBuf>, keystore: Keystore) -> Result<Self> {
        Ok(Self { compiler: Compiler::new(cache_dir)?, keystore })
    }

    /// Compiles the runtime in `state`, and refuses it with all that is missing if a node cannot run on it.
    pub fn check(&self, state: &dyn State) -> Result<()> {
        let program = self.program(state)?;
        let apis = REQUIRED_APIS.iter().filter_map(|&(api, needed)| match program.api_version(api) {
            0 => Some(format!("it has no {api} API")),
            found if found < needed => {
                Some(format!("its {api} API has version {found}, and {needed} is needed"))
            }
            _ => None,
        });
        let imports = program.compiled.missing_imports.iter().filter(|name| !host::is_optional(name));
        let imports = imports.map(|name| format!("it imports the unknown host function {name:?}"));
        let missing: Vec<_> = apis.chain(imports).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let version = &program.compiled.version;
        Err(rejected(format_args!(
            "Baton cannot run the runtime {:?} {}: {}",
            version.spec_name,
            version.spec_version,
            missing.join("; ")
        )))
    }

    /// The trie layout that `code` uses. Only code from before 2021, which declares no version, gets compiled.
    pub fn layout_of(&self, code: &Bytes) -> Result<Layout> {
        match version::embedded(&compiler::expand(code)?) {
            Some(version) => Ok(version.layout),
            None => Ok(self.compiler.get(code)?.version.layout),
        }
    }

    fn program(&self, state: &dyn State) -> Result<Program> {
        let code = state.get(Trie::Main, CODE_KEY)?.ok_or_else(|| rejected("the state has no :code"))?;
        self.program_of(&code, state)
    }

    /// The code that builds and executes a child of the state's block.
    fn block_program(&self, state: &dyn State) -> Result<Program> {
        match state.get(Trie::Main, PENDING_CODE_KEY)? {
            Some(code) => self.program_of(&code, state),
            None => self.program(state),
        }
    }

    fn program_of(&self, code: &Bytes, state: &dyn State) -> Result<Program> {
        let heap_pages =
            state.get(Trie::Main, HEAP_PAGES_KEY)?.and_then(|pages| u64::decode(&mut &*pages).ok());
        Ok(Program {
            compiled: self.compiler.get(code)?,
            heap_pages: heap_pages.unwrap_or(DEFAULT_HEAP_PAGES),
        })
    }

    /// One call whose writes are undone.
    fn query<T: Decode>(&self, state: &mut dyn State, method: &str, arguments: impl Encode) -> Result<T> {
        self.program(state)?.query(state, method, arguments)
    }
}

impl Runtime for WasmRuntime {}

fn empty_state() -> Overlay {
    Overlay::in_memory([])
}

/// Runs `work`, and keeps its writes only if `keep` says so.
fn transact<T>(
    state: &mut dyn State,
    work: impl FnOnce(&mut dyn State) -> T,
    keep: impl FnOnce(&T) -> bool,
) -> T {
    state.begin();
    let outcome = work(state);
    if keep(&outcome) {
        state.commit()
    } else {
        state.rollback()
    };
    outcome
}

/// A node that knows a newer format would understand the answer, so failing to is no verdict on the input.
fn decode_answer<T: Decode>(method: &str, answer: &[u8]) -> Result<T> {
    codec::decode(answer)
        .map_err(|error| unavailable(format_args!("cannot read the answer of {method}: {error}")))
}

fn rejected(reason: impl Display) -> RuntimeError {
    RuntimeError::Rejected(reason.to_string())
}

fn unavailable(reason: impl Display) -> RuntimeError {
    RuntimeError::Unavailable(format!("{reason:#}"))
}
