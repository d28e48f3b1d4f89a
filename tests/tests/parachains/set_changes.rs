//! Transactions: joining and leaving the set, governance, and refusals.

use crate::support::*;
use baton::{
    Changes, Parachain, Verdict,
    messages::{NetworkMessage, PoolMessage, SyncMessage, wire::Gossip},
    primitives::{
        Extrinsic, Hash, ParaId,
        crypto::{Keystore, development_uri},
        parachain::ValidationCode,
    },
    runtime::{AccountId, Call, Nonce, SessionKeys, query},
    sample_parachain::{genesis_head, validation_code},
    sim::{self, Network, Role, Scenario},
};

const GOVERNANCE: usize = 0;

async fn offer(network: &Network, node: usize, transaction: Extrinsic) -> Result<Hash, String> {
    let pool = network.wiring(node).unwrap().sender();
    pool.ask(SLOT, |reply| PoolMessage::Submit { transaction, reply }).await.unwrap()
}

/// Submits calls to node 0. The signer's earlier ones must be in its best chain.
async fn submit(network: &Network, signer: usize, calls: impl IntoIterator<Item = Call>) {
    let state = network.state(0, network.best(0).hash).unwrap();
    let first = query::account(&state, &AccountId::development(signer)).unwrap().nonce;
    for (call, nonce) in calls.into_iter().zip(first..) {
        offer(network, 0, call.sign(&key(signer), nonce, network.chain().genesis)).await.unwrap();
    }
}

async fn stand_for_election(network: &Network, validator: usize) {
    let uri = development_uri(validator).parse().unwrap();
    let (keys, keystore) = (SessionKeys::from_uri(&uri).unwrap(), Keystore::with_session_keys(&uri).unwrap());
    let proof = Box::new(keys.prove(&keystore, &key(validator).public().into()).unwrap());
    submit(
        network,
        validator,
        [Call::Bond { amount: 2_000_000 }, Call::SetSessionKeys { keys, proof }, Call::Validate],
    )
    .await;
}

fn note_duties(authored: &Switch, voted: &Switch) -> Changes {
    let (authored, voted) = (authored.clone(), voted.clone());
    let authoring = Changes::new().intercept(move |_| {
        let authored = authored.clone();
        move |message| {
            authored.set(authored.is_on() || matches!(message, SyncMessage::Authored(_)));
            Verdict::Pass(message)
        }
    });
    authoring.intercept(move |wiring| {
        let (voted, keystore) = (voted.clone(), wiring.edges().keystore.clone());
        move |message| {
            let is_own =
                |it: &Gossip| matches!(it, Gossip::Vote(it) if keystore.grandpa(&it.vote.voter).is_some());
            voted.set(
                voted.is_on() || matches!(&message, NetworkMessage::Publish(all) if all.iter().any(is_own)),
            );
            Verdict::Pass(message)
        }
    })
}

#[test]
fn newcomers_replace_the_whole_set_and_finality_never_breaks() {
    let (authored, voted) = (Switch::new(false), Switch::new(false));
    play(steady(Scenario::new(4, 1), |genesis| genesis.epoch_length_slots = 5), async |network| {
        network.start(network.add(Role::Validator(4), note_duties(&authored, &voted)));
        network.run_slots(1).await;
        stand_for_election(network, 4).await;
        submit(network, 3, [Call::Chill]).await;
        assert!(!authored.is_on() && !voted.is_on());
        within!(network, 20, summary(network).validators == accounts([0, 1, 2, 4]));
        network.stop(3).await;
        within!(network, 20, authored.is_on() && voted.is_on());

        for (newcomer, leaver) in (5..8).zip(0..3) {
            network.start(network.add(Role::Validator(newcomer), Changes::new()));
            stand_for_election(network, newcomer).await;
            submit(network, leaver, [Call::Chill]).await;
        }
        let is_replaced = |chain: baton::runtime::ChainSummary| {
            chain.validators.len() == 4 && accounts(4..8).iter().all(|it| chain.validators.contains(it))
        };
        within!(network, 25, is_replaced(summary(network)));
        for node in 0..3 {
            network.stop(node).await;
        }
        network.expect_progress(10).await;
        assert!(network.lag().iter().all(|lag| *lag <= 2 * NO_SHOW_SLOTS), "{:?}", network.lag());
    });
}

#[test]
fn governance_registers_a_para_upgrades_its_code_and_changes_the_configuration() {
    let (id, mut scenario) = (ParaId(2001), Scenario::new(4, 1));
    scenario.epoch_slots = Some(5);
    let paras = [PARA, id].map(|id| Parachain::sample(id, scenario.pov_bytes));
    let spec = sim::spec_for(&scenario, &paras[..1]).unwrap();
    play(sim::simulation_of(scenario, &spec, paras.into()).unwrap(), async |network| {
        let para = || summary(network).paras.into_iter().find(|para| para.id == id);
        let configuration =
            || query::configuration(&network.state(0, network.finalized(0).hash).unwrap()).unwrap();
        network.run_slots(1).await;
        submit(
            network,
            GOVERNANCE,
            [Call::RegisterPara { id, code: validation_code(), head: genesis_head(id) }],
        )
        .await;
        within!(network, 15, para().is_some_and(|para| para.included > 0));

        // The same program, with an empty custom section named "2".
        let code = ValidationCode([&validation_code().0[..], &[0, 2, 1, b'2']].concat().into());
        let mut changed = configuration();
        (changed.group_size, changed.needed_approvals) = (1, 2);
        let set = Call::SetConfiguration { configuration: Box::new(changed.clone()) };
        submit(network, GOVERNANCE, [Call::UpgradeCode { id, code: code.clone() }, set]).await;
        within!(network, 18, para().unwrap().code_hash == code.hash() && configuration() == changed);
        network.expect_progress(10).await;
        let session = context(network, 0, network.finalized(0).hash).await.session;
        assert_eq!((session.info.validator_groups.len(), session.info.needed_approvals), (4, 2));
    });
}

/// Half of the set is lost for good, and with it the only checkers of an included candidate.
#[test]
fn a_forced_change_ends_a_stall() {
    let simulation = steady(Scenario::new(4, 1), |genesis| {
        without_forks(genesis);
        genesis.epoch_length_slots = 8;
    });
    play(simulation, async |network| {
        let sitting = || summary_at(network, 0, network.best(0).hash).validators;
        (2..4).for_each(|node| network.set_validation_delay(node, SLOT));
        let unchecked = next_inclusion(network).await.block;
        (2..4).for_each(|node| network.crash(node));
        submit(network, GOVERNANCE, accounts(2..4).into_iter().map(|account| Call::ForceChill { account }))
            .await;
        within!(network, 40, sitting() == accounts(0..2));
        let last_finalized = network.finalized(0).number;
        assert!(last_finalized < unchecked.number);

        submit(network, GOVERNANCE, [Call::ForceGrandpaChange { delay: 1, last_finalized }]).await;
        within!(network, 6, (0..2).all(|node| network.metric(node, "baton_grandpa_set_id", &[]) > 0.0));
        network.run_slots(2).await;
        assert!(network.finalized(0).number < unchecked.number, "new voters do not vouch for old candidates");
        submit(network, GOVERNANCE, [Call::ForceApprove { up_to: network.best(0).number }]).await;
        network.expect_progress(12).await;
    });
}

#[test]
fn an_invalid_transaction_is_refused_with_its_reason_and_changes_nothing() {
    play(steady(Scenario::new(4, 0), |_| {}), async |network| {
        let (payer, payee, genesis) = (4, AccountId::development(5), network.chain().genesis);
        let funds = || {
            let state = network.state(0, network.finalized(0).hash).unwrap();
            [AccountId::development(payer), payee].map(|who| query::account(&state, &who).unwrap())
        };
        let transfer = |amount| Call::Transfer { to: payee, amount };
        let signed = |call: Call, nonce: Nonce| call.sign(&key(payer), nonce, genesis);
        network.run_slots(1).await;
        let initial = funds();
        offer(network, 1, signed(transfer(5), 0)).await.unwrap();
        within!(network, 8, funds()[1].balance == initial[1].balance + 5);

        let before = funds();
        for (transaction, reason) in [
            (signed(transfer(6), 0), "nonce 0 is used up"),
            (signed(transfer(6), 5000), "too far ahead"),
            (transfer(6).sign(&key(payer), 1, Hash::of(b"another chain")), "made for another chain"),
            (signed(transfer(u64::MAX), 1), "balance"),
            (signed(Call::Unfreeze, 1), "only the governance account"),
            (signed(Call::Validate, 1), "bonded"),
            (transfer(6).sign(&key(99), 0, genesis), "the fee"),
            (Extrinsic(vec![0xff; 9].into()), "decod"),
        ] {
            let refusal = offer(network, 0, transaction).await.unwrap_err();
            assert!(refusal.contains(reason), "{refusal}");
        }
        network.expect_progress(6).await;
        assert_eq!(funds(), before);
        assert_eq!(total(network, 0..4, "baton_pool_transactions", &[]), 0.0);
    });
}
