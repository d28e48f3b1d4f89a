//! An author that tries to keep the proof of its two blocks from being reported.

use super::{ancestry, author_of, current_slot, forge, key, push, simulation};
use crate::support::{SLOT, epochs, keystore, play, within};
use baton::{
    messages::wire::{DuplicateNotice, Notice, protocol},
    primitives::{
        Hash, Header, Slot,
        babe::{self, PreDigest},
    },
    sim::Network,
};
use parity_scale_codec::Encode;

const FAULTY: usize = 3;
const EPOCH_SLOTS: u64 = 16;
const PLACES: u8 = 4;
const REPORTS: &str = "baton_pool_offence_reports";

/// Proves to every honest node that the author has sealed another version of `first`.
fn confess(network: &Network, first: &Header, variant: u8) {
    let mut second = Header { state_root: Hash([variant; 32]), ..first.split_seal(babe::ENGINE).unwrap().0 };
    babe::seal(&mut second, &key(FAULTY));
    let (offender, slot) = (key(FAULTY).public(), PreDigest::of(first).unwrap().slot());
    let proof = babe::EquivocationProof { offender, slot, first: first.clone(), second };
    let notice = Notice::Duplicate(Box::new(DuplicateNotice { proof, confirming: Vec::new() })).encode();
    assert!((0..FAULTY).all(|node| network.inject(FAULTY, node, protocol::TRANSACTIONS, notice.clone())));
}

/// The author's claim to a slot that begins soon, in the best block's epoch.
fn coming_claim(network: &Network) -> Option<PreDigest> {
    let ([epoch, _], slot) = (epochs(network, 0, network.best(0).hash), Slot(current_slot(network).0 + 2));
    epoch.claim(slot, &keystore(FAULTY)).filter(|_| slot < epoch.end_slot()).map(|(claim, _)| claim)
}

/// The author fills its places with proofs about `decoy`, and then sends two blocks that wait for their slot. So neither
/// is stored when the nodes report them.
async fn early_twins_are_slashed_despite(network: &Network, decoy: &Header) {
    within!(network, 60, coming_claim(network).is_some());
    let (claim, parent) = (coming_claim(network).unwrap(), network.header(0, network.best(0).hash).unwrap());
    (0..PLACES).for_each(|variant| confess(network, decoy, variant));
    tokio::time::sleep(SLOT / 12).await;
    for variant in [1, 2] {
        let block = forge(network, (0, FAULTY), parent.clone(), (&claim, variant), Vec::new()).await;
        assert!((0..FAULTY).all(|node| push(network, FAULTY, node, block.clone())));
    }
    tokio::time::sleep(SLOT / 12).await;
    network.crash(FAULTY);
    within!(network, 30, network.slashed() == [FAULTY]);
}

#[test]
fn proofs_that_have_expired_do_not_shield_two_early_blocks() {
    // A refused report keeps its place until finality has caught up.
    let trailing = simulation(4, |it| (it.epoch_slots, it.finality_delay_blocks) = (Some(EPOCH_SLOTS), 1));
    play(&trailing, async |network| {
        network.mark_faulty(FAULTY);
        // The dispute period is 6 sessions.
        network.run_slots(9 * EPOCH_SLOTS).await;
        let mut chain = ancestry(network, 0, network.finalized(0)).into_iter().rev().skip(1);
        let expired = chain.find(|header| author_of(header) == FAULTY).unwrap();
        early_twins_are_slashed_despite(network, &expired).await;
    });
}

#[test]
fn a_proof_for_a_slot_after_its_authors_seat_is_not_reported() {
    play(&simulation(4, |it| it.epoch_slots = Some(EPOCH_SLOTS)), async |network| {
        network.mark_faulty(FAULTY);
        let in_slot = |slot| {
            let claim = PreDigest::SecondaryPlain { authority_index: FAULTY as u32, slot };
            let mut header = Header { digest: vec![claim.to_item()], ..Header::default() };
            babe::seal(&mut header, &key(FAULTY));
            header
        };
        within!(network, 20, network.finalized(0).number >= 1);
        // A slash ends its candidacy.
        confess(network, &in_slot(current_slot(network)), 1);
        let final_epochs = || epochs(network, 0, network.finalized(0).hash);
        let is_leaving = || final_epochs()[1].authorities.len() == FAULTY;
        within!(network, 3 * EPOCH_SLOTS, is_leaving() && network.metric(0, REPORTS, &[]) == 0.0);
        let end = final_epochs()[0].end_slot();
        // No report is dropped before the runtime has answered.
        network.set_slowdown(0, 50);
        for (slot, reports) in [(end, 0.0), (Slot(end.0 - 1), 1.0)] {
            confess(network, &in_slot(slot), 1);
            let mut most: f64 = 0.0;
            for _ in 0..60 {
                tokio::time::sleep(SLOT / 60).await;
                most = most.max(network.metric(0, REPORTS, &[]));
            }
            assert_eq!(most, reports);
        }
    });
}
