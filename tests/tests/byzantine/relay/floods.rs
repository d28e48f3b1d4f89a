//! Strangers that make a node too busy to vote.

use super::{current_slot, key, mute_voter, simulation, sync::add_guest};
use crate::{
    support::{SLOT, play, within},
    voting::{current_round, scripted_voter, voter_key},
};
use baton::{
    Changes, Verdict,
    messages::{
        GrandpaMessage, NetworkMessage, Recipient,
        wire::{
            DuplicateNotice, GetCatchUp, Gossip, GossipBatch, GossipItem, GrandpaVote, Hop, Notice, protocol,
        },
    },
    primitives::{
        BlockId, Header,
        babe::{self, PreDigest},
        crypto::ed25519::{Public, Signature},
        grandpa::{RoundNumber, SetId, SignedVote, VoteKind},
    },
};
use parity_scale_codec::Encode;
use std::{sync::Arc, time::Duration};
use tokio::sync::Semaphore;

const VICTIM: usize = 0;
const FAULTY: usize = 3;
/// As many as fit in one batch.
const VOTES_PER_FLOOD: u32 = 38_000;
const TIME_PER_VOTE: Duration = Duration::from_micros(1);

/// Handlers take no time in the simulator, so nothing else would fall due while a node works through a flood.
fn takes_time_over_votes(handled: &Arc<Semaphore>) -> Changes {
    let handled = handled.clone();
    Changes::new().intercept_from::<GrandpaMessage, NetworkMessage, _>(move |_| {
        let handled = handled.clone();
        move |message| {
            handled.add_permits(matches!(message, NetworkMessage::Report(..)).into());
            Verdict::Pass(message)
        }
    })
}

async fn pass_time(handled: Arc<Semaphore>) {
    while let Ok(thousand) = handled.acquire_many(1000).await {
        thousand.forget();
        let votes = 1000 + handled.forget_permits(usize::MAX) as u32;
        tokio::time::advance(TIME_PER_VOTE * votes).await;
    }
}

fn votes_of_an_outsider(round: RoundNumber, flood: u32) -> Vec<u8> {
    let item = |number| {
        let target = BlockId { number: flood * VOTES_PER_FLOOD + number, ..BlockId::default() };
        let vote = SignedVote { target, signature: Signature([0; 64]), voter: Public([7; 32]) };
        let vote = GrandpaVote { set: SetId(0), round, kind: VoteKind::Prevote, vote };
        GossipItem::Message(Hop::Relay, Gossip::Vote(vote).encode().into())
    };
    GossipBatch { items: (0..VOTES_PER_FLOOD).map(item).collect(), ..Default::default() }.encode()
}

/// The voter reports each such vote to the bridge, through the queue that its own votes take.
#[test]
fn finality_resumes_after_floods_that_each_cause_a_report() {
    let handled = Arc::new(Semaphore::new(0));
    let simulation = simulation(4, |it| it.links.jitter_ms = 0)
        .change(VICTIM, takes_time_over_votes(&handled))
        .change(FAULTY, mute_voter().and(scripted_voter(&Arc::default())));
    play(&simulation, async |network| {
        network.mark_faulty(FAULTY);
        let strangers: Vec<_> = (0..4).map(|_| add_guest(network, mute_voter())).collect();
        within!(network, 30, network.finalized(VICTIM).number >= 3);
        tokio::task::spawn_local(pass_time(handled.clone()));
        let (clock, mut floods) = (network.wiring(VICTIM).unwrap().edges().clock.clone(), 0..);
        // The floods arrive at ever other times around the start of a slot, when the votes for its block are cast.
        for lead_ms in (0..150).step_by(15) {
            let into_slot = (clock.now().0 + lead_ms) % SLOT.as_millis() as u64;
            tokio::time::sleep(SLOT - Duration::from_millis(into_slot)).await;
            for (&stranger, flood) in strangers.iter().zip(&mut floods) {
                let votes = votes_of_an_outsider(current_round(network, VICTIM), flood);
                assert!(network.inject(stranger, VICTIM, protocol::STATEMENTS, votes));
            }
            tokio::time::sleep(SLOT / 2).await;
        }
        let labels = [("subsystem", "network-bridge")];
        assert!(network.metric(VICTIM, "baton_subsystem_dropped_messages_total", &labels) > 0.0);
        let before = network.finalized(VICTIM).number;
        within!(network, 100, (0..3).all(|node| network.finalized(node).number > before + 3));
    });
}

#[test]
fn a_peer_gets_four_rounds_of_votes_in_a_slot() {
    play(&simulation(4, |_| {}), async |network| {
        within!(network, 20, network.finalized(VICTIM).number >= 1);
        let (asker, victim) = (add_guest(network, mute_voter()), Recipient::Peer(network.peer(VICTIM)));
        for _ in 0..2 {
            network.run_slots(2).await;
            let bridge = network.wiring(asker).unwrap().sender();
            let asked = (0..12).map(|_| bridge.request(victim, GetCatchUp { set: SetId(0) }, SLOT));
            let mut answered = 0;
            for answer in Vec::from_iter(asked) {
                answered += u32::from(answer.await.is_ok());
            }
            assert_eq!(answered, 4);
        }
    });
}

/// A forged vote would get its sender reported, if it were checked.
#[test]
fn votes_beside_a_strangers_proof_against_itself_are_not_checked() {
    play(&simulation(4, |_| {}), async |network| {
        let stranger = add_guest(network, mute_voter());
        within!(network, 20, network.finalized(VICTIM).number >= 1);
        let slot = current_slot(network);
        let [first, second] = [1, 2].map(|number| {
            let claim = PreDigest::SecondaryPlain { authority_index: 0, slot };
            let mut header = Header { number, digest: vec![claim.to_item()], ..Header::default() };
            babe::seal(&mut header, &key(stranger));
            header
        });
        let proof = babe::EquivocationProof { offender: key(stranger).public(), slot, first, second };
        let (target, voter) = (network.best(VICTIM), voter_key(FAULTY).public());
        let vote = SignedVote { target, signature: Signature([0; 64]), voter };
        let confirming =
            vec![GrandpaVote { set: SetId(0), round: RoundNumber(1), kind: VoteKind::Prevote, vote }];
        let notice = Notice::Duplicate(Box::new(DuplicateNotice { proof, confirming })).encode();
        assert!(network.inject(stranger, VICTIM, protocol::TRANSACTIONS, notice));
        network.run_slots(1).await;
        let faults = [("reason", "bad_duplicate_proof"), ("severity", "malicious")];
        assert_eq!(network.metric(VICTIM, "baton_network_peer_faults_total", &faults), 0.0);
    });
}
