//! Chains on the Wasm runtime of a Polkadot SDK relay chain.

use super::{ChainSpec, GenesisSource, LoadedChain, SpecError, file::read_bounded};
use crate::Parachain;
use baton_chain::{Genesis, GenesisState};
use baton_erasure::{Code, Coder};
use baton_executor::relay::{WasmRuntime, development_genesis};
use baton_orchestrator::{SystemTime, TimeSource};
use baton_primitives::{
    Bytes, Hash, Header, Timestamp,
    crypto::Keystore,
    state::{CODE_KEY, State, Trie},
    text,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::{num::NonZeroU64, path::Path, sync::Arc, time::Duration};

/// Where a Substrate spec may hold its code: raw, raw in the old form, and in the two plain forms.
const CODE_POINTERS: [&str; 4] = [
    "/genesis/raw/top/0x3a636f6465",
    "/genesis/raw/0/0x3a636f6465",
    "/genesis/runtimeGenesis/code",
    "/genesis/runtime/system/code",
];

/// A Wasm runtime's slot duration is fixed, so a development chain gets shorter slots from a faster clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct FastClock {
    /// How long a slot really takes.
    pub(crate) slot_ms: NonZeroU64,
    /// When this clock agreed with the system's.
    pub(crate) origin_ms: Timestamp,
}

pub(super) fn host(cache: Option<&Path>) -> Result<Arc<WasmRuntime>, SpecError> {
    WasmRuntime::new(cache.map(Into::into), Keystore::default()).map(Arc::new).map_err(SpecError::new)
}

/// The code of a relay runtime, to start development chains on. It is compiled once for all of them.
#[derive(Clone)]
pub struct RelayCode {
    code: Bytes,
    host: Arc<WasmRuntime>,
}

impl RelayCode {
    /// Reads a Wasm blob, or a chain spec that holds one. Compiled code is kept in `cache`.
    pub fn read(path: &Path, cache: Option<&Path>) -> Result<Self, SpecError> {
        let code = read_bounded(path).and_then(|file| code_in(&file));
        let code = code.map_err(|error| SpecError(format!("runtime {}: {error}", path.display())))?;
        Ok(Self { code, host: host(cache)? })
    }

    pub(crate) fn hash(&self) -> Hash {
        Hash::of(&self.code)
    }

    /// A development chain, built by the runtime's own genesis builder. Validator i has the keys of the i-th
    /// development account. With `slot_duration`, nodes share a clock, starting now, on which a slot takes that long.
    pub fn development(
        &self,
        validators: usize,
        parachains: &[Parachain],
        slot_duration: Option<Duration>,
    ) -> Result<ChainSpec, SpecError> {
        let paras: Vec<_> =
            parachains.iter().map(|it| (it.id, it.code.clone(), it.genesis_head.clone())).collect();
        let entries =
            development_genesis(&self.host, &self.code, validators, &paras).map_err(SpecError::new)?;
        let state = GenesisState { main: entries.main, children: entries.children };
        let mut spec = ChainSpec::on(GenesisSource::Raw(Arc::new(state)));
        let own = self.load(&spec)?.slot_duration();
        let slot_ms = slot_duration
            .filter(|slot| *slot != own)
            .and_then(|slot| NonZeroU64::new(slot.as_millis() as u64));
        spec.clock = slot_ms.map(|slot_ms| FastClock { slot_ms, origin_ms: SystemTime::real().now() });
        Ok(spec)
    }

    pub(crate) fn load(&self, spec: &ChainSpec) -> Result<LoadedChain, SpecError> {
        spec.load_with(|| Ok(self.host.clone()))
    }
}

fn code_in(file: &[u8]) -> Result<Bytes, SpecError> {
    let Some(json) = text::decode_file(file).ok().filter(|text| text.trim_start().starts_with('{')) else {
        return baton_executor::load_code(file).map(|code| code.0).map_err(SpecError::new);
    };
    let spec: Value = serde_json::from_str(&json).map_err(SpecError::new)?;
    let code = CODE_POINTERS.iter().find_map(|pointer| spec.pointer(pointer)?.as_str());
    let code = code.ok_or_else(|| SpecError::new("this chain spec holds no :code"))?;
    text::from_hex(code).map(Bytes::from).map_err(|error| SpecError(format!(":code: {error}")))
}

/// Block 0 of any raw spec, also of one that Baton cannot run.
pub(super) fn genesis_header(state: &GenesisState) -> Result<Header, SpecError> {
    let code = state.main.get(CODE_KEY).ok_or_else(|| SpecError::new("the state has no :code"))?;
    let layout = host(None)?.layout_of(code).map_err(SpecError::new)?;
    state.to_overlay().root(Trie::Main, layout).map(Header::genesis).map_err(SpecError::new)
}

pub(super) fn load(
    spec: &ChainSpec,
    state: &GenesisState,
    host: Arc<WasmRuntime>,
) -> Result<LoadedChain, SpecError> {
    if spec.erasure_code.is_some_and(|code| code != Code::Polkadot) {
        return Err(SpecError::new("a Wasm runtime needs the polkadot erasure code"));
    }
    host.check(&state.to_overlay()).map_err(SpecError::new)?;
    if !spec.unsupported.is_empty() {
        return Err(SpecError(format!(
            "Baton does not support the spec's {}",
            spec.unsupported.join(" and ")
        )));
    }
    Ok(LoadedChain {
        genesis: Genesis::build(state, &*host).map_err(SpecError::new)?,
        runtime: host.clone(),
        wasm: Some(host),
        authoring: Default::default(),
        consensus: spec.consensus.clone(),
        coder: Coder::new(Code::Polkadot),
        development: spec.is_development(),
        clock: spec.clock,
    })
}
