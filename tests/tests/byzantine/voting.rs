//! Faulty voters against GRANDPA.

use crate::support::{SLOT, keystore, play, within};
use baton::{
    Changes, Verdict,
    messages::{
        ChainMessage, GrandpaMessage, NetworkMessage, SyncMessage,
        wire::{Gossip, GossipBatch, GossipItem, GrandpaVote, Hop, Stance, protocol},
    },
    primitives::{
        BlockId, Hash,
        crypto::{KeyType, ed25519},
        grandpa::{Justification, RoundNumber, SetId, Vote, VoteKind},
    },
    sim::{self, DiskSnapshot, Network, Scenario, Simulation},
    store::Blocks,
};
use parity_scale_codec::Encode;
use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

const FAULTY: usize = 3;
const PREVOTES: &str = "substrate_finality_grandpa_prevotes_total";
const PRECOMMITS: &str = "substrate_finality_grandpa_precommits_total";

type Log<T> = Arc<Mutex<Vec<T>>>;

fn one_set(validators: usize) -> Simulation {
    let mut scenario = Scenario::new(validators, 0);
    scenario.epoch_slots = Some(1000);
    sim::simulation(scenario).unwrap()
}

pub(crate) fn voter_key(validator: usize) -> Arc<ed25519::Pair> {
    let keystore = keystore(validator);
    keystore.grandpa(&ed25519::Public(keystore.public_keys(KeyType::GRANDPA)[0])).unwrap()
}

pub(crate) fn current_round(network: &Network, node: usize) -> RoundNumber {
    RoundNumber(network.metric(node, "substrate_finality_grandpa_round", &[]) as u64 + 1)
}

/// The node signs nothing, so that the script can speak for it. It notes the votes that it hears.
pub(crate) fn scripted_voter(heard: &Log<GrandpaVote>) -> Changes {
    let heard = heard.clone();
    Changes::new().intercept(move |wiring| {
        wiring.edges().record.halt("the script signs for this node");
        let heard = heard.clone();
        move |message| {
            if let GrandpaMessage::Votes(votes) = &message {
                heard.lock().unwrap().extend(votes.iter().map(|it| it.message));
            }
            Verdict::Pass(message)
        }
    })
}

pub(crate) fn send_votes(network: &Network, to: usize, round: RoundNumber, votes: &[(VoteKind, BlockId)]) {
    let item = |&(kind, target): &(VoteKind, BlockId)| {
        let vote = Vote { kind, target }.sign(round, SetId(0), &voter_key(FAULTY));
        GossipItem::Message(
            Hop::Relay,
            Gossip::Vote(GrandpaVote { set: SetId(0), round, kind, vote }).encode().into(),
        )
    };
    let stance = Stance { neighbour: true, wants_feed: false };
    let batch = GossipBatch { stance, items: votes.iter().map(item).collect() };
    assert!(network.inject(FAULTY, to, protocol::VOTES, batch.encode()));
}

/// The faulty voter waits for an ordinary fork, on which one honest voter has prevoted another block than the other two.
/// It lifts the GHOST of one of those, and gives the third a reason to think that nothing was finalized.
#[test]
fn precommits_below_the_base_sent_to_one_node_do_not_stop_finality() {
    let heard = Log::default();
    play(&one_set(4).change(FAULTY, scripted_voter(&heard)), async |network| {
        network.mark_faulty(FAULTY);
        network.run_slots(8).await;
        let keys: Vec<_> = (0..3).map(|node| voter_key(node).public()).collect();
        let node_of = |vote: &GrandpaVote| keys.iter().position(|key| *key == vote.vote.voter).unwrap();
        // Honest precommits are due two seconds after split prevotes.
        let strike = async || {
            tokio::time::sleep(Duration::from_millis(1900)).await;
            let mut prevotes = std::mem::take(&mut *heard.lock().unwrap());
            prevotes.retain(|it| it.kind == VoteKind::Prevote && it.round == current_round(network, 0));
            prevotes.sort_by_key(|it| (it.vote.target, it.vote.voter));
            prevotes.dedup();
            let mut camps: Vec<_> = prevotes.chunk_by(|a, b| a.vote.target == b.vote.target).collect();
            camps.sort_by_key(|camp| camp.len());
            let [[lone], [first, _]] = camps[..] else { return None };
            send_votes(network, node_of(first), lone.round, &[(VoteKind::Prevote, first.vote.target)]);
            let below_base = BlockId { hash: network.chain().genesis, number: 0 };
            let invented = BlockId { hash: Hash([9; 32]), ..lone.vote.target };
            send_votes(
                network,
                node_of(lone),
                lone.round,
                &[below_base, invented].map(|it| (VoteKind::Precommit, it)),
            );
            Some(lone.round)
        };
        let round = loop {
            if let ((), Some(round)) = tokio::join!(network.run_slots(1), strike()) {
                break round;
            }
            assert!(network.slot() < 600, "no fork came up");
        };
        network.crash(FAULTY);
        network.run_slots(1).await;
        // A node takes votes of its round and the one before. One that is further on has done without them.
        for node in (0..3).filter(|node| current_round(network, *node).0 <= round.0 + 1) {
            assert_eq!(network.metric(node, "baton_grandpa_equivocations_total", &[]), 1.0);
        }
        network.expect_progress(20).await;
        within!(network, 20, network.slashed() == [FAULTY]);
    });
}

/// The node's voter is not heard at all.
fn mute_voter() -> Changes {
    Changes::new().intercept_from::<GrandpaMessage, NetworkMessage, _>(|_| |_| Verdict::Drop)
}

/// Runs until nodes 0 and 1 have prevoted in a round that cannot go on without the faulty voter.
async fn stall(network: &Network) -> RoundNumber {
    network.mark_faulty(FAULTY);
    within!(network, 20, network.finalized(0).number >= 3);
    network.crash(2);
    network.run_slots(3).await;
    assert_eq!(current_round(network, 0), current_round(network, 1));
    current_round(network, 0)
}

#[test]
fn a_prevote_that_only_we_had_outlives_our_crash() {
    play(&one_set(4).change(FAULTY, mute_voter()), async |network| {
        let round = stall(network).await;
        let precommits = |node| network.metric(node, PRECOMMITS, &[]);
        let before = [0, 1].map(precommits);
        network.partition(&[0], true);
        send_votes(network, 0, round, &[(VoteKind::Prevote, network.best(0))]);
        within!(network, 1, precommits(0) > before[0]);
        network.crash(0);
        network.crash(FAULTY);
        network.heal();
        assert_eq!(precommits(1), before[1]);
        network.start(0);
        within!(network, 10, precommits(1) > before[1]);
    });
}

#[test]
fn a_precommit_whose_twin_is_in_a_justification_is_reported() {
    play(&one_set(4).change(FAULTY, mute_voter()), async |network| {
        let round = stall(network).await;
        let before = network.finalized(0);
        let target = network.best(0);
        send_votes(network, 0, round, &[(VoteKind::Precommit, before)]);
        network.run_slots(1).await;
        // The script stands in for the honest voters, which did not precommit in this round.
        network.crash(1);
        let sign =
            |voter| Vote { kind: VoteKind::Precommit, target }.sign(round, SetId(0), &voter_key(voter));
        let justification = Box::new(Justification {
            round,
            target,
            precommits: [1, 2, FAULTY].map(sign).into(),
            ancestry: Vec::new(),
        });
        let chain = network.wiring(0).unwrap().sender();
        let answer = chain.ask(SLOT, |reply| ChainMessage::ImportJustification { justification, reply });
        assert_eq!(answer.await.unwrap(), Ok(()));
        within!(network, 1, network.metric(0, "baton_grandpa_equivocations_total", &[]) == 1.0);
    });
}

/// The node answers as if GRANDPA had not begun.
pub(crate) fn claims_the_first_round() -> Changes {
    let voter = Changes::new().intercept(|_| {
        |message| {
            if let GrandpaMessage::CatchUpRequest(incoming) = message {
                incoming.respond(&None);
            }
            Verdict::<GrandpaMessage>::Drop
        }
    });
    voter.and(mute_voter()).intercept(|_| {
        |message| match message {
            ChainMessage::JustificationRequest(incoming) => {
                incoming.respond(&None);
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

#[test]
fn a_validator_that_has_lost_its_record_casts_no_vote_in_a_past_round() {
    for loses_database in [false, true] {
        play(&one_set(4).change(FAULTY, claims_the_first_round()), async |network| {
            network.mark_faulty(FAULTY);
            within!(network, 20, network.finalized(0).number >= 3);
            network.crash(0);
            network.disk(0).delete_signing_record();
            if loses_database {
                network.disk(0).restore(DiskSnapshot::default());
            }
            // The others get on without it, so that its last votes are no longer gossiped.
            network.crash(FAULTY);
            network.set_changes(FAULTY, Changes::new());
            network.start(FAULTY);
            let left_in = current_round(network, 1);
            within!(network, 25, current_round(network, 1).0 > left_in.0 + 3);
            network.crash(FAULTY);
            network.set_changes(FAULTY, claims_the_first_round());
            network.start(FAULTY);

            (1..3).for_each(|honest| network.cut(0, honest));
            network.start(0);
            network.run_slots(25).await;
            assert_eq!(network.wiring(0).unwrap().edges().record.may_sign(), Ok(()));
            assert_eq!(network.metric(0, PREVOTES, &[]), 0.0);
            assert!(network.metric(0, "baton_grandpa_missing_witnesses", &[]) > 0.0);
            network.heal();
            network.expect_progress(30).await;
        });
    }
}

/// The first release names a lower target when it lacks prevotes. Such a justification is no fault, and we store the
/// exact one.
#[test]
fn a_justification_below_its_ghost_finalizes_the_ghost() {
    let unaware = Changes::new()
        .intercept(|_| |_: GrandpaMessage| Verdict::Drop)
        .intercept_from::<SyncMessage, ChainMessage, _>(|_| {
            |message| {
                if matches!(message, ChainMessage::ImportJustification { .. }) {
                    Verdict::Drop
                } else {
                    Verdict::Pass(message)
                }
            }
        });
    play(&one_set(4).change(3, unaware), async |network| {
        within!(network, 20, network.finalized(0).number >= 3);
        let stored = |node, block: BlockId| {
            Blocks::new(&network.disk(node).open()).justification(&block.hash).unwrap().unwrap()
        };
        let exact = stored(0, network.finalized(0));
        let header = network.header(0, exact.target.hash).unwrap();
        let target = BlockId { hash: header.parent_hash, number: header.number - 1 };
        let ancestry = exact.ancestry.iter().cloned().chain([header]).collect();
        let justification = Box::new(Justification { target, ancestry, ..exact.clone() });
        assert_eq!(network.finalized(3).number, 0);
        let chain = network.wiring(3).unwrap().sender();
        let answer = chain.ask(SLOT, |reply| ChainMessage::ImportJustification { justification, reply });
        assert_eq!(answer.await.unwrap(), Ok(()));
        assert_eq!(stored(3, network.finalized(3)), exact);
    });
}
