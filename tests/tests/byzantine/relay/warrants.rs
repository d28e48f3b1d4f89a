//! Faulty validators that misuse the ways past a slot's room.

use super::{ancestry, author_of, current_slot, import, key, mute_voter, plant, simulation, twin_of};
use crate::{
    support::{SLOT, play, within},
    voting::voter_key,
};
use baton::{
    Changes, Verdict,
    messages::{
        BlockOrigin, ChainMessage, DuplicateMessage, GrandpaMessage, Received, SyncMessage, Vouching,
        wire::{CompletedRound, DuplicateNotice, GrandpaVote, VoterStatus},
    },
    primitives::{
        BlockId, Header, Slot,
        babe::{
            self, AllowedSlots, ConsensusLog, EpochConfig, EquivocationProof, PreDigest, VersionedConfig,
        },
        grandpa::{RoundNumber, SetId, Vote, VoteKind},
    },
    sim::Network,
};
use std::sync::{Arc, Mutex};

const FAULTY: usize = 3;
const EPOCH_SLOTS: u64 = 16;
const FAR_ROUND: RoundNumber = RoundNumber(1000);

fn slot_of(header: &Header) -> Slot {
    PreDigest::of(header).unwrap().slot()
}

fn sealed_child(parent: &Header, claim: &PreDigest, logs: &[ConsensusLog], author: usize) -> Header {
    let digest = [claim.to_item()].into_iter().chain(logs.iter().map(ConsensusLog::to_item)).collect();
    let mut header =
        Header { parent_hash: parent.hash(), number: parent.number + 1, digest, ..Header::default() };
    babe::seal(&mut header, &key(author));
    header
}

#[test]
fn the_weight_of_an_invented_epoch_brings_in_two_versions_for_each_author() {
    let simulation = simulation(7, |it| it.epoch_slots = Some(EPOCH_SLOTS));
    play(&(0..7).fold(simulation, |it, node| it.change(node, mute_voter())), async |network| {
        network.run_slots(5 * EPOCH_SLOTS).await;
        let chain: Vec<_> = ancestry(network, 0, network.best(0)).into_iter().rev().skip(1).collect();
        let first = slot_of(&chain[0]).0;
        let epoch_of = |slot: Slot| (slot.0 - first) / EPOCH_SLOTS;
        let in_epoch = |epoch| chain.iter().filter(move |it| epoch_of(slot_of(it)) == epoch);
        let (old, opener) = in_epoch(0)
            .filter(|old| author_of(old) != 0)
            .find_map(|old| Some((old, in_epoch(1).find(|it| author_of(it) == author_of(old))?)))
            .unwrap();
        let (author, friend) = (author_of(old), author_of(old) % 6 + 1);
        [author, friend].into_iter().for_each(|node| network.mark_faulty(node));

        // From the third epoch on, the friend wins every slot.
        let config = EpochConfig { c: (1, 1), allowed_slots: AllowedSlots::PrimaryOnly };
        let announcement = [
            ConsensusLog::NextEpoch { authorities: vec![(key(friend).public(), 1)], randomness: [0; 32] },
            ConsensusLog::NextConfig(VersionedConfig::V1(config)),
        ];
        let win = |slot| {
            let output = key(friend).vrf(babe::transcript(&[0; 32], slot, epoch_of(slot)));
            PreDigest::Primary { authority_index: 0, slot, vrf: key(friend).prove_vrf(&output) }
        };
        let wins: Vec<_> = (first + 2 * EPOCH_SLOTS..current_slot(network).0).map(Slot).map(win).collect();
        let mut stored = 1;
        for variant in 1..=10 {
            let twin = twin_of(network, friend, old, variant).await;
            let opener = sealed_child(&twin.header, &PreDigest::of(opener).unwrap(), &announcement, author);
            let mut headers = vec![twin.header.clone(), opener];
            for claim in &wins {
                let opens_epoch = (claim.slot().0 - first).is_multiple_of(EPOCH_SLOTS);
                let logs = if opens_epoch { &announcement[..] } else { &[] };
                headers.push(sealed_child(headers.last().unwrap(), claim, logs, friend));
            }
            let vouching = Box::new(Vouching { headers, trail: None, voted: None });
            let victim = network.wiring(0).unwrap().sender();
            victim.ask(SLOT, |reply| ChainMessage::Vouch { vouching, reply }).await.unwrap();
            stored += usize::from(import(network, 0, &twin, BlockOrigin::Announced).await.is_ok());
        }
        assert_eq!(stored, 3 + 2);
    });
}

/// The faulty voter names new versions of its block to node 0 in some way, until its allowance would be gone. The
/// version that it then votes for in a live round, which others may have counted, must still come in at once.
fn allowance_outlasts(faulty: Changes, name: impl Fn(&Network, &EquivocationProof, BlockId)) {
    let simulation = (0..FAULTY).fold(simulation(4, |_| {}), |it, node| it.change(node, mute_voter()));
    play(&simulation.change(FAULTY, mute_voter().and(faulty)), async |network| {
        network.mark_faulty(FAULTY);
        network.run_slots(8).await;
        let tip = || network.header(0, network.best(0).hash).unwrap();
        within!(network, 60, author_of(&tip()) == FAULTY);
        let (first, mut twins) = (tip(), Vec::new());
        for variant in 1..=6 {
            twins.push(twin_of(network, FAULTY, &first, variant).await);
            plant(network, FAULTY, twins.last().unwrap()).await;
        }
        for twin in &twins[..2] {
            import(network, 0, twin, BlockOrigin::Announced).await.unwrap();
        }
        let (offender, slot, second) = (key(FAULTY).public(), slot_of(&first), twins[0].header.clone());
        let proof = EquivocationProof { offender, slot, first, second };
        for twin in &twins[2..5] {
            for _ in 0..3 {
                name(network, &proof, twin.header.id());
                network.run_slots(1).await;
            }
        }
        let (block, from, voter) = (twins[5].header.id(), network.peer(FAULTY), voter_key(FAULTY).public());
        network.wiring(0).unwrap().sender().send(SyncMessage::FetchVoted { block, from, voter });
        within!(network, 4, network.header(0, block.hash).is_some());
    });
}

fn prevote(round: RoundNumber, target: BlockId) -> GrandpaVote {
    let (set, kind) = (SetId(0), VoteKind::Prevote);
    GrandpaVote { set, round, kind, vote: Vote { kind, target }.sign(round, set, &voter_key(FAULTY)) }
}

/// The faulty voter answers catch-up requests with a later round, in which these voters have precommitted.
fn allowance_outlasts_catch_ups(precommitters: &[usize], round_at: fn(u64) -> RoundNumber) {
    let answer = Arc::new(Mutex::new(None::<CompletedRound>));
    let shared = answer.clone();
    let answers = Changes::new().intercept(move |_| {
        let answer = shared.clone();
        move |message| {
            let GrandpaMessage::CatchUpRequest(incoming) = message else { return Verdict::Pass(message) };
            incoming.respond(&answer.lock().unwrap().clone());
            Verdict::Drop
        }
    });
    allowance_outlasts(answers, |network, _, block| {
        let round = round_at(network.slot());
        let (base, prevotes) = (network.finalized(0), vec![prevote(round, block).vote]);
        let precommit = Vote { kind: VoteKind::Precommit, target: base };
        let precommits =
            precommitters.iter().map(|it| precommit.sign(round, SetId(0), &voter_key(*it))).collect();
        *answer.lock().unwrap() = Some(CompletedRound { round, base, prevotes, precommits });
        let (peer, message) = (network.peer(FAULTY), VoterStatus { set: SetId(0), round });
        network.wiring(0).unwrap().sender().send(GrandpaMessage::Status(Received { peer, message }));
    });
}

#[test]
fn a_vote_in_an_invented_round_does_not_use_up_its_voters_allowance() {
    allowance_outlasts_catch_ups(&[FAULTY], |slot| RoundNumber(FAR_ROUND.0 + slot));
}

#[test]
fn a_new_vote_in_each_answer_for_a_real_round_does_not_use_up_its_voters_allowance() {
    allowance_outlasts_catch_ups(&[1, 2, FAULTY], |_| FAR_ROUND);
}

#[test]
fn a_lone_vote_in_a_duplicate_notice_does_not_use_up_its_voters_allowance() {
    allowance_outlasts(Changes::new(), |network, proof, block| {
        let message =
            Box::new(DuplicateNotice { proof: proof.clone(), confirming: vec![prevote(FAR_ROUND, block)] });
        let notice = DuplicateMessage::Notice(Received { peer: network.peer(FAULTY), message });
        network.wiring(0).unwrap().sender().send(notice);
    });
}
