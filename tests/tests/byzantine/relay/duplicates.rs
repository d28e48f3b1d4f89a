//! An author that proves a duplicate of its own block, and never sends the second.

use super::{ancestry, author_of, blocks_of, builds_on, key, push, simulation, twin_of};
use crate::support::{play, within};
use baton::{
    messages::wire::{DuplicateNotice, Notice, protocol},
    primitives::{
        Block, DigestItem, Hash, Header,
        babe::{self, PreDigest},
    },
    runtime::query,
    sim::Network,
};
use parity_scale_codec::Encode;
use std::sync::Arc;

const FAULTY: usize = 1;

/// Two headers of this size fit in a notice and in a block, but not in a report to the built-in runtime.
const TOO_LARGE_TO_REPORT: usize = 300 * 1024;

/// The header with another state root and so many more bytes, sealed again.
fn altered(header: &Header, padding: usize) -> Header {
    let mut other = Header { state_root: Hash([1; 32]), ..header.split_seal(babe::ENGINE).unwrap().0 };
    other.digest.push(DigestItem::Other(vec![0; padding]));
    babe::seal(&mut other, &key(author_of(header)));
    other
}

/// Sends node 0 the header, and an altered one.
fn confess(network: &Network, first: Header) {
    confess_with_padding(network, first, 0);
}

fn confess_with_padding(network: &Network, first: Header, padding: usize) {
    let (author, slot) = (author_of(&first), PreDigest::of(&first).unwrap().slot());
    let second = altered(&first, padding);
    let proof = babe::EquivocationProof { offender: key(author).public(), slot, first, second };
    let notice = Notice::Duplicate(Box::new(DuplicateNotice { proof, confirming: Vec::new() }));
    assert!(network.inject(author, 0, protocol::TRANSACTIONS, notice.encode()));
}

fn is_slashed_on_best_chain(network: &Network, node: usize) -> bool {
    query::summary(&network.state(node, network.best(node).hash).unwrap()).unwrap().slashed.len() == 1
}

async fn a_deep_proof_undoes_nothing_and_is_slashed(network: &Network) {
    network.mark_faulty(FAULTY);
    let deep = || blocks_of(network, FAULTY).pop().filter(|it| it.number + 8 <= network.best(0).number);
    within!(network, 100, deep().is_some());
    let (old, tip) = (deep().unwrap(), network.best(0));
    confess(network, old);
    within!(network, 20, is_slashed_on_best_chain(network, 2));
    assert!((0..4).all(|node| builds_on(network, node, tip)));
}

#[test]
fn a_proof_about_an_old_block_in_a_stall_undoes_nothing_and_is_slashed() {
    play(&simulation(7, |_| {}), async |network| {
        network.run_slots(8).await;
        (4..7).for_each(|node| network.crash(node));
        a_deep_proof_undoes_nothing_and_is_slashed(network).await;
    });
}

#[test]
fn a_proof_about_a_block_behind_the_finality_delay_undoes_nothing_and_is_slashed() {
    play(&simulation(4, |it| it.finality_delay_blocks = 64), a_deep_proof_undoes_nothing_and_is_slashed);
}

#[test]
fn an_author_that_proves_each_block_as_deep_as_it_can_undoes_eight_blocks_once() {
    play(&simulation(4, |it| it.finality_delay_blocks = 128), async |network| {
        network.mark_faulty(FAULTY);
        let (mut undone, mut proofs) = (0, 0);
        for _ in 0..50 {
            let before = ancestry(network, 0, network.best(0));
            if let Some(header) = before.get(6).filter(|it| it.number > 0 && author_of(it) == FAULTY) {
                confess(network, header.clone());
                proofs += 1;
            }
            network.run_slots(1).await;
            let after = ancestry(network, 0, network.best(0));
            // Two primary authors in one slot make a fork of one block now and then.
            undone += Some(before.iter().filter(|it| !after.contains(it)).count())
                .filter(|it| *it > 1)
                .unwrap_or(0);
        }
        assert!(proofs > 0 && (1..=8).contains(&undone), "{proofs} proofs undid {undone} blocks");
        within!(network, 10, is_slashed_on_best_chain(network, 2));
    });
}

#[test]
fn a_proof_about_a_finalized_block_is_slashed_though_the_first_report_is_on_a_fork_that_loses() {
    play(&simulation(7, |_| {}), async |network| {
        network.mark_faulty(FAULTY);
        let is_own = |header: &Header| header.number > 0 && author_of(header) == FAULTY;
        let old = || ancestry(network, 0, network.finalized(0)).into_iter().skip(2).find(is_own);
        within!(network, 100, old().is_some());
        network.partition(&[0, FAULTY], false);
        confess(network, old().unwrap());
        within!(network, 60, is_slashed_on_best_chain(network, 0));
        let lost = network.best(0);
        within!(network, 10, network.finalized(2).number >= lost.number);
        assert_eq!(network.slashed(), [0; 0]);
        network.heal();
        within!(network, 30, network.slashed() == [FAULTY]);
        assert!(!builds_on(network, 0, lost));
    });
}

/// A block of the faulty validator with three or four on top.
async fn shallow_block(network: &Network) -> Header {
    network.mark_faulty(FAULTY);
    let is_shallow = |it: &Header| (3..=4).contains(&(network.best(0).number - it.number));
    let shallow = || blocks_of(network, FAULTY).into_iter().find(is_shallow);
    within!(network, 100, shallow().is_some());
    shallow().unwrap()
}

#[test]
fn a_proof_too_large_to_report_undoes_nothing() {
    play(&simulation(4, |it| it.finality_delay_blocks = 128), async |network| {
        let header = shallow_block(network).await;
        confess_with_padding(network, header.clone(), TOO_LARGE_TO_REPORT);
        network.run_slots(20).await;
        let is_kept = (0..4).all(|node| builds_on(network, node, header.id()));
        assert!(is_kept, "it is undone, and slashed: {}", is_slashed_on_best_chain(network, 2));
    });
}

#[test]
fn a_header_too_large_to_report_does_not_shield_a_further_version() {
    play(&simulation(4, |it| it.finality_delay_blocks = 128), async |network| {
        let header = shallow_block(network).await;
        let junk = Block { header: altered(&header, TOO_LARGE_TO_REPORT), extrinsics: Vec::new() };
        for block in [Arc::new(junk), twin_of(network, FAULTY, &header, 1).await] {
            assert!([0, 2, 3].into_iter().all(|node| push(network, FAULTY, node, block.clone())));
            network.run_slots(1).await;
        }
        within!(network, 20, is_slashed_on_best_chain(network, 2));
    });
}
