//! Strangers that stand between a validator and the votes that only repair brings it.

use super::{mute_voter, simulation, sync::add_guest};
use crate::{
    support::{SLOT, play, within},
    voting::{scripted_voter, voter_key},
};
use baton::{
    messages::wire::{Gossip, GossipBatch, GossipItem, GrandpaVote, Hop, MessageId, protocol},
    primitives::{Hash, crypto::ed25519::Signature, grandpa::VoteKind},
    sim::Network,
};
use parity_scale_codec::Encode;
use std::{collections::BTreeMap, sync::Arc, time::Duration};

const VICTIM: usize = 0;
/// In a grid of thirteen, the first two faulty nodes are the only ones between this voter and the victim.
const DIAGONAL: usize = 5;
const FAULTY: [usize; 4] = [1, 4, 11, 12];
const TICK: Duration = SLOT.checked_div(4).unwrap();
/// A flood that is sent so long before a tick arrives just after it.
const LEAD: Duration = Duration::from_millis(65);
const ATTACKED_TICKS: u32 = 80;

/// Calls `strike` at each of the victim's ticks, with the strangers, the tick and the diagonal voter's latest prevote.
fn finality_goes_on_despite(
    strangers: usize,
    mut strike: impl FnMut(&Network, &[usize], u32, &[GrandpaVote]),
) {
    let heard = Arc::default();
    let simulation = simulation(13, |it| (it.links.latency_ms, it.links.jitter_ms) = (50, 0));
    let simulation = FAULTY
        .into_iter()
        .fold(simulation, |it, node| it.change(node, mute_voter().and(scripted_voter(&heard))));
    play(&simulation, async |network| {
        FAULTY.into_iter().for_each(|node| network.mark_faulty(node));
        let strangers: Vec<_> = (0..strangers).map(|_| add_guest(network, mute_voter())).collect();
        within!(network, 30, network.finalized(VICTIM).number >= 3);
        let (clock, diagonal) =
            (network.wiring(VICTIM).unwrap().edges().clock.clone(), voter_key(DIAGONAL).public());
        let (before, mut halfway) = (network.finalized(VICTIM).number, 0);
        for tick in 0..ATTACKED_TICKS {
            let into_tick =
                Duration::from_millis(((clock.uptime() + LEAD).as_millis() % TICK.as_millis()) as u64);
            tokio::time::sleep(TICK - into_tick).await;
            let mut votes = heard.lock().unwrap().clone();
            votes.retain(|it| it.vote.voter == diagonal && it.kind == VoteKind::Prevote);
            let last = votes.iter().map(|it| it.round).max();
            votes.retain(|it| Some(it.round) == last);
            votes.dedup();
            strike(network, &strangers, tick, &votes);
            if tick == ATTACKED_TICKS / 2 {
                halfway = network.finalized(VICTIM).number;
            }
        }
        let (best, finalized) = (network.best(VICTIM), network.finalized(VICTIM));
        assert!(
            finalized.number > halfway && halfway > before,
            "finality has stopped at {finalized}, below {best}"
        );
    });
}

fn send(network: &Network, from: usize, items: Vec<GossipItem>) -> bool {
    network.inject(from, VICTIM, protocol::STATEMENTS, GossipBatch { items, ..Default::default() }.encode())
}

/// The first peer to offer a message gets time to answer alone. Invented ids make the victim forget that it had.
#[test]
fn strangers_that_offer_votes_among_invented_ids_do_not_stop_finality() {
    let mut invented = (0..).map(MessageId);
    finality_goes_on_despite(2, |network, strangers, _, votes| {
        let Some(topic) = votes.first().map(|it| Gossip::Vote(*it).topic()) else { return };
        let real: Vec<_> = votes.iter().map(|it| MessageId::of(&Gossip::Vote(*it).encode())).collect();
        for &stranger in strangers {
            let lists = (0..6).map(|_| invented.by_ref().take(3000).collect()).chain([real.clone()]);
            assert!(send(network, stranger, lists.map(|ids| GossipItem::Have(topic, ids)).collect()));
        }
    });
}

/// A vote within a stranger's flood is shed with it, and the bridge pauses before it delivers that vote again.
#[test]
fn strangers_that_bring_votes_within_a_flood_do_not_stop_finality() {
    let (mut pauses, mut floods) = (BTreeMap::new(), 0);
    finality_goes_on_despite(40, |network, strangers, tick, votes| {
        let mut is_due = |vote: &&GrandpaVote| {
            let (pause, until) = pauses.entry(vote.encode()).or_insert((1, 0));
            (*until <= tick)
                .then(|| (*pause, *until) = (32.min(*pause * 2), tick + 32.min(*pause * 2)))
                .is_some()
        };
        let due: Vec<_> = votes.iter().filter(&mut is_due).copied().collect();
        let Some(&model) = due.first() else { return };
        // Each flood gets its sender banned.
        let stranger = strangers[floods];
        floods += 1;
        let forge = |number: u32| {
            let mut forged = model;
            (forged.vote.target.hash, forged.vote.signature) =
                (Hash::of_encoded(&number), Signature([255; 64]));
            forged
        };
        let flood = (0..8000).map(forge).chain(due).chain((8000..9000).map(forge));
        let item = |vote| GossipItem::Message(Hop::Repair, Gossip::Vote(vote).encode().into());
        assert!(send(network, stranger, flood.map(item).collect()));
    });
}
