//! Paseo's runtime judges what simulated validators sign.

use crate::{published, runtime_cache};
use baton::{
    Changes, Misbehaviour, RelayCode, Verdict,
    messages::{ChainMessage, DisputeMessage, PoolMessage},
    primitives::{
        CoreIndex, Extrinsic, Hash,
        crypto::{KeyType, sr25519::Pair},
        parachain::{ConsensusLog, ENGINE},
        state::{State, Trie},
        twox_64, twox_128,
    },
    runtime::AccountId,
    sample_parachain::never_halting_code,
    sim::{self, Network, Scenario, Simulation},
};
use parity_scale_codec::Encode;
use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicBool, Ordering},
};

static PASEO: LazyLock<RelayCode> =
    LazyLock::new(|| RelayCode::read(&published("paseo"), Some(&runtime_cache())).unwrap());

fn on_paseo(scenario: Scenario) -> Simulation {
    sim::simulation_on(scenario, &PASEO).unwrap()
}

fn play(simulation: Simulation, script: impl AsyncFnOnce(&Network)) {
    // Shown if the test fails.
    let _ = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_test_writer()
        .without_time()
        .with_ansi(false)
        .try_init();
    assert_eq!(simulation.script(1, script).violations, []);
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn finality_and_the_para_go_on_through_a_change_of_the_voter_set() {
    play(on_paseo(Scenario::new(4, 1)), async |network| {
        let set_id = || {
            let state = &mut network.state(0, network.finalized(0).hash).unwrap();
            network.chain().runtime.call(state, "GrandpaApi_current_set_id", &[]).unwrap()
        };
        network.expect_progress(30).await;
        submit(network, new_grandpa_key_for_alice(network)).await;
        // One session queues the key, and the next one uses it.
        for _ in 0..2 {
            assert_eq!(set_id(), 0_u64.to_le_bytes());
            network.skip_slots(600, 4).await;
            network.expect_progress(30).await;
        }
        assert_eq!(set_id(), 1_u64.to_le_bytes());
        // Finality now needs votes under the new key.
        network.crash(3);
        let tip = network.best(0).number;
        assert!(network.run_until(30, || network.finalized(0).number > tip + 2).await);
    });
}

/// The call that gives Alice another GRANDPA key. Her node gets the secret.
fn new_grandpa_key_for_alice(network: &Network) -> Vec<u8> {
    const SET_KEYS: [u8; 2] = [9, 0];
    let account = AccountId::development(0).0;
    let entry = (twox_128(b"Session"), twox_128(b"NextKeys"), twox_64(&account), account).encode();
    let keys = network.state(0, network.best(0).hash).unwrap().get(Trie::Main, &entry).unwrap().unwrap();
    let keystore = network.wiring(0).unwrap().edges().keystore.clone();
    let grandpa = keystore.insert(KeyType::GRANDPA, &"//Alice//next".parse().unwrap()).unwrap();
    [&SET_KEYS[..], &grandpa, &keys[32..], &[0]].concat()
}

/// Submits a call as Alice's first transaction.
async fn submit(network: &Network, call: Vec<u8>) {
    const SIGNED_BY_ACCOUNT: [u8; 2] = [0x84, 0];
    const SR25519: u8 = 1;
    /// No expiry, nonce 0 and no tip.
    const EXTRA: [u8; 3] = [0; 3];
    let (alice, chain) = (Pair::from_uri(&"//Alice".parse().unwrap()), network.chain());
    let version = chain.runtime.version(&mut network.state(0, network.best(0).hash).unwrap()).unwrap();
    let implied = (EXTRA, version.spec_version, version.transaction_version, chain.genesis, chain.genesis);
    let payload = [&call[..], &implied.encode()].concat();
    let signature = alice.sign(&if payload.len() > 256 { Hash::of(&payload).encode() } else { payload });
    let head = (SIGNED_BY_ACCOUNT, alice.public(), SR25519, signature, EXTRA).encode();
    let (pool, transaction) = (network.wiring(0).unwrap().sender(), Extrinsic([head, call].concat().into()));
    pool.ask(chain.slot_duration, |reply| PoolMessage::Submit { transaction, reply }).await.unwrap().unwrap();
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn validators_vote_new_validation_code_in() {
    const SUDO_SCHEDULE_CODE_UPGRADE: [u8; 4] = [255, 0, 56, 2];
    play(on_paseo(Scenario::new(4, 1)), async |network| {
        network.expect_progress(30).await;
        let (runtime, code) = (&network.chain().runtime, never_halting_code());
        let state = || network.state(0, network.finalized(0).hash).unwrap();
        let waits = || runtime.pvfs_require_precheck(&mut state()).unwrap() == [code.hash()];
        let far_ahead = 1000_u32;
        submit(network, (SUDO_SCHEDULE_CODE_UPGRADE, 2000_u32, &code, far_ahead).encode()).await;
        assert!(network.run_until(10, waits).await);
        assert!(network.run_until(10, || !waits()).await);
        // Code that is voted down is removed.
        assert_eq!(runtime.validation_code_by_hash(&mut state(), code.hash()), Ok(Some(code)));
    });
}

fn is_punished(misbehaviour: Misbehaviour) {
    play(on_paseo(Scenario::new(4, 0).misbehave(&[2], misbehaviour)), async |network| {
        network.run_until(60, || !network.slashed().is_empty()).await;
        assert_eq!(network.slashed(), [2]);
        network.expect_progress(30).await;
    });
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn the_runtime_accepts_a_babe_equivocation_report() {
    is_punished(Misbehaviour::EquivocateBlocks);
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn the_runtime_accepts_a_grandpa_equivocation_report() {
    is_punished(Misbehaviour::EquivocateVotes);
}

/// The development validators in a backing group of two that serves a para now.
fn pair_of_backers(network: &Network) -> Vec<usize> {
    let (runtime, state) = (&network.chain().runtime, &mut network.state(0, network.best(0).hash).unwrap());
    let index = runtime.session_index_for_child(state).unwrap();
    let (session, rotation) =
        (runtime.session(state, index).unwrap().unwrap(), runtime.group_rotation(state).unwrap());
    let mut groups = (0..3).map(|core| session.group(rotation.group_for_core(CoreIndex(core), 3)));
    let keys =
        groups.find(|group| group.len() == 2).unwrap().iter().map(|it| session.info.validators[it.get()]);
    let mut pair: Vec<_> =
        keys.map(|key| (0..7).find(|it| AccountId::development(*it).0 == key.0).unwrap()).collect();
    pair.sort_unstable();
    pair
}

async fn restart(network: &Network, nodes: &[usize], changes: Changes) {
    for &node in nodes {
        network.stop(node).await;
        network.set_changes(node, changes.clone());
        network.start(node);
    }
}

/// Makes a backing group back invalid candidates, and returns it.
async fn start_cheating(network: &Network, also: &Changes) -> Vec<usize> {
    let cheats = pair_of_backers(network);
    cheats.iter().for_each(|&node| network.mark_faulty(node));
    restart(network, &cheats, Misbehaviour::BackInvalid.changes(&network.chain().coder).and(also.clone()))
        .await;
    cheats
}

fn seven_validators_with(changes: &Changes) -> Simulation {
    (0..7).fold(on_paseo(Scenario::new(7, 3)), |simulation, node| simulation.change(node, changes.clone()))
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn the_runtime_accepts_dispute_statements_and_reverts_the_fork() {
    let digest_seen = Arc::new(AtomicBool::new(false));
    // A node leaves a lost fork before it would build on it. Without that, only the runtime's digest reverts one.
    let seen = digest_seen.clone();
    let left_to_the_runtime = Changes::new().intercept::<ChainMessage, _>(move |_| {
        let seen = seen.clone();
        move |message| match &message {
            ChainMessage::Revert(_) => Verdict::Drop,
            ChainMessage::Import { block, .. } => {
                let reverts =
                    block.header.consensus_logs(ENGINE).any(|log| matches!(log, ConsensusLog::Revert(_)));
                seen.fetch_or(reverts, Ordering::Relaxed);
                Verdict::Pass(message)
            }
            _ => Verdict::Pass(message),
        }
    });
    play(seven_validators_with(&left_to_the_runtime), async |network| {
        network.expect_progress(30).await;
        let cheats = start_cheating(network, &left_to_the_runtime).await;
        assert!(network.run_until(20, || digest_seen.load(Ordering::Relaxed)).await);
        // This runtime cannot tell backers who is disabled, so the two would go on for the whole session.
        cheats.iter().for_each(|&node| network.crash(node));
        network.run_until(30, || network.slashed().len() >= cheats.len()).await;
        assert_eq!(network.slashed(), cheats);
        let honest = (0..7).find(|node| !cheats.contains(node)).unwrap();
        assert!(network.metric(honest, "baton_reverted_blocks_total", &[]) > 0.0);
        network.expect_progress(40).await;
    });
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn backers_are_punished_for_a_dispute_that_reaches_the_chain_a_session_late() {
    let released = Arc::new(AtomicBool::new(false));
    let switch = released.clone();
    let votes_held_back = Changes::new().intercept::<DisputeMessage, _>(move |_| {
        let released = switch.clone();
        move |message| match message {
            DisputeMessage::VotesForBlock { reply, .. } if !released.load(Ordering::Relaxed) => {
                reply.send(Vec::new());
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    play(seven_validators_with(&votes_held_back), async |network| {
        network.expect_progress(30).await;
        // Everyone authors now, since the invalid candidate stays pending and holds up the rest of the session.
        network.skip_slots(0, 7).await;
        let cheats = start_cheating(network, &votes_held_back).await;
        assert!(network.run_until(20, || network.metric(0, "baton_reverted_blocks_total", &[]) > 0.0).await);
        restart(network, &cheats, votes_held_back.clone()).await;
        network.skip_slots(600, 0).await;
        network.expect_progress(30).await;
        assert_eq!(network.slashed(), [0_usize; 0]);
        released.store(true, Ordering::Relaxed);
        network.run_until(30, || network.slashed().len() >= cheats.len()).await;
        assert_eq!(network.slashed(), cheats);
    });
}
