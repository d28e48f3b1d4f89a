//! Starts the validator under test, and plays the script to it in real time.

use super::{
    Load, Result, WARM_UP_BLOCKS,
    chain::FIRST_SLOT,
    meter::{self, Costs, MeteredPool},
    peers::Peers,
    script::{Act, Script, US},
};
use crate::{
    assembly::{Parts, assemble},
    node::WORKER_ARGUMENT,
};
use baton_chain::Ledger;
use baton_executor::{PoolConfig, Validator, WorkerPool};
use baton_orchestrator::{
    Changes, Clock, Compute, Edges, Overseer, Placement, SystemTime, ThreadPool, TimeSource,
};
use baton_primitives::{
    Timestamp,
    crypto::{KeyType, Keystore, development_uri, ed25519},
};
use baton_store::{Directory, Disk, SigningRecord, SledDatabase};
use baton_transport_quic::Link;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use std::{
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

const NODE_KEY_SEED: [u8; 32] = [1; 32];
/// Slots in which the node starts and its peers connect.
const SETTLING_SLOTS: u32 = 1;
const MIN_SETTLING: Duration = Duration::from_secs(4);
/// How often in a slot peers send what has become due.
const TICKS_PER_SLOT: u32 = 200;

/// What the node did during the measured blocks.
pub(super) struct Run {
    pub(super) costs: Costs,
    pub(super) bytes_in: u64,
    pub(super) bytes_out: u64,
    /// Gossip messages that came in, copies included.
    pub(super) messages: f64,
    /// The peak, less what the prepared traffic took before the node started.
    pub(super) memory_bytes: u64,
    /// Candidates that it executed, for backing and for approval.
    pub(super) validations: f64,
    /// Over the whole run: each duty with how often it was due and done.
    pub(super) duties: Vec<(&'static str, u64, u64)>,
}

/// The system's pace, from the time at which the script begins.
struct ScriptTime {
    real: SystemTime,
    start: Timestamp,
}

impl TimeSource for ScriptTime {
    fn now(&self) -> Timestamp {
        self.start + self.real.uptime()
    }

    fn uptime(&self) -> Duration {
        self.real.uptime()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        self.real.sleep(duration)
    }
}

fn start(
    script: &Script,
    dir: &Path,
    link: Link,
    lead: Duration,
    charged: Arc<Mutex<Costs>>,
) -> Result<Overseer> {
    let (chain, cores) = (script.builder.chain.clone(), std::thread::available_parallelism()?.get());
    let mut pool = PoolConfig::new(std::env::current_exe()?, [WORKER_ARGUMENT], dir.join("cache"));
    pool.workers = cores.clamp(2, 8);
    let validator = Arc::new(WorkerPool::new(pool)?);
    // The script's blocks are fixed, so the node gets no key to author with.
    let (keystore, uri) = (Keystore::default(), development_uri(US.get()).parse()?);
    for role in KeyType::SESSION.into_iter().filter(|role| *role != KeyType::BABE) {
        keystore.insert(role, &uri)?;
    }
    let disk = Disk::new(
        Arc::new(SledDatabase::open(&dir.join("sled"))?),
        Arc::new(Directory::open(&dir.join("blobs"))?),
    );
    let record =
        SigningRecord::open(Arc::new(Directory::open(&dir.join("keystore"))?), chain.genesis_hash())?;
    let ledger = Ledger::open(&disk, &chain.genesis, Default::default())?;
    let start = Timestamp(FIRST_SLOT.start(chain.slot_duration()).0 - lead.as_millis() as u64);
    let clock = Clock::new(ScriptTime { real: SystemTime::real(), start });
    let compute = Compute::new(MeteredPool { pool: ThreadPool::start(cores)?, charged });
    let parts = Parts {
        edges: Edges::new(clock, compute, disk, keystore, record, NODE_KEY_SEED),
        network: baton_network_bridge::Config::new(
            chain.genesis_hash(),
            &NODE_KEY_SEED,
            chain.slot_duration(),
        ),
        overseer: baton_orchestrator::Config::new(Placement::Threads),
        validator: validator as Arc<dyn Validator>,
        collating: None,
        fisherman: None,
        mining: None,
        warp: false,
        chain,
        ledger,
        link,
    };
    let node = assemble(parts, &Changes::new())?;
    // No other node has these keys, so there is nothing to listen for.
    node.wiring().edges().record.set_listening(false);
    Ok(node)
}

pub(super) fn run(load: &Load, script: &Script, dir: &Path) -> Result<Run> {
    let slot = script.builder.chain.slot_duration();
    let (mut peers, link) = Peers::new(script, ed25519::Pair::from_seed(&NODE_KEY_SEED).public());
    let (baseline, charged) = (meter::resident_bytes(), Arc::new(Mutex::new(Costs::new())));
    let lead = (slot * SETTLING_SLOTS).max(MIN_SETTLING);
    let node = start(script, dir, link, lead, charged.clone())?;
    let Edges { clock, metrics, fatal, .. } = node.wiring().edges();
    let wait_until = |uptime: Duration| std::thread::sleep(uptime.saturating_sub(clock.uptime()));
    wait_until(lead / 4);
    peers.connect(clock.now());
    wait_until(lead);
    if peers.neighbours().is_empty() {
        return Err("the node did not take up its peers before the first block".into());
    }
    let subsystems: Vec<_> = metrics
        .series("baton_subsystem_up")
        .into_iter()
        .filter_map(|(mut labels, _)| labels.remove("subsystem"))
        .collect();
    let wire = peers.wire.clone();
    let reading = || {
        let validations = metrics.value("polkadot_parachain_validation_requests_total", &[]);
        (
            meter::costs(&charged.lock().clone(), &subsystems),
            wire.bytes_in.load(Relaxed),
            wire.bytes_out.load(Relaxed),
            validations,
            metrics.value("baton_network_gossip_received_total", &[]),
        )
    };

    let tick_of = |slots: f64| (slots * f64::from(TICKS_PER_SLOT)) as u32;
    let timed = (0..).zip(&script.acts).flat_map(|(act_slot, act)| {
        act.cues.iter().map(move |cue| (tick_of(f64::from(act_slot) + cue.after), cue))
    });
    let mut cues: Vec<_> = timed.collect();
    cues.sort_by_key(|(tick, _)| *tick);
    let (measured, last_tick) = (
        [WARM_UP_BLOCKS, WARM_UP_BLOCKS + load.blocks],
        cues.last().map_or(0, |(tick, _)| *tick) + TICKS_PER_SLOT / 2,
    );
    let (mut cues, mut readings, mut peak) = (cues.into_iter().peekable(), Vec::new(), 0);
    for tick in 0..=last_tick {
        wait_until(lead + slot * tick / TICKS_PER_SLOT);
        if tick % TICKS_PER_SLOT == 0 {
            readings.extend(measured.contains(&(tick / TICKS_PER_SLOT)).then(reading));
            script.acts.get((tick / TICKS_PER_SLOT) as usize).into_iter().for_each(|act| peers.open(act));
        }
        peers.say(std::iter::from_fn(|| cues.next_if(|(due, _)| *due <= tick)).map(|(_, cue)| cue));
        peers.answer_requests();
        if tick % 4 == 0 {
            peak = peak.max(meter::resident_bytes());
        }
        fatal.reason().map_or(Ok(()), Err)?;
    }

    let [before, after] = <[_; 2]>::try_from(readings).map_err(|_| "the run ended early")?;
    let (blocks, cores) = (script.acts.len() as u64, u64::from(load.cores));
    let count = |name, labels| metrics.value(name, labels) as u64;
    let ours_to_back = |act: &&Act| {
        act.candidates.receipts.iter().any(|(_, group)| script.builder.session.group(*group).contains(&US))
    };
    let backed = count("baton_backing_duties_done_total", &[]);
    let fetched = count("polkadot_parachain_fetched_chunks_total", &[("success", "succeeded")]);
    // A backer has its chunk already. The last block's candidates never get into a block.
    let backed_and_included = backed.saturating_sub(script.acts.last().filter(ours_to_back).is_some().into());
    Ok(Run {
        costs: after
            .0
            .into_iter()
            .map(|(name, time)| {
                (name.clone(), time.saturating_sub(before.0.get(&name).copied().unwrap_or_default()))
            })
            .collect(),
        bytes_in: after.1 - before.1,
        bytes_out: after.2 - before.2,
        validations: after.3 - before.3,
        messages: after.4 - before.4,
        memory_bytes: peak.saturating_sub(baseline),
        duties: vec![
            ("blocks imported", blocks, count("substrate_block_height", &[("status", "best")])),
            ("candidates backed", script.acts.iter().filter(ours_to_back).count() as u64, backed),
            ("chunks held", (blocks - 1) * cores, fetched + backed_and_included),
            ("bitfields signed", blocks - 1, count("polkadot_parachain_bitfields_signed_total", &[])),
            (
                "approvals given",
                count("baton_approval_duties_total", &[]),
                count("polkadot_parachain_approvals_produced_total", &[("status", "success")]),
            ),
            ("candidates approved", (blocks - 2) * cores, count("baton_para_candidates_approved_total", &[])),
            ("rounds completed", blocks, count("substrate_finality_grandpa_round", &[])),
        ],
    })
}
