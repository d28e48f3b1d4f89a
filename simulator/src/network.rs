//! A running simulated network, as a script sees it.

use crate::{
    Blueprint, ChainFacts, Invariant, Links, Machine, Role, SimDisk, Violation,
    edges::{Knobs, SimMachine, Trace, Wires, Wiretap},
    monitor::{Monitor, Subject},
};
use baton_messages::PeerId;
use baton_orchestrator::{Changes, Clock, Compute, Config, Edges, Metrics, Overseer, Wiring};
use baton_primitives::{
    BlockId, BlockNumber, Hash, Header, ParaId,
    crypto::{KeyType, Keystore, ed25519},
    text,
};
use baton_store::{Blocks, Overlay, SigningRecord, StateStore};
use baton_transport_quic::{Link, ProtocolId};
use parking_lot::Mutex;
use rand::Rng;
use std::{
    cell::{Cell, RefCell},
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

/// So many of the first nodes are everyone's bootnodes.
const BOOTNODES: usize = 3;
const FIRST_PORT: u16 = 30333;
/// How often in a slot the network looks for nodes that have ended, and a script's condition is tried.
const STEPS_PER_SLOT: u32 = 4;
/// Reading a node's metrics is costly, so bans and restarts are looked for only this often, and when it stops.
const SLOTS_PER_AUDIT: u64 = 16;

struct Host {
    role: Role,
    changes: Changes,
    node_key_seed: [u8; 32],
    peer: PeerId,
    address: SocketAddr,
    keystore: Keystore,
    disk: SimDisk,
    knobs: Arc<Mutex<Knobs>>,
    wiretap: Option<Wiretap>,
    running: Option<Overseer>,
    /// Of the current run of the node, or of the last.
    metrics: Metrics,
    exit: Option<String>,
}

/// Nodes are numbered in the order in which they were added: the validators first, then a collator for each para,
/// then any fisherman.
///
/// # Panics
/// Methods that take a node panic if there is no such node.
pub struct Network {
    pub(crate) trace: Trace,
    pub(crate) monitor: Monitor,
    pub(crate) chain: ChainFacts,
    pub(crate) blueprint: Arc<dyn Blueprint>,
    overseer: Config,
    wires: Wires,
    hosts: RefCell<Vec<Host>>,
    steps: Cell<u64>,
}

impl Network {
    pub(crate) fn new(blueprint: Arc<dyn Blueprint>, overseer: Config, links: Links, seed: u64) -> Self {
        let trace = Trace::new(seed);
        Self {
            monitor: Monitor::new(trace.clone(), blueprint.clone()),
            wires: Wires::start(trace.clone(), links),
            chain: blueprint.chain(),
            trace,
            blueprint,
            overseer,
            hosts: RefCell::default(),
            steps: Cell::new(0),
        }
    }

    /// Adds a node that is not started yet, and returns its number.
    pub fn add(&self, role: Role, changes: Changes) -> usize {
        let mut hosts = self.hosts.borrow_mut();
        let node = hosts.len();
        let node_key_seed = self.trace.draw(|rng| rng.r#gen());
        let peer = ed25519::Pair::from_seed(&node_key_seed).public();
        let validator = if let Role::Validator(index) = role { Some(index) } else { None };
        self.monitor.lock().subjects.push(Subject { peer, validator, honest: true });
        hosts.push(Host {
            role,
            changes,
            node_key_seed,
            peer,
            address: SocketAddr::from((
                Ipv4Addr::from_bits(Ipv4Addr::LOCALHOST.to_bits() + node as u32),
                FIRST_PORT,
            )),
            keystore: validator.map(|index| self.blueprint.keystore(index)).unwrap_or_default(),
            disk: SimDisk::new(self.trace.clone()),
            knobs: Arc::default(),
            wiretap: None,
            running: None,
            metrics: Metrics::default(),
            exit: None,
        });
        node
    }

    /// Exempts a node from the invariants that protect and bind honest ones.
    pub fn mark_faulty(&self, node: usize) {
        self.monitor.lock().subjects[node].honest = false;
    }

    /// Starts a node from its disk, unless it is running. If it cannot start, [`Self::exit_reason`] says why.
    pub fn start(&self, node: usize) {
        let mut hosts = self.hosts.borrow_mut();
        let bootnodes = hosts.iter().take(BOOTNODES).filter(|boot| boot.peer != hosts[node].peer);
        let bootnodes = bootnodes.map(|boot| (boot.peer, boot.address)).collect();
        let host = &mut hosts[node];
        if host.running.is_some() {
            return;
        }
        let launched = tracing::error_span!("node", n = node).in_scope(|| self.launch(node, host, bootnodes));
        (host.running, host.exit) = match launched {
            Ok(overseer) => (Some(overseer), None),
            Err(reason) => (None, Some(reason)),
        };
        if let Some(reason) = host.exit.clone() {
            drop(hosts);
            self.note_exit(node, reason);
        } else if self.steps.get() > 0 {
            self.note(format!("node {node} starts"));
        }
    }

    fn launch(
        &self,
        node: usize,
        host: &mut Host,
        bootnodes: Vec<(PeerId, SocketAddr)>,
    ) -> Result<Overseer, String> {
        let ChainFacts { start, slot_duration, genesis, .. } = self.chain;
        let machine =
            SimMachine { node, trace: self.trace.clone(), start, slot_duration, knobs: host.knobs.clone() };
        let record =
            SigningRecord::open(host.disk.key_files(), genesis).map_err(|error| error.to_string())?;
        let (clock, compute, seed) =
            (Clock::new(machine.clone()), Compute::new(machine.clone()), self.trace.draw(|rng| rng.r#gen()));
        let mut edges = Edges::new(clock, compute, host.disk.open(), host.keystore.clone(), record, seed);
        edges.scheduler = Some(Arc::new(machine));
        host.metrics = edges.metrics.clone();
        let Host { role, node_key_seed, address, .. } = *host;
        let mut link = self.wires.plug(node, host.peer, address, host.disk.clone());
        if let Some(wiretap) = &host.wiretap {
            link = wiretap.divert(node, link);
        }
        let machine =
            Machine { role, edges, link, overseer: self.overseer, node_key_seed, address, bootnodes };
        self.blueprint.launch(machine, &self.monitor.taps(node).and(host.changes.clone()))
    }

    /// Cuts a node's power: it loses what it had not synced.
    pub fn crash(&self, node: usize) {
        if self.take_down(node, false).is_some() {
            self.disk(node).lose_unsynced();
            self.note(format!("node {node} crashes"));
        }
    }

    /// Stops a node as SIGTERM does.
    pub async fn stop(&self, node: usize) {
        if let Some(overseer) = self.take_down(node, true) {
            overseer.shut_down().await;
            self.note(format!("node {node} stops"));
        }
    }

    fn take_down(&self, node: usize, cleanly: bool) -> Option<Overseer> {
        self.audit(node);
        self.wires.unplug(node, cleanly);
        self.hosts.borrow_mut()[node].running.take()
    }

    /// From its next start, the node listens on another port.
    pub fn change_port(&self, node: usize) {
        let address = &mut self.hosts.borrow_mut()[node].address;
        address.set_port(address.port() + 1);
    }

    /// From its next start, the node runs with these changes.
    pub fn set_changes(&self, node: usize, changes: Changes) {
        self.hosts.borrow_mut()[node].changes = changes;
    }

    /// Cuts `side` off from all other nodes. With `one_way` it still hears them.
    pub fn partition(&self, side: &[usize], one_way: bool) {
        self.note(format!("nodes {side:?} are cut off{}", if one_way { " one way" } else { "" }));
        self.set_partition(side, one_way, true);
    }

    pub(crate) fn set_partition(&self, side: &[usize], one_way: bool, blocked: bool) {
        // The adversary reaches both sides.
        let is_cut = |node: usize| {
            let seen = self.monitor.lock();
            seen.watch.is_none() || seen.subjects[node].honest
        };
        for (&inside, outside) in
            side.iter().flat_map(|inside| (0..self.nodes()).map(move |outside| (inside, outside)))
        {
            if !side.contains(&outside) && is_cut(inside) && is_cut(outside) {
                self.wires.set_blocked(inside, outside, blocked);
                if !one_way {
                    self.wires.set_blocked(outside, inside, blocked);
                }
            }
        }
    }

    /// Cuts the link between two nodes, and no other.
    pub fn cut(&self, a: usize, b: usize) {
        self.wires.set_blocked(a, b, true);
        self.wires.set_blocked(b, a, true);
    }

    /// Ends all partitions and cuts.
    pub fn heal(&self) {
        self.wires.unblock_all();
    }

    /// Puts a notification on the link between two nodes, as if `from` had sent it. Returns whether both run.
    pub fn inject(&self, from: usize, to: usize, protocol: ProtocolId, payload: Vec<u8>) -> bool {
        self.wires.inject(from, to, protocol, &payload.into())
    }

    pub fn set_links(&self, links: Links) {
        self.wires.set_links(links);
    }

    /// Sets how far the node's wall clock is ahead.
    pub fn set_clock_offset(&self, node: usize, milliseconds: i64) {
        self.hosts.borrow()[node].knobs.lock().clock_offset_ms = milliseconds;
    }

    /// Makes all the node's heavy work take `factor` times as long.
    pub fn set_slowdown(&self, node: usize, factor: u32) {
        self.hosts.borrow()[node].knobs.lock().slowdown = factor;
    }

    /// Adds to the time that each run of a parachain's code takes on the node.
    pub fn set_validation_delay(&self, node: usize, delay: Duration) {
        self.hosts.borrow()[node].knobs.lock().validation_delay = delay;
    }

    pub async fn run_slots(&self, slots: u64) {
        self.run_until(slots, || false).await;
    }

    /// Runs until `done` holds, which is tried four times a slot, or for `most_slots`. Returns whether it holds.
    pub async fn run_until(&self, most_slots: u64, mut done: impl FnMut() -> bool) -> bool {
        for _ in 0..most_slots.saturating_mul(STEPS_PER_SLOT.into()) {
            if done() {
                return true;
            }
            self.step().await;
        }
        done()
    }

    async fn step(&self) {
        let steps = self.steps.get() + 1;
        self.steps.set(steps);
        // Steps fall just before the quarters of a slot, so that a fault set for a slot is in place when it starts.
        let due =
            (self.chain.slot_duration / STEPS_PER_SLOT).mul_f64(steps as f64) - Duration::from_millis(1);
        tokio::time::sleep(due.saturating_sub(self.trace.elapsed())).await;
        for node in 0..self.nodes() {
            let power_cut = self.disk(node).is_powered_off().then(|| "the power went off".to_owned());
            if let Some(reason) =
                self.wiring(node).and_then(|wiring| power_cut.or(wiring.edges().fatal.reason()))
            {
                self.note_exit(node, reason);
            }
            if steps.is_multiple_of(SLOTS_PER_AUDIT * u64::from(STEPS_PER_SLOT)) {
                self.audit(node);
            }
        }
        if steps.is_multiple_of(STEPS_PER_SLOT.into()) {
            let best = (0..self.nodes()).map(|node| self.best(node).number).max().unwrap_or(0);
            let mut seen = self.monitor.lock();
            let lag = best.saturating_sub(seen.highest_finalized().number);
            seen.history.lag.push(lag);
        }
    }

    fn note_exit(&self, node: usize, reason: String) {
        let (disk, mut seen) = (self.disk(node), self.monitor.lock());
        if !disk.is_failing() && seen.subjects[node].honest {
            seen.violate(Invariant::NodeFailed, format!("node {node} ended: {reason}"));
        }
        drop(seen);
        self.note(format!("node {node} ends: {reason}"));
        let power_cut = disk.is_powered_off();
        drop(self.take_down(node, !power_cut));
        if power_cut {
            disk.lose_unsynced();
        }
        self.hosts.borrow_mut()[node].exit = Some(reason);
    }

    /// Looks for bans, restarted subsystems and overlong queues on an honest node.
    pub(crate) fn audit(&self, node: usize) {
        let (hosts, mut seen) = (self.hosts.borrow(), self.monitor.lock());
        let host = &hosts[node];
        if host.running.is_none() || !seen.subjects[node].honest {
            return;
        }
        let counted = |name| {
            host.metrics.series(name).into_iter().filter(|(_, count)| *count > 0.0).map(|(labels, _)| labels)
        };
        for authority in
            counted("baton_network_bans_total").filter_map(|mut labels| labels.remove("authority"))
        {
            let holds = |other: &Host| {
                other
                    .keystore
                    .public_keys(KeyType::DISCOVERY)
                    .iter()
                    .any(|key| text::to_hex(key) == authority)
            };
            let suspects: Vec<_> = match hosts.iter().position(holds) {
                Some(banned) => vec![banned],
                None => (0..hosts.len()).collect(),
            };
            if suspects.iter().all(|&suspect| seen.subjects[suspect].honest) {
                seen.violate(
                    Invariant::HonestNodeBanned,
                    format!("node {node} banned an honest peer, authority {authority}"),
                );
            }
        }
        for subsystem in
            counted("baton_subsystem_restarts_total").filter_map(|mut labels| labels.remove("subsystem"))
        {
            seen.violate(Invariant::NodeFailed, format!("node {node} had to restart {subsystem}"));
        }
        let finalized = self.finalized(node).number;
        seen.check(|watch| watch.check_holdings(node, &host.metrics, finalized));
        // Half the waiting line: a queue that gets this far is on its way to losing messages.
        let (depth, subsystem) = host.knobs.lock().deepest_queue;
        if depth > self.overseer.queue_capacity + self.overseer.max_waiting / 2 {
            seen.violate(
                Invariant::QueueOutOfBounds,
                format!("{depth} messages waited for {subsystem} on node {node}"),
            );
        }
    }

    /// Adds a line to the report's list of events.
    pub fn note(&self, event: String) {
        tracing::info!("{event}");
        let mut seen = self.monitor.lock();
        let now = seen.now();
        seen.history.events.push((now, event));
    }

    pub fn chain(&self) -> &ChainFacts {
        &self.chain
    }

    pub fn nodes(&self) -> usize {
        self.hosts.borrow().len()
    }

    /// Whole slots since the start.
    pub fn slot(&self) -> u64 {
        self.steps.get() / u64::from(STEPS_PER_SLOT)
    }

    pub fn role(&self, node: usize) -> Role {
        self.hosts.borrow()[node].role
    }

    pub fn peer(&self, node: usize) -> PeerId {
        self.hosts.borrow()[node].peer
    }

    pub fn disk(&self, node: usize) -> SimDisk {
        self.hosts.borrow()[node].disk.clone()
    }

    /// The buses and edges of a node, while it runs.
    pub fn wiring(&self, node: usize) -> Option<Wiring> {
        self.hosts.borrow()[node].running.as_ref().map(|overseer| overseer.wiring().clone())
    }

    pub fn is_running(&self, node: usize) -> bool {
        self.hosts.borrow()[node].running.is_some()
    }

    /// The subsystems of a running node that are down or do not respond.
    pub fn failing_subsystems(&self, node: usize) -> Vec<&'static str> {
        self.hosts.borrow()[node]
            .running
            .as_ref()
            .map(|overseer| overseer.health().failing())
            .unwrap_or_default()
    }

    /// Why a node ended by itself or could not start.
    pub fn exit_reason(&self, node: usize) -> Option<String> {
        self.hosts.borrow()[node].exit.clone()
    }

    /// The sum of a node's counters or gauges of this name that have all of `labels`, since it last started.
    pub fn metric(&self, node: usize, name: &str, labels: &[(&str, &str)]) -> f64 {
        self.hosts.borrow()[node].metrics.value(name, labels)
    }

    pub(crate) fn blocks(&self, node: usize) -> Blocks {
        Blocks::new(&self.disk(node).open())
    }

    pub fn best(&self, node: usize) -> BlockId {
        self.blocks(node).best().ok().flatten().unwrap_or_default()
    }

    pub fn finalized(&self, node: usize) -> BlockId {
        self.blocks(node).finalized().ok().flatten().unwrap_or_default()
    }

    pub fn header(&self, node: usize, block: Hash) -> Option<Header> {
        self.blocks(node).header(&block).ok()?
    }

    /// The state after a block, as a node has it.
    pub fn state(&self, node: usize, block: Hash) -> Option<Overlay> {
        Some(StateStore::new(&self.disk(node).open()).at(self.header(node, block)?.state_root))
    }

    /// The last finalized block that included a candidate of `para`, or 0.
    pub fn last_included(&self, para: ParaId) -> BlockNumber {
        self.monitor.lock().last_included.get(&para).copied().unwrap_or(0)
    }

    /// The validators that the finalized chain has slashed.
    pub fn slashed(&self) -> Vec<usize> {
        self.monitor.lock().slashed.iter().copied().collect()
    }

    /// The finality lag at the end of each slot so far.
    pub fn lag(&self) -> Vec<BlockNumber> {
        self.monitor.lock().history.lag.clone()
    }

    pub fn violations(&self) -> Vec<Violation> {
        self.monitor.lock().violations.clone()
    }
}

/// What the adversary needs.
impl Network {
    /// From its next start, the node has these further changes, and its link leads through the wiretap.
    pub(crate) fn subvert(&self, node: usize, changes: Changes, wiretap: Wiretap) {
        self.mark_faulty(node);
        let host = &mut self.hosts.borrow_mut()[node];
        (host.changes, host.wiretap) = (host.changes.clone().and(changes), Some(wiretap));
    }

    pub(crate) fn set_node_key(&self, node: usize, seed: [u8; 32]) {
        let (host, peer) = (&mut self.hosts.borrow_mut()[node], ed25519::Pair::from_seed(&seed).public());
        (host.node_key_seed, host.peer, self.monitor.lock().subjects[node].peer) = (seed, peer, peer);
    }

    /// A new link for a host on which no node runs.
    pub(crate) fn plug_in_alone(&self, node: usize) -> Link {
        self.wires.unplug(node, true);
        self.wires.plug(node, self.peer(node), self.address(node), self.disk(node))
    }

    pub(crate) fn address(&self, node: usize) -> SocketAddr {
        self.hosts.borrow()[node].address
    }

    pub(crate) fn keystore(&self, node: usize) -> Keystore {
        self.hosts.borrow()[node].keystore.clone()
    }

    pub(crate) fn is_split(&self) -> bool {
        self.wires.is_any_blocked()
    }
}
