//! A validator that tries to keep the proof of its two blocks or votes from being reported.

use super::{ancestry, author_of, current_slot, forge, key, push, simulation};
use crate::{
    support::{SLOT, epochs, keystore, play, within},
    voting::{current_round, scripted_voter, voter_key},
};
use baton::{
    Changes, Verdict,
    messages::{
        PoolMessage,
        wire::{DuplicateNotice, Gossip, GossipBatch, GossipItem, GrandpaVote, Hop, Notice, protocol},
    },
    primitives::{
        BlockId, Hash, Header, Slot, aura,
        authoring::{self, Authoring},
        babe::{self, PreDigest},
        grandpa::{RoundNumber, SetId, Vote, VoteKind},
    },
    runtime::{AccountId, Call, query},
    sim::Network,
};
use parity_scale_codec::Encode;
use std::sync::Arc;

const FAULTY: usize = 3;
const EPOCH_SLOTS: u64 = 16;
const PLACES: u8 = 4;
const REPORTS: &str = "baton_pool_offence_reports";

/// Proves to every honest node that the author has sealed another version of `first`.
fn confess(network: &Network, first: &Header, variant: u8) {
    let mut second = Header { state_root: Hash([variant; 32]), ..first.split_seal(babe::ENGINE).unwrap().0 };
    babe::seal(&mut second, &key(FAULTY));
    let (offender, slot) = (key(FAULTY).public(), PreDigest::of(first).unwrap().slot());
    show(network, babe::EquivocationProof { offender, slot, first: first.clone(), second });
}

fn show(network: &Network, proof: babe::EquivocationProof) {
    let notice = Notice::Duplicate(Box::new(DuplicateNotice { proof, confirming: Vec::new() })).encode();
    assert!((0..FAULTY).all(|node| network.inject(FAULTY, node, protocol::TRANSACTIONS, notice.clone())));
}

/// A header that the author has sealed, and that is no block's.
fn in_slot(slot: Slot) -> Header {
    let claim = PreDigest::SecondaryPlain { authority_index: FAULTY as u32, slot };
    let mut header = Header { digest: vec![claim.to_item()], ..Header::default() };
    babe::seal(&mut header, &key(FAULTY));
    header
}

/// Called in epoch 0, it leaves the validator a seat in epoch 1 and none after.
async fn chill(network: &Network, validator: usize) {
    let account = AccountId::development(validator);
    let transaction = Call::ForceChill { account }.sign(&key(0), 0, network.chain().genesis);
    let pool = network.wiring(0).unwrap().sender();
    pool.ask(SLOT, |reply| PoolMessage::Submit { transaction, reply }).await.unwrap().unwrap();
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

/// Runs until the author has been without a seat for two epochs, with finality still in epoch 0. Returns the last block
/// of that epoch, on which the author can keep its seat for any slot.
async fn leave_while_finality_trails(network: &Network) -> Header {
    network.mark_faulty(FAULTY);
    network.run_slots(2).await;
    chill(network, FAULTY).await;
    let epoch_of = |block: BlockId| epochs(network, 0, block.hash)[0].index;
    within!(network, 5 * EPOCH_SLOTS, epoch_of(network.best(0)) == 4);
    assert_eq!(epoch_of(network.finalized(0)), 0);
    ancestry(network, 0, network.best(0)).into_iter().find(|header| epoch_of(header.id()) == 0).unwrap()
}

const TRAILING_BLOCKS: u32 = 62;

#[test]
fn proofs_for_a_seat_that_only_the_finalized_block_knows_shield_no_offence() {
    let trailing =
        simulation(4, |it| (it.epoch_slots, it.finality_delay_blocks) = (Some(EPOCH_SLOTS), TRAILING_BLOCKS));
    play(&trailing, async |network| {
        let [_, seated] = epochs(network, 0, leave_while_finality_trails(network).await.hash());
        (1..=PLACES).for_each(|variant| confess(network, &in_slot(current_slot(network)), variant));
        tokio::time::sleep(SLOT / 6).await;
        confess(network, &in_slot(seated.start_slot), 1);
        within!(network, 2 * u64::from(TRAILING_BLOCKS), network.slashed() == [FAULTY]);
    });
}

#[test]
fn proofs_for_a_seat_on_a_side_fork_shield_no_offence() {
    let trailing =
        simulation(4, |it| (it.epoch_slots, it.finality_delay_blocks) = (Some(EPOCH_SLOTS), TRAILING_BLOCKS));
    play(&trailing, async |network| {
        let parent = leave_while_finality_trails(network).await;
        let [_, seated] = epochs(network, 0, parent.hash());
        let slots = (seated.end_slot().0..current_slot(network).0).map(Slot);
        let claims = slots.filter_map(|slot| seated.skipped_to(slot).claim(slot, &keystore(FAULTY)));
        let claims: Vec<_> = claims.take(PLACES.into()).collect();
        assert_eq!(claims.len(), usize::from(PLACES));
        for (claim, _) in claims {
            for variant in [1, 2] {
                let block = forge(network, (0, FAULTY), parent.clone(), (&claim, variant), Vec::new()).await;
                assert!((0..FAULTY).all(|node| push(network, FAULTY, node, block.clone())));
                tokio::time::sleep(SLOT / 12).await;
            }
        }
        let chain = ancestry(network, 0, network.best(0));
        let mut in_seat =
            chain.iter().filter(|it| it.number > 0 && PreDigest::of(it).unwrap().slot() < seated.end_slot());
        confess(network, in_seat.find(|header| author_of(header) == FAULTY).unwrap(), 0);
        within!(network, 2 * u64::from(TRAILING_BLOCKS), network.slashed() == [FAULTY]);
    });
}

/// As it must be, if the best chain had not seated its author at first.
#[test]
fn an_open_case_is_reported_again() {
    let loses_the_first_report = || {
        Changes::new().intercept(|_| {
            let mut is_first = true;
            move |message| match message {
                PoolMessage::ReportOffence { .. } if std::mem::take(&mut is_first) => Verdict::Drop,
                other => Verdict::Pass(other),
            }
        })
    };
    let trailing = simulation(4, |it| it.finality_delay_blocks = 6);
    play(
        &(0..FAULTY).fold(trailing, |it, node| it.change(node, loses_the_first_report())),
        async |network| {
            network.mark_faulty(FAULTY);
            let best = || network.header(0, network.best(0).hash).unwrap();
            within!(network, 60, best().number > 1 && author_of(&best()) == FAULTY);
            confess(network, &best(), 0);
            within!(network, 40, network.slashed() == [FAULTY]);
        },
    );
}

/// Sends every other node two votes for each step of a round.
fn vote_twice(network: &Network, set: SetId, round: RoundNumber) {
    let item = |(kind, tag)| {
        let target = BlockId { hash: Hash([tag; 32]), number: 0 };
        let vote = Vote { kind, target }.sign(round, set, &voter_key(FAULTY));
        GossipItem::Message(Hop::Relay, Gossip::Vote(GrandpaVote { set, round, kind, vote }).encode().into())
    };
    let votes = [VoteKind::Prevote, VoteKind::Precommit].into_iter().flat_map(|kind| [(kind, 1), (kind, 2)]);
    let batch = GossipBatch { items: votes.map(item).collect(), ..Default::default() }.encode();
    for node in (0..network.nodes()).filter(|node| *node != FAULTY) {
        assert!(network.inject(FAULTY, node, protocol::VOTES, batch.clone()));
    }
}

#[test]
fn a_voter_that_was_slashed_in_one_set_is_slashed_in_the_next() {
    let trailing = simulation(5, |it| (it.epoch_slots, it.finality_delay_blocks) = (Some(EPOCH_SLOTS), 4));
    play(&trailing.change(FAULTY, scripted_voter(&Arc::default())), async |network| {
        network.mark_faulty(FAULTY);
        network.run_slots(2).await;
        chill(network, 4).await;
        let summary = || query::summary(&network.state(0, network.best(0).hash).unwrap()).unwrap();
        // A slash in session 1 leaves it a seat in session 2, whose set is another.
        within!(network, 2 * EPOCH_SLOTS, summary().session.0 == 1);
        let is_in_next_set = |node| network.metric(node, "baton_grandpa_set_id", &[]) == 1.0;
        for _ in 0..3 * EPOCH_SLOTS * 12 {
            if [0, 1, 2, 4].into_iter().all(is_in_next_set) {
                break;
            }
            vote_twice(network, SetId(0), current_round(network, 0));
            tokio::time::sleep(SLOT / 12).await;
        }
        assert_eq!((summary().slashed.len(), is_in_next_set(0)), (1, true));
        vote_twice(network, SetId(1), RoundNumber(1));
        within!(network, 30, summary().slashed.len() == 2);
        assert_eq!(network.slashed(), [FAULTY]);
    });
}

#[test]
fn an_author_that_has_left_is_slashed_for_blocks_that_no_node_has() {
    play(&simulation(4, |it| it.epoch_slots = Some(EPOCH_SLOTS)), async |network| {
        network.mark_faulty(FAULTY);
        network.run_slots(2).await;
        chill(network, FAULTY).await;
        let final_epoch = || epochs(network, 0, network.finalized(0).hash)[0].clone();
        within!(network, 3 * EPOCH_SLOTS, final_epoch().index == 2);
        let unseated = final_epoch().start_slot;
        network.run_slots(2).await;
        for node in 0..FAULTY {
            network.crash(node);
            network.start(node);
        }
        network.run_slots(4).await;
        // Nothing can punish these, and they must not pass for the latest.
        network.set_slowdown(0, 50);
        confess(network, &in_slot(unseated), 1);
        for _ in 0..60 {
            tokio::time::sleep(SLOT / 60).await;
            assert_eq!(network.metric(0, REPORTS, &[]), 0.0);
        }
        network.set_slowdown(0, 1);
        confess(network, &in_slot(Slot(unseated.0 - 1)), 1);
        within!(network, 30, network.slashed() == [FAULTY]);
    });
}

fn slashes(network: &Network) -> usize {
    query::summary(&network.state(0, network.best(0).hash).unwrap()).unwrap().slashed.len()
}

/// Until a block has begun a session, the runtime counts its slots with the one before, which is paid for.
#[test]
fn an_author_that_was_slashed_in_one_session_is_slashed_for_the_first_slot_of_the_next() {
    play(&simulation(4, |it| it.epoch_slots = Some(EPOCH_SLOTS)), async |network| {
        network.mark_faulty(FAULTY);
        within!(network, 20, network.finalized(0).number >= 1);
        let [_, next] = epochs(network, 0, network.best(0).hash);
        confess(network, &in_slot(current_slot(network)), 1);
        within!(network, EPOCH_SLOTS, current_slot(network).0 + 4 == next.start_slot.0);
        assert_eq!(slashes(network), 1);
        confess(network, &in_slot(next.start_slot), 1);
        within!(network, 40, slashes(network) == 2);
    });
}

/// Were a slot that lies ahead paid for with the present session, further proofs for it would cost nothing.
#[test]
fn proofs_for_a_slot_that_lies_ahead_shield_no_offence_in_its_session() {
    let trailing = simulation(4, |it| (it.epoch_slots, it.finality_delay_blocks) = (Some(EPOCH_SLOTS), 6));
    play(&trailing, async |network| {
        network.mark_faulty(FAULTY);
        within!(network, 20, network.best(0).number >= 1);
        let start = epochs(network, 0, network.best(0).hash)[1].start_slot.0;
        let (old, real, ahead) = (start - 1, start, start + 1);
        assert_eq!(old / EPOCH_SLOTS, ahead / EPOCH_SLOTS, "the three compete for places");
        within!(network, EPOCH_SLOTS, current_slot(network).0 + 5 == start);
        [Slot(ahead), current_slot(network)].into_iter().for_each(|slot| confess(network, &in_slot(slot), 1));
        within!(network, 4, slashes(network) == 1);
        within!(network, 8, current_slot(network).0 == ahead);
        for (slot, variant) in [(old, 1), (ahead, 2), (ahead, 3), (ahead, 4), (real, 1)] {
            confess(network, &in_slot(Slot(slot)), variant);
            tokio::time::sleep(SLOT / 12).await;
        }
        within!(network, 40, slashes(network) == 2);
    });
}

/// Under Aura, the block that begins a session is by an author of the session before.
#[test]
fn an_aura_author_is_slashed_for_the_block_that_ends_its_seat() {
    // With an odd length, each author begins a session in its turn.
    let aura = simulation(4, |it| (it.authoring, it.epoch_slots) = (Authoring::Aura, Some(EPOCH_SLOTS + 1)));
    play(&aura, async |network| {
        network.mark_faulty(FAULTY);
        within!(network, 20, network.finalized(0).number >= 1);
        let next_end = || epochs(network, 0, network.best(0).hash)[1].end_slot();
        within!(network, 5 * EPOCH_SLOTS, aura::author_index(next_end(), 4) == Some(FAULTY));
        let last = next_end();
        chill(network, FAULTY).await;
        within!(network, 3 * EPOCH_SLOTS, current_slot(network).0 == last.0 + 2);
        let is_last = |header: &Header| header.sole_pre_runtime(aura::ENGINE) == Some(last);
        let first = ancestry(network, 0, network.best(0)).into_iter().find(is_last).unwrap();
        let mut second = Header { state_root: Hash([1; 32]), ..first.split_seal(aura::ENGINE).unwrap().0 };
        authoring::seal(&mut second, aura::ENGINE, &key(FAULTY));
        let proof = babe::EquivocationProof { offender: key(FAULTY).public(), slot: last, first, second };
        assert!(proof.holds());
        show(network, proof);
        within!(network, 30, network.slashed() == [FAULTY]);
    });
}
