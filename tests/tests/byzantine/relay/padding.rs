//! Peers that pad each slow answer to a full one, so that they are asked for more and keep their places.

use super::{
    ancestry, author_of, key, simulation,
    sync::{add_guest, claims},
};
use crate::support::{play, within};
use baton::{
    Changes, Verdict,
    messages::{
        ChainMessage,
        wire::{BLOCKS_RESPONSE_TARGET_BYTES, JustifiedBlock},
    },
    primitives::{
        Block, BlockId, DigestItem, Header,
        babe::{self, PreDigest},
        grandpa::{Justification, RoundNumber},
    },
    sim::{Network, Role},
    store::Blocks,
};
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
