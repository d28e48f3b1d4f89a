//! Faulty validators and strangers against collation, backing, disputes and new code.

mod allowances;
mod checkers;
mod code;
mod collators;
mod disputes;
mod reports;
mod rules;
mod seconding;
mod sessions;
mod spreading;
mod withholding;

use crate::support::SLOT;
use baton::{
    Changes, Parachain, Verdict,
    messages::{
        AvailabilityStoreMessage, BlockContext, NetworkMessage, PoolMessage, Recipient, RuntimeApiMessage,
        wire::{DisputeReceipt, SendDispute},
    },
    primitives::{
        ParaId, SessionIndex, ValidatorIndex,
        crypto::{development_uri, sr25519::Pair},
        parachain::{CandidateReceipt, DisputeStatement, DisputeVote},
    },
    runtime::{AccountId, Call, ChainSummary, Genesis, OffenceKind, query},
    sim::{self, Network, Scenario, Simulation},
};
use std::ops::Range;

const PARA: ParaId = ParaId(2000);
const PARTICIPATIONS: &str = "baton_dispute_participations_total";

/// One long session without forks or rotation. `seating` decides the groups, and `scenario` who misbehaves.
fn steady_as(seating: &Scenario, scenario: Scenario, adjust: impl FnOnce(&mut Genesis)) -> Simulation {
    let paras: Vec<_> =
        (PARA.0..).take(scenario.paras).map(|id| Parachain::sample(ParaId(id), 1024)).collect();
    steady_with(seating, scenario, paras, adjust)
}

fn steady_with(
    seating: &Scenario,
    scenario: Scenario,
    paras: Vec<Parachain>,
    adjust: impl FnOnce(&mut Genesis),
) -> Simulation {
    let mut spec = sim::spec_for(seating, &paras).unwrap();
    let genesis = spec.built_in_genesis().unwrap();
    genesis.epoch_length_slots = 2000;
    genesis.configuration.group_rotation_blocks = 0;
    genesis.babe_c = (1, 1_000_000_000);
    adjust(genesis);
    sim::simulation_of(scenario, &spec, paras).unwrap()
}

fn steady(scenario: Scenario, adjust: impl FnOnce(&mut Genesis)) -> Simulation {
    steady_as(&scenario.clone(), scenario, adjust)
}

fn key(validator: usize) -> Pair {
    Pair::from_uri(&development_uri(validator).parse().unwrap())
}

fn total(network: &Network, nodes: Range<usize>, name: &str) -> f64 {
    nodes.map(|node| network.metric(node, name, &[])).sum()
}

/// The chain that node 0 has finalized.
fn summary(network: &Network) -> ChainSummary {
    query::summary(&network.state(0, network.finalized(0).hash).unwrap()).unwrap()
}

fn included(network: &Network) -> Vec<u64> {
    summary(network).paras.iter().map(|para| para.included).collect()
}

fn slashes(network: &Network) -> Vec<(AccountId, OffenceKind)> {
    summary(network).slashed.iter().map(|slash| (slash.account, slash.offence)).collect()
}

/// Of node 0's best block.
async fn context(network: &Network) -> BlockContext {
    let (runtime, at) = (network.wiring(0).unwrap().sender(), network.best(0).hash);
    runtime.ask(SLOT, |reply| RuntimeApiMessage::Context { at, reply }).await.unwrap().unwrap()
}

/// Submits calls of the governance account, whose earlier ones must be in node 0's best chain.
async fn govern(network: &Network, calls: impl IntoIterator<Item = Call>) {
    let (best, pool) = (network.best(0), network.wiring(0).unwrap().sender());
    let first =
        query::account(&network.state(0, best.hash).unwrap(), &AccountId::development(0)).unwrap().nonce;
    for (call, nonce) in calls.into_iter().zip(first..) {
        let transaction = call.sign(&key(0), nonce, network.chain().genesis);
        pool.ask(SLOT, |reply| PoolMessage::Submit { transaction, reply }).await.unwrap().unwrap();
    }
}

/// A dispute in session 0.
fn dispute(receipt: CandidateReceipt, valid: (usize, DisputeStatement), accuser: usize) -> SendDispute {
    dispute_in(SessionIndex(0), receipt, valid, accuser)
}

fn dispute_in(
    session: SessionIndex,
    receipt: CandidateReceipt,
    (voter, statement): (usize, DisputeStatement),
    accuser: usize,
) -> SendDispute {
    let vote = |validator, statement: DisputeStatement| {
        let signature = key(validator).sign(&statement.payload(receipt.hash(), session).unwrap());
        Box::new(DisputeVote { statement, validator: ValidatorIndex::at(validator), signature })
    };
    let (valid, invalid) = (vote(voter, statement), vote(accuser, DisputeStatement::explicit(false)));
    SendDispute { valid, invalid, session, receipt: Box::new(receipt) }
}

/// Sends at once, and tells whether the votes were taken.
fn send(network: &Network, from: usize, to: usize, dispute: &SendDispute) -> tokio::task::JoinHandle<bool> {
    let bridge = network.wiring(from).unwrap().sender::<NetworkMessage>();
    let answer = bridge.request(Recipient::Peer(network.peer(to)), dispute.clone(), SLOT);
    tokio::task::spawn_local(async { matches!(answer.await, Ok((_, DisputeReceipt::Acknowledged))) })
}

/// Leaves every request for data or for a chunk open.
fn never_answers() -> Changes {
    Changes::new().intercept(|_| {
        let mut open = Vec::new();
        move |message| match message {
            AvailabilityStoreMessage::DataRequest(_) | AvailabilityStoreMessage::ChunkRequest(_) => {
                open.push(message);
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}
