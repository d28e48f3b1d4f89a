//! One node on the production edges: the system clock, QUIC, sled and threads.

use crate::{
    ChainSpec, Misbehaviour, Parachain, RpcConfig,
    assembly::{Parts, assemble},
    base_path::{self, ChainDir},
    database, http,
    keys::{self, DevelopmentKeys},
    rpc,
    spec::LoadedChain,
    status::{Latest, Monitor},
};
use baton_chain::Ledger;
use baton_executor::{InProcess, PoolConfig, Validator, WorkerPool};
use baton_messages::{PeerId, wire};
use baton_network_bridge::Bootnode;
use baton_orchestrator::{Changes, Clock, Compute, Edges, Health, Overseer, Placement, ThreadPool, Wiring};
use baton_primitives::{
    authoring::Authoring,
    crypto::{KeyType, Keystore},
    pow,
};
use baton_store::{Blocks, Directory, RecordCopy, RecordError, SigningRecord};
use rand::{Rng, rngs::OsRng};
use std::{
    fmt::Display,
    fs::File,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

pub(crate) const DEFAULT_PORT: u16 = 30333;
pub(crate) const DEFAULT_PROMETHEUS_PORT: u16 = 9615;
pub(crate) const DEFAULT_RPC_PORT: u16 = 9944;
/// The argument that turns a [`Program`](crate::Program) into a validation worker.
pub(crate) const WORKER_ARGUMENT: &str = "validation-worker";
/// Subsystems give the reason for a fatal error as text, and this is how the store speaks of damage.
const DAMAGE: &str = "stored data is damaged";
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(3);
/// Time for peers to be told that our connections are closing.
const FAREWELL: Duration = Duration::from_millis(50);

/// Why a node cannot start or go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NodeError(String);

impl NodeError {
    pub(crate) fn new(reason: impl Display) -> Self {
        Self(reason.to_string())
    }

    pub(crate) fn at(path: &Path, reason: impl Display) -> Self {
        Self(format!("{}: {reason}", path.display()))
    }
}

/// Where parachain code runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Validation {
    /// In confined processes of this program, which must be a [`Program`](crate::Program).
    Workers,
    /// In this process, beside the keys. For tests.
    InProcess,
}

#[derive(Clone)]
#[non_exhaustive]
pub struct NodeConfig {
    pub spec: ChainSpec,
    pub base_path: PathBuf,
    pub name: String,
    /// Whether to sign with the session keys under the base path.
    pub validator: bool,
    /// Keys to sign with besides those.
    pub keystore: Keystore,
    pub collating: Option<Parachain>,
    /// Checks included candidates, and reports bad ones with a bonded account.
    pub fisherman: Option<baton_fisherman::Config>,
    /// Port 0 picks a free port, here and below.
    pub listen: SocketAddr,
    pub prometheus: Option<SocketAddr>,
    pub rpc: Option<SocketAddr>,
    pub rpc_config: RpcConfig,
    /// Where a compiled Wasm runtime is kept, if not under the base path. Nodes of one user may share it.
    pub runtime_cache: Option<PathBuf>,
    /// Where peers reach this node, if that is not `listen`.
    pub public_addresses: Vec<SocketAddr>,
    /// Besides those in the spec.
    pub bootnodes: Vec<Bootnode>,
    pub validation: Validation,
    /// Whether a new node verifies the changes of voter set and fetches a recent state, instead of every block.
    pub warp_sync: bool,
    /// How many finalized blocks keep their state; `None` keeps all.
    pub kept_states: Option<u32>,
    /// How many finalized blocks keep their body; `None` keeps all.
    pub kept_bodies: Option<u32>,
    /// Whether to mine, on a chain with proof of work.
    pub mine: bool,
    /// The most nonces to try in one block time; `None` keeps one core busy.
    pub hashes_per_block: Option<u64>,
    pub pow_algorithm: Arc<dyn pow::Algorithm>,
    /// Refused unless the chain is a development one.
    pub misbehaviours: Vec<Misbehaviour>,
    pub changes: Changes,
}

impl NodeConfig {
    /// A node that follows the chain, on Polkadot's usual ports.
    pub fn new(spec: ChainSpec, base_path: impl Into<PathBuf>) -> Self {
        Self {
            spec,
            base_path: base_path.into(),
            name: "baton".into(),
            validator: false,
            keystore: Keystore::default(),
            collating: None,
            fisherman: None,
            listen: (Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into(),
            prometheus: Some((Ipv4Addr::LOCALHOST, DEFAULT_PROMETHEUS_PORT).into()),
            rpc: Some((Ipv4Addr::LOCALHOST, DEFAULT_RPC_PORT).into()),
            rpc_config: RpcConfig::default(),
            runtime_cache: None,
            public_addresses: Vec::new(),
            bootnodes: Vec::new(),
            validation: Validation::Workers,
            warp_sync: false,
            kept_states: baton_chain::Config::default().kept_states,
            kept_bodies: baton_chain::Config::default().kept_bodies,
            mine: false,
            hashes_per_block: None,
            pow_algorithm: Arc::new(pow::Blake2b),
            misbehaviours: Vec::new(),
            changes: Changes::new(),
        }
    }
}

/// A running node. Its methods block, so call them outside any async runtime.
pub struct Node {
    overseer: Overseer,
    peer: PeerId,
    address: SocketAddr,
    rpc: Option<rpc::Server>,
    /// Runs QUIC and the metrics server.
    io: tokio::runtime::Runtime,
    witness: database::Witness,
    _lock: File,
}

impl Node {
    pub fn start(config: NodeConfig) -> Result<Self, NodeError> {
        if !config.misbehaviours.is_empty() && !config.spec.is_development() {
            return Err(NodeError::new(
                "a validator may misbehave only on a chain whose chainType is Development",
            ));
        }
        let lock = base_path::lock(&config.base_path)?;
        let dir = ChainDir::new(&config.base_path, &config.spec.id);
        database::refuse_newer(&dir)?;
        let cache = config.runtime_cache.clone().unwrap_or_else(|| dir.compiled_runtimes());
        let chain = config.spec.load_cached(Some(&cache)).map_err(NodeError::new)?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        if config.mine && chain.authoring != Authoring::Pow {
            return Err(NodeError::new(format_args!(
                "there is nothing to mine: this chain authors with {}",
                chain.authoring
            )));
        }
        let until_launch =
            chain.first_slot().start(chain.slot_duration()).since(Clock::new(chain.time()).now());
        if !until_launch.is_zero() {
            return Err(NodeError::new(format_args!(
                "the chain has not launched: its consensus.launchTimeMs is {} s ahead of this machine's clock",
                until_launch.as_secs()
            )));
        }
        let (chain, edges) = open_edges(&config, &dir, chain, cores)?;
        let mut ledger_config = chain.ledger_config(&config.pow_algorithm).map_err(NodeError::new)?;
        (ledger_config.kept_states, ledger_config.kept_bodies) = (config.kept_states, config.kept_bodies);
        let mut mining = baton_pow_miner::Config::new(config.pow_algorithm.clone(), chain.slot_duration());
        mining.hashes_per_block_time = config.hashes_per_block;
        let ledger = Ledger::open(&edges.disk, &chain.genesis, ledger_config);
        let ledger = ledger.map_err(|error| database::explain(&dir, error))?;
        let finalized =
            Blocks::new(&edges.disk).finalized().map_err(NodeError::new)?.unwrap_or_default().number;
        if finalized == 0 && !chain.development && chain.consensus.launch_time_ms.is_none() {
            tracing::warn!(
                "The spec has no consensus.launchTimeMs: if this chain is new, one faulty author can keep it from starting"
            );
        }

        let mut io = tokio::runtime::Builder::new_multi_thread();
        let io = io
            .worker_threads((cores / 2).clamp(1, 4))
            .thread_name("io")
            .enable_all()
            .build()
            .map_err(NodeError::new)?;
        let (seed, genesis) = (keys::node_key(&dir.node_key())?, chain.genesis_hash());
        let transport = baton_transport_quic::Config::new(
            config.listen,
            *seed,
            genesis,
            wire::PROTOCOL_VERSION,
            wire::protocols(),
        );
        let (link, address) =
            io.block_on(async { baton_transport_quic::start(transport) }).map_err(NodeError::new)?;
        let peer = link.transport.local_peer();
        let mut network = baton_network_bridge::Config::new(genesis, &seed, chain.slot_duration());
        network.public_addresses = [&config.public_addresses[..], &[address]].concat();
        network.bootnodes = [&config.spec.bootnodes[..], &config.bootnodes].concat();
        let metrics_listener = config.prometheus.map(http::bind).transpose()?;
        let rpc_listener = config.rpc.map(http::bind).transpose()?;

        let (rpc_chain, feed) = (rpc::ChainAccess::new(&chain, &ledger, &edges), rpc::Feed::new());
        let facts = rpc::NodeFacts {
            chain_name: config.spec.name.clone(),
            chain_type: config.spec.chain_type,
            properties: config.spec.properties.clone(),
            validator: config.validator || !config.keystore.public_keys(KeyType::BABE).is_empty(),
            has_bootnodes: !network.bootnodes.is_empty(),
            address: Bootnode { address, peer: Some(peer) },
            key_dir: dir.keystore(),
            starting_block: Blocks::new(&edges.disk)
                .best()
                .map_err(NodeError::new)?
                .unwrap_or_default()
                .number,
        };
        let (validator, slot_duration) = (facts.validator, chain.slot_duration());
        let mut supervision = baton_orchestrator::Config::new(Placement::Threads);
        supervision.hang_timeout = edges.clock.real(supervision.hang_timeout);
        let changes = config
            .misbehaviours
            .iter()
            .fold(feed.changes().and(config.changes.clone()), |all, one| all.and(one.changes(&chain.coder)));
        if config.fisherman.is_some() && chain.wasm.is_some() {
            return Err(NodeError::new("this chain's Wasm runtime takes no reports of candidates"));
        }
        let built_in_states = chain.wasm.is_none().then(|| ledger.states().clone());
        let parts = Parts {
            validator: start_validator(&config, &dir, cores)?,
            overseer: supervision,
            collating: config.collating.clone(),
            fisherman: config.fisherman.clone(),
            mining: config.mine.then_some(mining),
            warp: config.warp_sync,
            chain,
            ledger,
            edges,
            link,
            network,
        };
        let overseer = assemble(parts, &changes)
            .map_err(|error| NodeError::new(format_args!("cannot start a thread: {error}")))?;
        let wiring = overseer.wiring();
        let labels = [config.name.as_str(), env!("CARGO_PKG_VERSION")];
        wiring
            .edges()
            .metrics
            .gauges("substrate_build_info", "The node's name and version", &["name", "version"])
            .with_label_values(&labels)
            .set(1);
        let witness = database::Witness::new(&dir, &wiring.edges().disk).map_err(NodeError::new)?;
        io.spawn(witness.clone().keep_noting());
        let status = Latest::default();
        io.spawn(
            Monitor::new(wiring.clone(), config.name.clone(), validator, slot_duration, built_in_states)
                .run(status.clone()),
        );
        if let Some(listener) = metrics_listener {
            io.spawn(http::serve(listener, wiring.edges().metrics.clone(), overseer.health(), status));
        }
        let serve = |listener| {
            rpc::Server::start(listener, config.rpc_config, facts, rpc_chain, feed, wiring.clone())
        };
        let rpc = rpc_listener.map(serve).transpose()?;
        tracing::info!(name = config.name, chain = config.spec.name, %genesis, finalized, "Started as {peer}@{address}");
        Ok(Self { overseer, peer, address, rpc, io, witness, _lock: lock })
    }

    /// The node's buses and edges.
    pub fn wiring(&self) -> &Wiring {
        self.overseer.wiring()
    }

    pub(crate) fn health(&self) -> Health {
        self.overseer.health()
    }

    /// What other nodes need in order to dial this one.
    pub fn bootnode(&self) -> Bootnode {
        Bootnode { address: self.address, peer: Some(self.peer) }
    }

    /// Runs until `stop` completes or the node fails, then shuts down.
    pub fn run_until(self, stop: impl Future<Output = ()>) -> Result<(), NodeError> {
        let Self { overseer, rpc, io, witness, .. } = self;
        let edges = overseer.wiring().edges().clone();
        let failure = io.block_on(async {
            let failure = tokio::select! {
                biased;
                reason = edges.fatal.raised() => Some(reason),
                () = stop => None,
            };
            drop(rpc);
            if tokio::time::timeout(SHUTDOWN_DEADLINE, overseer.shut_down()).await.is_err() {
                tracing::warn!("A subsystem did not stop in time");
            }
            tokio::time::sleep(FAREWELL).await;
            failure
        });
        io.shutdown_background();
        match failure {
            Some(reason) if reason.contains(DAMAGE) => {
                Err(NodeError(format!("{reason}. {}", database::WAY_BACK)))
            }
            Some(reason) => Err(NodeError(reason)),
            None => witness.note().map_err(NodeError::new),
        }
    }
}

/// Also returns the chain, on the rules that the stored one began with.
fn open_edges(
    config: &NodeConfig,
    dir: &ChainDir,
    mut chain: LoadedChain,
    cores: usize,
) -> Result<(LoadedChain, Edges), NodeError> {
    let (key_dir, policy) = (dir.keystore(), DevelopmentKeys::from(config.spec.chain_type));
    if policy == DevelopmentKeys::Refused {
        let mut given = KeyType::SESSION.into_iter().flat_map(|role| config.keystore.public_keys(role));
        given.try_for_each(|key| keys::refuse_development_key(&key))?;
    }
    keys::create_private_dir(&key_dir).map_err(|error| NodeError::at(&key_dir, error))?;
    if config.validator {
        keys::load(&key_dir, &config.keystore, policy)?;
    }
    let key_files = Directory::open(&key_dir).map_err(|error| NodeError::at(&key_dir, error))?;
    // Opening the database rewrites its files, so whatever is wrong with the record must show before.
    if let Err(error) = RecordCopy::read(&key_files, chain.genesis_hash()) {
        let begun = match error {
            RecordError::OtherChain(recorded) => config.spec.load_as_begun(recorded),
            _ => None,
        };
        chain = begun.ok_or_else(|| NodeError::at(&key_dir, error))?;
    }
    let (_, disk) = database::open(dir).map_err(|error| database::explain(dir, error))?;
    let stored = Blocks::new(&disk).final_hash(0).map_err(|error| database::explain(dir, error))?;
    let other = stored.filter(|stored| *stored != chain.genesis_hash());
    let chain = other.and_then(|stored| config.spec.load_as_begun(stored)).unwrap_or(chain);
    let record = SigningRecord::open(Arc::new(key_files), chain.genesis_hash())
        .map_err(|error| NodeError::at(&key_dir, error))?;
    let compute = Compute::new(ThreadPool::start(cores).map_err(NodeError::new)?);
    let clock = Clock::new(chain.time());
    Ok((chain, Edges::new(clock, compute, disk, config.keystore.clone(), record, OsRng.r#gen())))
}

fn start_validator(
    config: &NodeConfig,
    dir: &ChainDir,
    cores: usize,
) -> Result<Arc<dyn Validator>, NodeError> {
    if matches!(config.validation, Validation::InProcess) {
        return Ok(Arc::new(InProcess::default()));
    }
    let program = std::env::current_exe()
        .map_err(|error| NodeError::new(format_args!("cannot find this program: {error}")))?;
    let mut pool = PoolConfig::new(program, [WORKER_ARGUMENT], dir.compiled_code());
    pool.workers = cores.clamp(2, 8);
    Ok(Arc::new(WorkerPool::new(pool).map_err(NodeError::new)?))
}
