//! An author that starts a new chain in the distant past.

use super::{ancestry, author_of, current_slot, forge, import, push};
use crate::support::{SLOT, epochs, keystore, play, within};
use baton::{
    ChainSpec, Changes, Node, NodeConfig, Validation, Verdict,
    messages::{AuthorMessage, BlockOrigin},
    orchestrator::VirtualTime,
    primitives::{
        Header, Slot,
        babe::{Epoch, PreDigest},
    },
    sim::{self, Network, Scenario, Simulation},
    store::Blocks,
};

const FAULTY: usize = 3;
/// Enough to pause authoring, and to keep it paused.
const BLOCKS_AT_ONCE: u32 = 12;
const BLOCKS_PER_SLOT: u32 = 5;

fn launched_in(first_slot: Slot) -> Simulation {
    let mut scenario = Scenario::new(4, 0);
    scenario.epoch_slots = Some(1000);
    let mut spec = sim::spec_for(&scenario, &[]).unwrap();
    spec.consensus().launch_time_ms = Some(first_slot.start(SLOT).0);
    sim::simulation_of(scenario, &spec, Vec::new()).unwrap()
}

fn start() -> Slot {
    Slot::at(VirtualTime::DEFAULT_START, SLOT)
}

/// It signs nothing itself, and holds whatever the script seals, so that it can build on it and serve it.
fn scripted_author() -> Changes {
    Changes::new().intercept(|wiring| {
        wiring.edges().record.halt("the script signs for this node");
        |message: AuthorMessage| Verdict::Pass(message)
    })
}

/// The faulty author's first primary claim from `from` on, for a child of `parent`.
fn next_claim(network: &Network, parent: &Header, from: Slot) -> PreDigest {
    let ([current, next], keys) = (epochs(network, FAULTY, parent.hash()), keystore(FAULTY));
    let claim = |slot| {
        let epoch = match parent.number {
            0 => &Epoch { start_slot: slot, ..current.clone() },
            _ if slot < current.end_slot() => &current,
            _ => &next,
        };
        epoch.claim(slot, &keys).map(|(claim, _)| claim).filter(PreDigest::is_primary)
    };
    (from.0..).map(Slot).find_map(claim).unwrap()
}

/// Feeds the honest nodes a chain from the slot `from`, for 40 slots or as long as it lasts.
async fn feed_old_blocks(network: &Network, mut from: Slot) {
    let mut tip = network.header(FAULTY, network.chain().genesis).unwrap();
    for count in 0..BLOCKS_AT_ONCE + 40 * BLOCKS_PER_SLOT {
        let claim = next_claim(network, &tip, from);
        if claim.slot() >= current_slot(network) {
            return;
        }
        let block = forge(network, (FAULTY, FAULTY), tip, (&claim, 0), Vec::new()).await;
        (0..FAULTY).for_each(|honest| _ = push(network, FAULTY, honest, block.clone()));
        if import(network, FAULTY, &block, BlockOrigin::Needed).await.is_err() {
            return;
        }
        (tip, from) = (block.header.clone(), claim.slot().next());
        if count >= BLOCKS_AT_ONCE {
            tokio::time::sleep(SLOT / BLOCKS_PER_SLOT).await;
        }
    }
}

fn honest_final_blocks(network: &Network) -> usize {
    let chain = ancestry(network, 0, network.finalized(0));
    chain.iter().filter(|header| header.number > 0 && author_of(header) != FAULTY).count()
}

#[test]
fn an_author_that_starts_the_chain_in_the_past_holds_it_only_for_the_slots_since_its_launch() {
    let launch = Slot(start().0 - 400);
    for from in [Slot(launch.0 - 1_000_000), launch] {
        play(&launched_in(launch).change(FAULTY, scripted_author()), async |network| {
            network.mark_faulty(FAULTY);
            tokio::join!(feed_old_blocks(network, from), async {
                within!(network, 35, honest_final_blocks(network) >= 5);
            });
        });
    }
}

#[test]
fn nobody_authors_before_the_launch() {
    let launch = Slot(start().0 + 12);
    play(&launched_in(launch), async |network| {
        network.run_slots(10).await;
        assert!((0..4).all(|node| network.metric(node, "baton_blocks_authored_total", &[]) == 0.0));
        within!(network, 15, network.finalized(0).number >= 3);
    });
}

#[test]
fn a_launch_time_is_part_of_genesis_and_no_node_starts_before_it() {
    let genesis_with = |launch_time_ms| {
        let (mut spec, folder) = (ChainSpec::development(4, &[], SLOT), tempfile::tempdir().unwrap());
        spec.consensus().launch_time_ms = launch_time_ms;
        let mut config = NodeConfig::new(ChainSpec::parse(spec.to_json().as_bytes()).unwrap(), folder.path());
        (config.listen, config.prometheus, config.rpc) = (([127, 0, 0, 1], 0).into(), None, None);
        config.validation = Validation::InProcess;
        let node = Node::start(config).map_err(|error| error.to_string())?;
        let genesis = Blocks::new(&node.wiring().edges().disk).final_hash(0).unwrap();
        node.run_until(async {}).unwrap();
        Ok::<_, String>(genesis)
    };
    assert_ne!(genesis_with(Some(1)).unwrap(), genesis_with(None).unwrap());
    let refusal = genesis_with(Some(u64::MAX)).unwrap_err();
    assert!(refusal.contains("launchTimeMs"), "{refusal}");
}
