//! Whole networks on one thread, in virtual time, replayable from a seed.
//!
//! ```
//! use baton::sim::{self, Scenario};
//!
//! let mut scenario = Scenario::new(4, 1);
//! scenario.slots = 8;
//! let outcome = sim::simulation(scenario).unwrap().run(7);
//! assert_eq!(outcome.violations, []);
//! ```

pub use baton_simulator::{
    Adversary, DiskFault, DiskSnapshot, Fault, FaultKind, Invariant, Links, Move, Network, Outcome, Role,
    Scenario, ScenarioError, SimDisk, Simulation, Violation,
};

use crate::{
    ChainSpec, Parachain, RelayCode, SpecError,
    assembly::{Parts, assemble},
    pallets,
    spec::{DEVELOPMENT_HASHES_PER_BLOCK, LoadedChain},
};
use baton_chain::Ledger;
use baton_executor::{InProcess, Limits};
use baton_network_bridge::Bootnode;
use baton_orchestrator::{Changes, Overseer, VirtualTime};
use baton_primitives::{
    BlockNumber, Extrinsic,
    crypto::{KeyType, Keystore, development_uri, sr25519::Pair},
    pow::{Algorithm, Blake2b},
    state::State,
};
use baton_runtime::{AccountId, Balance, BalanceGenesis, Call, query};
use baton_simulator::{Blueprint, ChainFacts, Errand, Machine};
use parking_lot::Mutex;
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// A tenth of a real node's, so that code which never halts costs a run little time.
const FUEL: u64 = 1_000_000_000;

/// Without GRANDPA a block must settle within a scenario's recovery time.
const SETTLE_DEPTH_BLOCKS: u32 = 24;

/// Pays the fees of a fisherman's reports.
const FISHERMAN_BALANCE: Balance = 1_000_000_000;

const FORCED_CHANGE_DELAY_BLOCKS: BlockNumber = 5;

/// The account key of [`Role::Fisherman`].
pub fn fisherman_key() -> Pair {
    Pair::from_uri(&"//Fisherman".parse().expect("the URI is one hard junction"))
}

/// The scenario's network on a development chain with sample parachains.
pub fn simulation(scenario: Scenario) -> Result<Simulation, SpecError> {
    scenario.check().map_err(SpecError::new)?;
    let parachains = Parachain::samples(scenario.paras, scenario.pov_bytes);
    let spec = spec_for(&scenario, &parachains)?;
    simulation_of(scenario, &spec, parachains)
}

/// The same on a Wasm runtime. It seats validators as it likes, so those that misbehave may be in different groups.
pub fn simulation_on(scenario: Scenario, code: &RelayCode) -> Result<Simulation, SpecError> {
    scenario.check().map_err(SpecError::new)?;
    if scenario.epoch_slots.is_some() || scenario.needed_approvals.is_some() || scenario.group_size.is_some()
    {
        return Err(SpecError::new(
            "epoch_slots, needed_approvals and group_size cannot be set on a Wasm runtime",
        ));
    }
    if scenario.fisherman_bond.is_some() || scenario.record_approvals {
        return Err(SpecError::new("fisherman_bond and record_approvals need the built-in runtime"));
    }
    let is_call = |fault: &Fault| matches!(fault.kind, FaultKind::Retirement | FaultKind::Departure);
    if scenario.adversary.is_some() || scenario.transfers_per_slot > 0 || scenario.faults.iter().any(is_call)
    {
        return Err(SpecError::new(
            "an adversary, transfers, retirements and departures need the built-in runtime",
        ));
    }
    let parachains = Parachain::samples(scenario.paras, scenario.pov_bytes);
    let mut spec = code.development(scenario.validators, &parachains, None)?;
    adopt_settings(&mut spec, &scenario)?;
    simulation_of_chain(scenario, code.load(&spec)?, parachains)
}

/// The scenario without the settings that a Wasm runtime makes itself.
pub(crate) fn for_wasm(mut scenario: Scenario) -> Scenario {
    (scenario.epoch_slots, scenario.erasure_code, scenario.authoring) = (None, None, Default::default());
    (scenario.needed_approvals, scenario.group_size) = (None, None);
    (scenario.fisherman_bond, scenario.record_approvals) = (None, false);
    scenario
}

fn adopt_settings(spec: &mut ChainSpec, scenario: &Scenario) -> Result<(), SpecError> {
    spec.erasure_code = scenario.erasure_code;
    let consensus = &mut spec.consensus;
    (consensus.grandpa, consensus.settle_depth_blocks) = (scenario.grandpa, SETTLE_DEPTH_BLOCKS);
    consensus.finality_delay_blocks = scenario.finality_delay_blocks;
    consensus.duplicate_threshold_percent = Some(scenario.duplicate_threshold_percent);
    spec.set_authoring(scenario.authoring)
}

/// The development chain that a scenario asks for, with these parachains.
pub fn spec_for(scenario: &Scenario, parachains: &[Parachain]) -> Result<ChainSpec, SpecError> {
    let mut spec =
        ChainSpec::development(scenario.validators, parachains, Duration::from_millis(scenario.slot_ms));
    adopt_settings(&mut spec, scenario)?;
    let groups = scenario.misbehaving.iter().map(|entry| entry.validators.as_slice());
    spec.seat_together(groups.chain(scenario.adversary.iter().map(Adversary::backers)))?;
    if let Some(genesis) = spec.built_in_genesis() {
        let configuration = &mut genesis.configuration;
        genesis.epoch_length_slots = scenario.epoch_slots.unwrap_or(genesis.epoch_length_slots);
        configuration.needed_approvals = scenario.needed_approvals.unwrap_or(configuration.needed_approvals);
        configuration.group_size = scenario.group_size.unwrap_or(configuration.group_size);
        configuration.record_approvals = scenario.record_approvals;
        if let Some(bond) = scenario.fisherman_bond {
            let mut funds = BalanceGenesis::new(fisherman_key().public().into(), FISHERMAN_BALANCE);
            funds.bonded = bond;
            genesis.balances.push(funds);
        }
    }
    Ok(spec)
}

/// The scenario's network on a chain of your own, whose validators have development keys. Each of `parachains`
/// gets a collator.
pub fn simulation_of(
    scenario: Scenario,
    spec: &ChainSpec,
    parachains: Vec<Parachain>,
) -> Result<Simulation, SpecError> {
    simulation_of_chain(scenario, spec.load()?, parachains)
}

fn simulation_of_chain(
    mut scenario: Scenario,
    chain: LoadedChain,
    parachains: Vec<Parachain>,
) -> Result<Simulation, SpecError> {
    scenario.paras = parachains.len();
    scenario.check().map_err(SpecError::new)?;
    let validator = Arc::new(InProcess::new(Limits::default().with_fuel(FUEL)));
    let blueprint = Nodes { chain, parachains, validator, accounts: Mutex::default() };
    Ok(Simulation::new(scenario, Arc::new(blueprint)))
}

struct Nodes {
    chain: LoadedChain,
    parachains: Vec<Parachain>,
    /// Shared, so that each para's code is compiled once.
    validator: Arc<InProcess>,
    /// The development validators whose keys were handed out, by account.
    accounts: Mutex<BTreeMap<[u8; 32], usize>>,
}

impl Blueprint for Nodes {
    fn chain(&self) -> ChainFacts {
        let slot_duration = self.chain.slot_duration();
        ChainFacts {
            genesis: self.chain.genesis_hash(),
            slot_duration,
            start: baton_primitives::Slot::at(VirtualTime::DEFAULT_START, slot_duration).start(slot_duration),
            paras: self.parachains.iter().map(|para| para.id).collect(),
            runtime: self.chain.runtime.clone(),
            coder: self.chain.coder.clone(),
            validator: self.validator.clone(),
        }
    }

    fn keystore(&self, validator: usize) -> Keystore {
        let keystore = development_uri(validator).parse().and_then(|uri| Keystore::with_session_keys(&uri));
        let keystore = keystore.expect("a development URI is one hard junction");
        self.accounts
            .lock()
            .extend(keystore.public_keys(KeyType::BABE).into_iter().map(|account| (account, validator)));
        keystore
    }

    fn launch(&self, machine: Machine, changes: &Changes) -> Result<Overseer, String> {
        let chain = self.chain.clone();
        let mut network = baton_network_bridge::Config::new(
            chain.genesis_hash(),
            &machine.node_key_seed,
            chain.slot_duration(),
        );
        network.public_addresses = vec![machine.address];
        network.bootnodes =
            machine.bootnodes.iter().map(|&(peer, address)| Bootnode { address, peer: Some(peer) }).collect();
        let algorithm: Arc<dyn Algorithm> = Arc::new(Blake2b);
        let ledger_config = chain.ledger_config(&algorithm).map_err(|error| error.to_string())?;
        let mut mining = baton_pow_miner::Config::new(algorithm, chain.slot_duration());
        mining.hashes_per_block_time = Some(DEVELOPMENT_HASHES_PER_BLOCK);
        let parts = Parts {
            mining: matches!(machine.role, Role::Validator(_) | Role::Miner).then_some(mining),
            warp: machine.role == Role::WarpFollower,
            ledger: Ledger::open(&machine.edges.disk, &chain.genesis, ledger_config)
                .map_err(|error| error.to_string())?,
            collating: self.parachains.iter().find(|para| machine.role == Role::Collator(para.id)).cloned(),
            fisherman: (machine.role == Role::Fisherman)
                .then(|| baton_fisherman::Config::new(fisherman_key())),
            validator: self.validator.clone(),
            edges: machine.edges,
            link: machine.link,
            overseer: machine.overseer,
            chain,
            network,
        };
        assemble(parts, changes).map_err(|error| error.to_string())
    }

    fn slashed(&self, state: &mut dyn State) -> Vec<usize> {
        let slashed = match self.chain.wasm {
            Some(_) => pallets::offenders(state).ok(),
            None => {
                query::summary(state).ok().map(|it| it.slashed.iter().map(|slash| slash.account).collect())
            }
        };
        let accounts = self.accounts.lock();
        slashed.iter().flatten().filter_map(|account| accounts.get(&account.0).copied()).collect()
    }

    fn transaction(&self, errand: Errand, state: &mut dyn State) -> Option<Extrinsic> {
        // The funded accounts follow the validators, and the first validator governs.
        let (signer, call) = match errand {
            Errand::Transfer { user } => (
                self.chain.genesis.babe.authorities.len() + user,
                Call::Transfer { to: AccountId::development(0), amount: 1 },
            ),
            Errand::Chill(validator) => (validator, Call::Chill),
            Errand::ForceChill(validator) => {
                (0, Call::ForceChill { account: AccountId::development(validator) })
            }
            Errand::ForceChange { last_finalized } => {
                (0, Call::ForceGrandpaChange { delay: FORCED_CHANGE_DELAY_BLOCKS, last_finalized })
            }
            _ => return None,
        };
        let signer = Pair::from_uri(&development_uri(signer).parse().ok()?);
        let nonce = query::account(state, &signer.public().into()).ok()?.nonce;
        Some(call.sign(&signer, nonce, self.chain.genesis_hash()))
    }

    fn slots_without_paras(&self) -> u64 {
        if self.chain.wasm.is_some() { self.chain.genesis.babe.epoch_length } else { 0 }
    }
}
