//! Chain specs: the file that tells a node which chain it is on.

mod consensus;
mod file;
mod locate;
mod substrate;
mod wasm;

pub use consensus::Consensus;
pub(crate) use consensus::DEVELOPMENT_HASHES_PER_BLOCK;
pub(crate) use file::checked_id;
pub use wasm::RelayCode;

use crate::Parachain;
use baton_chain::{Genesis, GenesisState};
use baton_erasure::{Code, Coder};
use baton_executor::relay::WasmRuntime;
use baton_network_bridge::Bootnode;
use baton_orchestrator::SystemTime;
use baton_primitives::{Hash, Header, authoring::Authoring, runtime::Runtime};
use baton_runtime::{BuiltIn, ParaGenesis, Rules};
use serde::{Deserialize, Serialize};
use std::{path::Path, sync::Arc, time::Duration};
use wasm::FastClock;

/// Under this key the genesis state names the erasure code, so that nodes which disagree on it have different chains.
const ERASURE_CODE_KEY: &[u8] = b":erasure_code";

const CONSENSUS_KEY: &[u8] = b":consensus";

/// A spec cannot be read, or describes a chain that cannot run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SpecError(String);

impl SpecError {
    pub(crate) fn new(reason: impl ToString) -> Self {
        Self(reason.to_string())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ChainType {
    /// Publicly known keys and misbehaving validators are allowed.
    Development,
    Local,
    #[default]
    Live,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum GenesisSource {
    BuiltIn(Box<baton_runtime::Genesis>),
    /// The state of a Wasm runtime, with its code.
    Raw(Arc<GenesisState>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChainSpec {
    pub(crate) name: String,
    /// Names the chain's folder under a base path.
    pub(crate) id: String,
    pub(crate) chain_type: ChainType,
    pub(crate) bootnodes: Vec<Bootnode>,
    /// `None` picks the faster code for the size of the validator set.
    pub(crate) erasure_code: Option<Code>,
    pub(crate) consensus: Consensus,
    /// For wallets, such as the token's symbol.
    pub(crate) properties: serde_json::Map<String, serde_json::Value>,
    clock: Option<FastClock>,
    /// The fields of a published spec that keep Baton from running it.
    unsupported: Vec<&'static str>,
    pub(crate) genesis: GenesisSource,
}

impl ChainSpec {
    /// A development chain on the built-in runtime. Validator i has the keys of the i-th development account:
    /// `//Alice`, `//Bob` and so on.
    pub fn development(validators: usize, parachains: &[Parachain], slot_duration: Duration) -> Self {
        let para = |para: &Parachain| ParaGenesis::new(para.id, para.code.clone(), para.genesis_head.clone());
        let paras = parachains.iter().map(para).collect();
        Self::built_in(baton_runtime::Genesis::development(
            validators,
            paras,
            slot_duration.as_millis() as u64,
        ))
    }

    /// A live chain on the built-in runtime.
    pub(crate) fn live(genesis: baton_runtime::Genesis) -> Self {
        Self { chain_type: ChainType::Live, ..Self::built_in(genesis) }
    }

    fn built_in(genesis: baton_runtime::Genesis) -> Self {
        Self::on(GenesisSource::BuiltIn(Box::new(genesis)))
    }

    fn on(genesis: GenesisSource) -> Self {
        Self {
            name: "Development".into(),
            id: "dev".into(),
            chain_type: ChainType::Development,
            bootnodes: Vec::new(),
            erasure_code: None,
            consensus: Consensus::default(),
            properties: Default::default(),
            clock: None,
            unsupported: Vec::new(),
            genesis,
        }
    }

    /// The genesis of a chain on the built-in runtime, to adjust.
    pub fn built_in_genesis(&mut self) -> Option<&mut baton_runtime::Genesis> {
        let GenesisSource::BuiltIn(genesis) = &mut self.genesis else { return None };
        Some(genesis)
    }

    /// Seats each list of validators as a backing group. A validator that is in two lists sits with the first.
    pub(crate) fn seat_together<'a>(
        &mut self,
        lists: impl Iterator<Item = &'a [usize]>,
    ) -> Result<(), SpecError> {
        let Some(genesis) = self.built_in_genesis() else { return Ok(()) };
        let mut seated = std::collections::BTreeSet::new();
        for list in lists {
            let fresh: Vec<_> = list.iter().copied().filter(|validator| seated.insert(*validator)).collect();
            if fresh.len() > 1 {
                genesis.seat_together(&fresh).map_err(SpecError::new)?;
            }
        }
        Ok(())
    }

    pub(crate) fn is_development(&self) -> bool {
        self.chain_type == ChainType::Development
    }

    /// Builds block 0, and all else that follows from the spec.
    pub(crate) fn load(&self) -> Result<LoadedChain, SpecError> {
        self.load_cached(None)
    }

    /// A Wasm runtime's compiled code is kept in `cache`.
    pub(crate) fn load_cached(&self, cache: Option<&Path>) -> Result<LoadedChain, SpecError> {
        self.load_with(|| wasm::host(cache))
    }

    fn load_with(
        &self,
        host: impl FnOnce() -> Result<Arc<WasmRuntime>, SpecError>,
    ) -> Result<LoadedChain, SpecError> {
        self.check_consensus()?;
        match &self.genesis {
            GenesisSource::BuiltIn(source) => self.load_built_in(source),
            GenesisSource::Raw(state) => wasm::load(self, state, host()?),
        }
    }

    /// Block 0, also of a chain that Baton cannot run.
    pub(crate) fn genesis_header(&self) -> Result<Header, SpecError> {
        match &self.genesis {
            GenesisSource::BuiltIn(source) => Ok(self.load_built_in(source)?.genesis.header),
            GenesisSource::Raw(state) => wasm::genesis_header(state),
        }
    }

    /// This chain on the older rules that give it this genesis hash. A program or script that makes its spec anew at
    /// each start gets the newest rules, and must still find the chain that it has stored.
    pub(crate) fn load_as_begun(&self, genesis_hash: Hash) -> Option<LoadedChain> {
        let GenesisSource::BuiltIn(source) = &self.genesis else { return None };
        (Rules::FIRST.0..source.rules.0).map(Rules).find_map(|rules| {
            let mut source = source.clone();
            source.rules = rules;
            let chain =
                self.load_built_in(&source).ok().filter(|chain| chain.genesis_hash() == genesis_hash)?;
            tracing::warn!("The stored chain began on rules {rules}, so the spec's newer rules do not apply");
            Some(chain)
        })
    }

    fn load_built_in(&self, source: &baton_runtime::Genesis) -> Result<LoadedChain, SpecError> {
        let most_validators = source.configuration.max_validators as usize;
        let fastest =
            if most_validators <= Code::Matrix.max_validators() { Code::Matrix } else { Code::Polkadot };
        let code = self.erasure_code.unwrap_or(fastest);
        if most_validators > code.max_validators() {
            let limit = code.max_validators();
            return Err(SpecError(format!(
                "the {code} erasure code serves {limit} validators, and max_validators is {most_validators}"
            )));
        }
        let mut entries = source.storage().map_err(|error| SpecError(format!("genesis.builtIn.{error}")))?;
        entries.insert(ERASURE_CODE_KEY.into(), code.to_string().into());
        entries.insert(CONSENSUS_KEY.into(), self.consensus.commitment(source.authoring));
        let state = GenesisState {
            main: entries.into_iter().map(|(key, value)| (key, value.into())).collect(),
            ..Default::default()
        };
        let runtime = Arc::new(BuiltIn);
        let genesis = Genesis::build(&state, &*runtime).map_err(SpecError::new)?;
        Ok(LoadedChain {
            genesis,
            runtime,
            wasm: None,
            authoring: source.authoring,
            consensus: self.consensus.clone(),
            coder: Coder::new(code),
            development: self.is_development(),
            clock: self.clock,
        })
    }
}

/// A chain that is ready to run.
#[derive(Clone)]
pub(crate) struct LoadedChain {
    pub(crate) genesis: Genesis,
    pub(crate) runtime: Arc<dyn Runtime>,
    /// `runtime` once more, if it is a Wasm one.
    pub(crate) wasm: Option<Arc<WasmRuntime>>,
    pub(crate) coder: Coder,
    pub(crate) authoring: Authoring,
    pub(crate) consensus: Consensus,
    pub(crate) development: bool,
    clock: Option<FastClock>,
}

impl LoadedChain {
    pub(crate) fn genesis_hash(&self) -> Hash {
        self.genesis.header.hash()
    }

    pub(crate) fn slot_duration(&self) -> Duration {
        Duration::from_millis(self.genesis.babe.slot_duration_ms)
    }

    /// How many times as fast as the system's clock the chain's runs.
    fn clock_speed(&self) -> f64 {
        self.clock.map_or(1.0, |clock| self.genesis.babe.slot_duration_ms as f64 / clock.slot_ms.get() as f64)
    }

    pub(crate) fn time(&self) -> SystemTime {
        self.clock.map_or_else(SystemTime::real, |clock| {
            SystemTime::accelerated(self.clock_speed(), clock.origin_ms)
        })
    }
}
