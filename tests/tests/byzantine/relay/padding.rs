//! Peers that pad each slow answer to a full one, so that they are asked for more and keep their places.

use super::{
    ancestry, author_of, key, simulation,
    sync::{add_guest, claims},
};
use crate::support::{SLOT, play, within};
use baton::{
    Changes, Verdict,
    messages::{
        ChainMessage,
        wire::{BLOCKS_RESPONSE_TARGET_BYTES, JustifiedBlock},
    },
    primitives::{
        Block, BlockId, DigestItem, Header, Slot, aura,
        authoring::{self, Authoring, SlotClaim},
        babe::{self, PreDigest},
        grandpa::{Justification, RoundNumber},
    },
    sim::{Network, Role},
    store::Blocks,
};
use parity_scale_codec::Encode;
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

const VICTIM: usize = 2;
const FAULTY: usize = 3;

/// The faulty author's slots after `base`, as a chain of their own. Its first header is too large to have room.
fn barred_fork(network: &Network, base: BlockId) -> Vec<Block> {
    let mut own = ancestry(network, 0, network.best(0));
    own.retain(|header| header.number > base.number && author_of(header) == FAULTY);
    let mut parent = base;
    let rebuild = |real: &Header| {
        let padding = if parent == base { 200_000 } else { 0 };
        let digest = vec![PreDigest::of(real).unwrap().to_item(), DigestItem::Other(vec![0; padding])];
        let mut header =
            Header { parent_hash: parent.hash, number: parent.number + 1, digest, ..Header::default() };
        babe::seal(&mut header, &key(FAULTY));
        parent = header.id();
        Block { header, extrinsics: Vec::new() }
    };
    own.iter().rev().map(rebuild).collect()
}

fn real_chain(network: &Network, base: BlockId) -> Vec<Block> {
    let blocks = Blocks::new(&network.wiring(0).unwrap().edges().disk);
    let mut headers = ancestry(network, 0, network.finalized(0));
    headers.retain(|header| header.number > base.number);
    headers.iter().rev().map(|header| blocks.block(&header.hash()).unwrap().unwrap()).collect()
}

/// Answers after 20 s with one block of the `chain`: the one after the requester's last, or else the first.
fn drips(chain: Vec<JustifiedBlock>, continued: &Arc<AtomicUsize>) -> Changes {
    let (chain, continued) = (Arc::new(chain), continued.clone());
    Changes::new().intercept(move |wiring| {
        let (chain, continued, clock) = (chain.clone(), continued.clone(), wiring.edges().clock.clone());
        move |message| {
            let ChainMessage::BlocksRequest(incoming) = message else { return Verdict::Pass(message) };
            let last = incoming.request.locator.first().copied();
            let known = chain.iter().position(|it| Some(it.block.header.id()) == last);
            continued.fetch_add(known.is_some().into(), Relaxed);
            let next = chain[known.map_or(0, |position| position + 1) % chain.len()].clone();
            let delay = clock.sleep(Duration::from_secs(20));
            baton::actix::spawn(async move {
                delay.await;
                incoming.respond(&vec![padded(next)]);
            });
            Verdict::Drop
        }
    })
}

/// Fills a response with the justification of another block, which nobody looks at.
pub(super) fn padded(entry: JustifiedBlock) -> JustifiedBlock {
    let digest = vec![DigestItem::Other(vec![0; BLOCKS_RESPONSE_TARGET_BYTES])];
    let ancestry = vec![Header { digest, ..Header::default() }];
    let junk =
        Justification { round: RoundNumber(1), target: BlockId::default(), precommits: Vec::new(), ancestry };
    JustifiedBlock { justification: Some(junk), ..entry }
}

/// The victim comes back from an outage and reaches only guests, four of which drip the `chain` and come first.
fn catches_up_past_guests(chain: fn(&Network, BlockId) -> Vec<Block>, all_guests: fn() -> Changes) {
    let continued = Arc::new(AtomicUsize::new(0));
    play(&simulation(4, |_| {}), async |network| {
        network.mark_faulty(FAULTY);
        network.run_slots(6).await;
        let base = network.finalized(VICTIM);
        network.crash(VICTIM);
        network.run_slots(80).await;
        let chain =
            chain(network, base).into_iter().map(|block| JustifiedBlock { block, justification: None });
        let chain: Vec<_> = chain.collect();
        assert!(chain.len() >= 14, "the chain is too short to drip for long");

        [0, 1, FAULTY].into_iter().for_each(|validator| network.cut(VICTIM, validator));
        network.start(VICTIM);
        (0..4).for_each(|_| _ = add_guest(network, all_guests().and(drips(chain.clone(), &continued))));
        within!(network, 30, continued.load(Relaxed) >= 8);
        network.start(network.add(Role::Follower, all_guests()));
        within!(network, 24, network.finalized(VICTIM).number + 4 >= network.finalized(0).number);
    });
}

#[test]
fn guests_that_drip_padded_headers_of_a_barred_fork_lose_their_places() {
    catches_up_past_guests(barred_fork, Changes::new);
}

#[test]
fn guests_that_drip_padded_blocks_towards_a_wished_one_lose_their_places() {
    // As with a vote on a side fork, no peer names the block as its best.
    catches_up_past_guests(real_chain, || claims(|status| status.best = BlockId::default()));
}

/// A header for each of the next `slots`. The first has no room, and gives all the others' slots to the faulty author.
fn fork_of_every_slot(base: &Header, slots: u64) -> Vec<Header> {
    let after = SlotClaim::of(base).unwrap().slot.0 + 1;
    let first = (after..).find(|slot| aura::author_index(Slot(*slot), 4) == Some(FAULTY)).unwrap();
    let (pair, mut parent) = (key(FAULTY), base.id());
    let takeover = aura::ConsensusLog::AuthoritiesChange(vec![pair.public()]).encode();
    let mut extra = vec![DigestItem::Consensus(aura::ENGINE, takeover), DigestItem::Other(vec![0; 200_000])];
    let build = |slot| {
        let digest = [aura::pre_digest(Slot(slot))].into_iter().chain(extra.drain(..)).collect();
        let mut header =
            Header { parent_hash: parent.hash, number: parent.number + 1, digest, ..Header::default() };
        authoring::seal(&mut header, aura::ENGINE, &pair);
        parent = header.id();
        header
    };
    (first..first + slots).map(build).collect()
}

/// Answers after 20 s with the next seven headers, which is just over two a slot.
fn keeps_the_pace(fork: &Arc<Vec<Header>>, continued: &Arc<AtomicUsize>) -> Changes {
    let (fork, continued) = (fork.clone(), continued.clone());
    Changes::new().intercept(move |wiring| {
        let (fork, continued, clock) = (fork.clone(), continued.clone(), wiring.edges().clock.clone());
        move |message| {
            let ChainMessage::BlocksRequest(incoming) = message else { return Verdict::Pass(message) };
            let last = incoming.request.locator[0];
            let known = fork.iter().position(|it| it.number == last.number && it.id() == last);
            continued.fetch_add(known.is_some().into(), Relaxed);
            let next = fork.iter().skip(known.map_or(0, |position| position + 1)).take(7).cloned();
            let blocks = next.map(|header| Block { header, extrinsics: Vec::new() });
            let mut answer: Vec<_> =
                blocks.map(|block| JustifiedBlock { block, justification: None }).collect();
            let delay = clock.sleep(SLOT * 10 / 3);
            baton::actix::spawn(async move {
                delay.await;
                let last = answer.pop().map(padded);
                answer.extend(last);
                incoming.respond(&answer);
            });
            Verdict::Drop
        }
    })
}

/// Each such turn could last about as long as the victim is behind, and so leave it twice as far behind for the next.
#[test]
fn guests_that_keep_the_pace_on_an_endless_fork_do_not_hold_every_place() {
    let continued = Arc::new(AtomicUsize::new(0));
    play(&simulation(4, |it| it.authoring = Authoring::Aura), async |network| {
        network.mark_faulty(FAULTY);
        network.run_slots(6).await;
        let base = network.header(VICTIM, network.best(VICTIM).hash).unwrap();
        network.crash(VICTIM);
        network.run_slots(140).await;
        let fork = Arc::new(fork_of_every_slot(&base, 260));

        [0, 1, FAULTY].into_iter().for_each(|validator| network.cut(VICTIM, validator));
        network.start(VICTIM);
        let guests: Vec<_> = (0..8).map(|_| add_guest(network, keeps_the_pace(&fork, &continued))).collect();
        for (position, &guest) in guests.iter().enumerate() {
            guests[..position].iter().for_each(|other| network.cut(guest, *other));
        }
        within!(network, 30, continued.load(Relaxed) >= 16);
        let honest = network.add(Role::Follower, Changes::new());
        guests.iter().for_each(|guest| network.cut(honest, *guest));
        network.start(honest);
        within!(network, 60, network.finalized(VICTIM).number + 4 >= network.finalized(0).number);
    });
}
