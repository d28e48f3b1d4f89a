//! Paseo's runtime judges what simulated validators sign.

use crate::{published, runtime_cache};
use baton::{
    Changes, Misbehaviour, RelayCode, Verdict,
    messages::{ChainMessage, PoolMessage},
    primitives::{
        CoreIndex, Extrinsic, Hash,
        crypto::{KeyType, sr25519::Pair},
        parachain::{ConsensusLog, ENGINE},
        state::{State, Trie},
        twox_64, twox_128,
    },
    runtime::AccountId,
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
    let _ = tracing_subscriber::fmt().with_test_writer().without_time().with_ansi(false).try_init();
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
        let (pool, transaction) = (network.wiring(0).unwrap().sender(), new_grandpa_key_for_alice(network));
        let submit = |reply| PoolMessage::Submit { transaction, reply };
        pool.ask(network.chain().slot_duration, submit).await.unwrap().unwrap();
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

/// Alice's first transaction on Paseo: `Session::set_keys`. Her node gets the secret.
fn new_grandpa_key_for_alice(network: &Network) -> Extrinsic {
    const SET_KEYS: [u8; 2] = [9, 0];
    const SIGNED_BY_ACCOUNT: [u8; 2] = [0x84, 0];
    const SR25519: u8 = 1;
    /// No expiry, nonce 0 and no tip.
    const EXTRA: [u8; 3] = [0; 3];
    let (alice, chain) = (Pair::from_uri(&"//Alice".parse().unwrap()), network.chain());
    let (account, state) = (alice.public().0, &mut network.state(0, network.best(0).hash).unwrap());
    let entry = (twox_128(b"Session"), twox_128(b"NextKeys"), twox_64(&account), account).encode();
    let keys = state.get(Trie::Main, &entry).unwrap().unwrap();
    let keystore = network.wiring(0).unwrap().edges().keystore.clone();
    let grandpa = keystore.insert(KeyType::GRANDPA, &"//Alice//next".parse().unwrap()).unwrap();
    let call = [&SET_KEYS[..], &grandpa, &keys[32..], &[0]].concat();
    let version = chain.runtime.version(state).unwrap();
    let implied = (EXTRA, version.spec_version, version.transaction_version, chain.genesis, chain.genesis);
    // A payload of over 256 bytes is signed by its hash.
    let signature = alice.sign(&Hash::of(&[&call[..], &implied.encode()].concat()).0);
    Extrinsic([(SIGNED_BY_ACCOUNT, account, SR25519, signature, EXTRA).encode(), call].concat().into())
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
    let simulation =
        (0..7).fold(on_paseo(Scenario::new(7, 3)), |it, node| it.change(node, left_to_the_runtime.clone()));
    play(simulation, async |network| {
        network.expect_progress(30).await;
        let cheats = pair_of_backers(network);
        for &node in &cheats {
            network.mark_faulty(node);
            network.stop(node).await;
            network.set_changes(
                node,
                Misbehaviour::BackInvalid.changes(&network.chain().coder).and(left_to_the_runtime.clone()),
            );
            network.start(node);
        }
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
