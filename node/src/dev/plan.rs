//! Lays out a development network on disk: its spec, each node's folder and keys, and the command that runs it.

use super::Args;
use crate::{
    ChainSpec, Misbehaviour, Parachain, Program, RelayCode,
    base_path::{self, ChainDir},
    cli::Failure,
    keys,
    spec::DEVELOPMENT_HASHES_PER_BLOCK,
};
use baton_network_bridge::Bootnode;
use baton_primitives::{
    Hash, ParaId,
    authoring::Authoring,
    crypto::{KeyType, development_uri, ed25519},
};
use serde::{Deserialize, Serialize};
use std::{
    ffi::OsString,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};
use tempfile::TempDir;

const PORTS_PER_NODE: usize = 10;
const BOOTNODES: usize = 4;

/// What a base path was first run with.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Shape {
    validators: u16,
    paras: u16,
    slot_ms: u64,
    /// The hash of the Wasm runtime at genesis.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    runtime: Option<Hash>,
    #[serde(default)]
    authoring: Authoring,
    #[serde(default)]
    no_grandpa: bool,
}

#[derive(Clone, Copy)]
enum Role {
    Validator(usize),
    Collator(ParaId),
}

pub(super) struct PlannedNode {
    pub(super) name: String,
    pub(super) dir: PathBuf,
    pub(super) port: u16,
    pub(super) arguments: Vec<OsString>,
    pub(super) misbehaviours: Vec<Misbehaviour>,
}

impl PlannedNode {
    pub(super) fn rpc_address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port + 2).into()
    }
}

pub(super) struct Plan {
    pub(super) dir: PathBuf,
    pub(super) validators: usize,
    pub(super) slot_duration: Duration,
    /// The validators, then the collators.
    pub(super) nodes: Vec<PlannedNode>,
    _lock: File,
    _temporary: Option<TempDir>,
}

impl Plan {
    pub(super) fn prepare(args: &Args, program: &Program, log: Option<String>) -> Result<Self, Failure> {
        let temporary = args
            .base_path
            .is_none()
            .then(|| TempDir::with_prefix("baton-dev-"))
            .transpose()
            .map_err(Failure::invalid)?;
        let dir =
            args.base_path.as_deref().or(temporary.as_ref().map(TempDir::path)).unwrap_or(Path::new("."));
        let dir = std::path::absolute(dir).map_err(|error| Failure::with("--base-path", error))?;
        let lock = base_path::lock(&dir).map_err(Failure::unusable)?;
        let (shape_path, spec_path) = (dir.join("dev.json"), dir.join("spec.json"));
        let stored = read_shape(&shape_path)?;
        let cache = args.runtime.runtime_cache.clone().unwrap_or_else(|| dir.join("runtime-cache"));
        let cache = std::path::absolute(cache).map_err(|error| Failure::with("--runtime-cache", error))?;
        let code = args.runtime.read(Some(&cache))?;
        let shape = args
            .shape(stored, code.as_ref().map(RelayCode::hash))
            .map_err(|conflict| Failure::with(dir.display(), conflict))?;
        let (validators, slot_duration) =
            (usize::from(shape.validators), Duration::from_millis(shape.slot_ms));
        let parachains =
            [Parachain::samples(shape.paras.into(), args.pov_size), program.parachains.clone()].concat();
        args.check(validators, validators + parachains.len())?;
        if stored.is_none() {
            let mut spec = match &code {
                Some(code) => code
                    .development(validators, &parachains, Some(slot_duration))
                    .map_err(Failure::unusable)?,
                None => ChainSpec::development(validators, &parachains, slot_duration),
            };
            spec.seat_together(args.misbehave.iter().map(|list| list.validators.as_slice()))
                .map_err(Failure::unusable)?;
            args.consensus.apply(&mut spec, program)?;
            spec.load_cached(Some(&cache)).map_err(Failure::unusable)?;
            // The shape goes last: where it is, the spec is whole.
            for (path, text) in
                [(&spec_path, spec.to_json()), (&shape_path, serde_json::json!(shape).to_string())]
            {
                fs::write(path, text).map_err(|error| Failure::with(path.display(), error))?;
            }
        }
        let spec = ChainSpec::read(&spec_path).map_err(Failure::unusable)?;

        let roles =
            (0..validators).map(Role::Validator).chain(parachains.iter().map(|para| Role::Collator(para.id)));
        let mut nodes: Vec<_> =
            roles.enumerate().map(|(position, role)| args.plan_node(&dir, position, role)).collect();
        let mut bootnodes = Vec::new();
        for (index, node) in nodes.iter().take(validators).enumerate() {
            let node_key =
                write_keys(&ChainDir::new(&node.dir, &spec.id), index).map_err(Failure::unusable)?;
            let bootnode =
                Bootnode { address: (Ipv4Addr::LOCALHOST, node.port).into(), peer: Some(node_key.public()) };
            bootnodes.extend((index < BOOTNODES).then(|| bootnode.to_string()));
        }
        for node in &mut nodes {
            if shape.authoring == Authoring::Pow {
                node.arguments.extend([
                    "--mine".into(),
                    format!("--hashes-per-block={DEVELOPMENT_HASHES_PER_BLOCK}").into(),
                ]);
            }
            node.arguments.extend([
                "--chain".into(),
                spec_path.clone().into(),
                "--bootnodes".into(),
                bootnodes.join(",").into(),
            ]);
            node.arguments
                .extend(shape.runtime.iter().flat_map(|_| ["--runtime-cache".into(), cache.clone().into()]));
            node.arguments.extend(log.iter().flat_map(|filter| ["--log".into(), filter.into()]));
        }
        Ok(Self { dir, validators, slot_duration, nodes, _lock: lock, _temporary: temporary })
    }

    pub(super) fn is_honest(&self, node: usize) -> bool {
        self.nodes[node].misbehaviours.is_empty()
    }
}

fn read_shape(path: &Path) -> Result<Option<Shape>, Failure> {
    match fs::read(path) {
        Ok(bytes) => serde_json::from_slice(&bytes).map_err(|error| Failure::with(path.display(), error)),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Failure::with(path.display(), error)),
    }
}

/// Gives validator `index` its session keys as files, so that a plain `baton run` can take its place. Returns its
/// node key.
fn write_keys(dir: &ChainDir, index: usize) -> Result<ed25519::Pair, crate::NodeError> {
    if !dir.node_key().exists() {
        for role in KeyType::SESSION {
            keys::insert(&dir.keystore(), role, &development_uri(index), keys::DevelopmentKeys::Allowed)?;
        }
    }
    Ok(ed25519::Pair::from_seed(&*keys::node_key(&dir.node_key())?))
}

impl Args {
    fn shape(&self, stored: Option<Shape>, code: Option<Hash>) -> Result<Shape, String> {
        let base = stored.unwrap_or(Shape {
            validators: 4,
            paras: self.consensus.default_paras(),
            slot_ms: 2000,
            runtime: code,
            authoring: self.consensus.authoring.unwrap_or_default(),
            no_grandpa: self.consensus.no_grandpa,
        });
        let Shape { validators, paras, slot_ms, runtime, authoring, no_grandpa } = base;
        if self.consensus.authoring.is_some_and(|asked| asked != authoring)
            || (self.consensus.no_grandpa && !no_grandpa)
        {
            let finality = if no_grandpa { "without" } else { "with" };
            return Err(format!(
                "it holds a chain that authors by {authoring}, {finality} GRANDPA; use another --base-path"
            ));
        }
        if code.is_some() && code != runtime {
            return Err(
                "it holds a chain on another runtime; leave out --runtime, or use another --base-path".into(),
            );
        }
        let asked = Shape {
            validators: self.validators.unwrap_or(validators),
            paras: self.paras.unwrap_or(paras),
            slot_ms: self.slot_ms.unwrap_or(slot_ms),
            ..base
        };
        if stored.is_some() && (asked.validators, asked.paras, asked.slot_ms) != (validators, paras, slot_ms)
        {
            return Err(format!(
                "it holds a chain with --validators {validators} --paras {paras} --slot-ms {slot_ms}; use those, or another --base-path"
            ));
        }
        Ok(asked)
    }

    fn check(&self, validators: usize, nodes: usize) -> Result<(), Failure> {
        if let Some(unknown) =
            self.misbehave.iter().flat_map(|list| &list.validators).find(|index| **index >= validators)
        {
            return Err(Failure::with(
                "--misbehave",
                format_args!("there is no validator {unknown}; they are 0 to {}", validators - 1),
            ));
        }
        let last_port = usize::from(self.base_port) + PORTS_PER_NODE * (nodes - 1) + 2;
        u16::try_from(last_port).map(drop).map_err(|_| {
            Failure::with("--base-port", format_args!("{nodes} nodes would need port {last_port}"))
        })
    }

    fn plan_node(&self, dir: &Path, position: usize, role: Role) -> PlannedNode {
        let port = self.base_port + (PORTS_PER_NODE * position) as u16;
        let listed = self.misbehave.iter().filter(|list| list.validators.contains(&position));
        let misbehaviours: Vec<_> = listed.map(|list| list.kind).collect();
        let (name, role_flags) = match role {
            Role::Collator(para) => {
                (format!("collator-{para}"), format!("--collate {para} --pov-size {}", self.pov_size))
            }
            Role::Validator(index) => (format!("validator-{index}"), "--validator".to_owned()),
        };
        let mut flags = format!("run {role_flags} --name {name} --listen-ip 127.0.0.1 --port {port}");
        flags += &format!(" --prometheus-port {} --rpc-port {}", port + 1, port + 2);
        flags.extend(misbehaviours.iter().map(|kind| format!(" --misbehave {kind}")));
        let dir = dir.join(&name);
        let arguments =
            flags.split(' ').map(OsString::from).chain(["--base-path".into(), dir.clone().into()]).collect();
        PlannedNode { name, dir, port, arguments, misbehaviours }
    }
}
