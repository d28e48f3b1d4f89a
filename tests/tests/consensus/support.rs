//! What the tests share: running a script, switching a fault on and off, and reading a node.

use baton::{
    Changes, Verdict,
    messages::{Bus, GrandpaMessage, wire::GrandpaVote},
    primitives::{BlockId, Header, Slot, babe::PreDigest},
    runtime::{ChainSummary, query},
    sim::{self, Network, Scenario, Simulation},
};
use std::{
    cell::RefCell,
    io,
    sync::{
        Arc, Once,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

pub(crate) const SLOT: Duration = Duration::from_secs(6);
pub(crate) const SLOT_MS: i64 = SLOT.as_millis() as i64;
pub(crate) const AUTHORED: &str = "baton_blocks_authored_total";
pub(crate) const PREVOTES: &str = "substrate_finality_grandpa_prevotes_total";
pub(crate) const PRECOMMITS: &str = "substrate_finality_grandpa_precommits_total";

/// `BATON_TEST_SEED` runs the tests from another seed.
pub(crate) fn seed() -> u64 {
    std::env::var("BATON_TEST_SEED").map_or(1, |seed| seed.parse().expect("BATON_TEST_SEED is a number"))
}

pub(crate) fn simulation(validators: usize, paras: usize) -> Simulation {
    sim::simulation(Scenario::new(validators, paras)).unwrap()
}

pub(crate) fn with_epochs(validators: usize, paras: usize, epoch_slots: u64) -> Simulation {
    let mut scenario = Scenario::new(validators, paras);
    scenario.epoch_slots = Some(epoch_slots);
    sim::simulation(scenario).unwrap()
}

pub(crate) fn change_each(
    simulation: Simulation,
    nodes: impl IntoIterator<Item = usize>,
    changes: &Changes,
) -> Simulation {
    nodes.into_iter().fold(simulation, |simulation, node| simulation.change(node, changes.clone()))
}

/// Runs a script that must break no invariant.
#[track_caller]
pub(crate) fn play(simulation: &Simulation, script: impl AsyncFnOnce(&Network)) {
    keep_warnings();
    assert_eq!(simulation.script(seed(), script).violations, []);
}

/// Runs the network until a condition holds, and fails if that takes more than so many slots.
macro_rules! within {
    ($network:expr, $slots:expr, $condition:expr) => {
        assert!(
            $network.run_until($slots, || $condition).await,
            "not within {} slots: {}\n{}",
            $slots,
            stringify!($condition),
            $crate::support::describe($network),
        )
    };
}
pub(crate) use within;

pub(crate) fn describe(network: &Network) -> String {
    let line = |node| {
        let (best, finalized, exit) =
            (network.best(node), network.finalized(node), network.exit_reason(node));
        format!(
            "node {node}: best {best}, final {finalized}, round {}, exit {exit:?}\n",
            round(network, node)
        )
    };
    let nodes: String = (0..network.nodes()).map(line).collect();
    format!("slot {}\n{nodes}{:?}", network.slot(), network.violations())
}

/// Lets a script turn an interceptor on and off.
#[derive(Clone)]
pub(crate) struct Switch(Arc<AtomicBool>);

impl Switch {
    pub(crate) fn new(on: bool) -> Self {
        Self(Arc::new(on.into()))
    }

    pub(crate) fn set(&self, on: bool) {
        self.0.store(on, Relaxed);
    }

    pub(crate) fn is_on(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// While on, drops the messages that subsystem `From` sends and `pick` accepts.
    pub(crate) fn drops<From: Bus, M: Bus>(&self, pick: fn(&M) -> bool) -> Changes {
        let switch = self.clone();
        Changes::new().intercept_from::<From, M, _>(move |_| {
            let switch = switch.clone();
            move |message| {
                if switch.is_on() && pick(&message) { Verdict::Drop } else { Verdict::Pass(message) }
            }
        })
    }

    /// While on, the voter hears none of the votes that `pick` accepts, and nothing of its peers' rounds.
    pub(crate) fn withholds_votes(&self, pick: fn(&GrandpaVote) -> bool) -> Changes {
        let switch = self.clone();
        Changes::new().intercept(move |_| {
            let switch = switch.clone();
            move |message| match message {
                GrandpaMessage::Votes(mut votes) if switch.is_on() => {
                    votes.retain(|vote| !pick(&vote.message));
                    Verdict::Pass(GrandpaMessage::Votes(votes))
                }
                GrandpaMessage::Status(_) if switch.is_on() => Verdict::Drop,
                other => Verdict::Pass(other),
            }
        })
    }
}

/// The last GRANDPA round that a node has completed.
pub(crate) fn round(network: &Network, node: usize) -> u64 {
    count(network, node, "substrate_finality_grandpa_round")
}

pub(crate) fn count(network: &Network, node: usize, metric: &str) -> u64 {
    network.metric(node, metric, &[]) as u64
}

/// The headers from block 1 up to `head`.
pub(crate) fn chain(network: &Network, node: usize, head: BlockId) -> Vec<Header> {
    let down = std::iter::successors(network.header(node, head.hash), |child| {
        network.header(node, child.parent_hash)
    });
    let mut headers: Vec<_> = down.filter(|header| header.number > 0).collect();
    headers.reverse();
    headers
}

pub(crate) fn slot_of(header: &Header) -> Slot {
    PreDigest::of(header).map_or(Slot(0), |claim| claim.slot())
}

pub(crate) fn summary(network: &Network, node: usize, block: BlockId) -> ChainSummary {
    query::summary(&network.state(node, block.hash).unwrap()).unwrap()
}

thread_local! {
    static WARNINGS: RefCell<Vec<u8>> = RefCell::default();
}

/// A simulation stays on its test's thread, so each test gets its own log.
struct ThreadLog;

impl io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        print!("{}", String::from_utf8_lossy(bytes));
        WARNINGS.with_borrow_mut(|log| log.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn keep_warnings() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let format = tracing_subscriber::fmt().with_ansi(false).without_time();
        format.with_max_level(tracing::Level::WARN).with_writer(|| ThreadLog).init();
    });
    WARNINGS.take();
}

/// How many of a node's warnings contain `text`.
pub(crate) fn warnings(node: usize, text: &str) -> usize {
    let span = format!("node{{n={node}}}");
    WARNINGS.with_borrow(|log| {
        String::from_utf8_lossy(log)
            .lines()
            .filter(|line| line.contains(&span) && line.contains(text))
            .count()
    })
}
