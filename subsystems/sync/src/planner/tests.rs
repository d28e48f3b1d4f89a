use super::*;
use baton_primitives::crypto::ed25519::Public;
use rand::SeedableRng;
use rand_chacha::ChaCha20Rng;
use std::collections::BTreeSet;

const SECOND: Duration = Duration::from_secs(1);
const SLOT: Duration = Duration::from_secs(6);
const START: Duration = Duration::ZERO;
/// Peers from this id on are guests.
const GUEST: u8 = 100;

fn peer(id: u8) -> PeerId {
    Public([id; 32])
}

fn block(number: BlockNumber) -> BlockId {
    BlockId { hash: Hash::of(&number.to_le_bytes()), number }
}

/// The peers connect in this order, each claiming to have and to have finalized a block.
fn planner(claims: impl IntoIterator<Item = (u8, BlockNumber)>) -> Planner {
    let mut planner = Planner::new(SLOT);
    planner.peers.authorities = (0..GUEST).map(peer).collect();
    for (id, number) in claims {
        planner.set_status(
            peer(id),
            ChainStatus { best: block(number), finalized: block(number), ..ChainStatus::default() },
        );
    }
    planner
}

fn downloads(planner: &mut Planner, now: Duration) -> Vec<Download> {
    std::iter::from_fn(|| planner.next_download(now, |_| false)).collect()
}

fn asked(planner: &mut Planner, now: Duration) -> Vec<u8> {
    downloads(planner, now).iter().map(|download| download.peer.0[0]).collect()
}

/// Lets the one download that starts end at once. Returns who was asked.
fn turn(planner: &mut Planner, got: Yield, now: Duration) -> u8 {
    let download = planner.next_download(now, |_| false).expect("somebody is asked");
    planner.downloads.answered(&download.peer, now);
    planner.finish_download(download, got, now);
    download.peer.0[0]
}

fn batch(last: BlockNumber, has_news: bool, is_full: bool) -> Yield {
    Yield { last: Some(block(last)), has_news, is_full }
}

#[test]
fn one_head_is_fetched_from_one_peer_until_that_is_late() {
    let mut planner = planner([(1, 1), (2, 1), (3, 1)]);
    assert_eq!(asked(&mut planner, START), [1]);
    assert_eq!(planner.next_deadline(START), Some(SECOND));
    assert_eq!(asked(&mut planner, SECOND), [2]);
    planner.downloads.answered(&peer(2), SECOND * 2);
    assert_eq!(asked(&mut planner, SLOT * 3), [0; 0], "our own import time counted against the peer");
}

#[test]
fn a_peer_that_claims_much_and_gives_nothing_loses_its_turn() {
    let mut planner = planner([(1, 1_000_000), (2, 500)]);
    assert_eq!(turn(&mut planner, Yield::default(), START), 1);
    assert_eq!(asked(&mut planner, SECOND * 100), [2]);
}

#[test]
fn a_peer_that_repeats_a_batch_must_rest() {
    let mut planner = planner([(1, 500)]);
    turn(&mut planner, batch(64, true, true), START);
    turn(&mut planner, batch(64, false, true), START);
    assert_eq!(asked(&mut planner, SECOND), [0; 0]);
}

#[test]
fn a_peer_that_drips_gets_only_its_turn_whatever_its_key() {
    let mut planner = planner([(9, 500), (0, 500), (5, 500)]);
    let turns: Vec<_> = (1..=6).map(|number| turn(&mut planner, batch(number, true, false), START)).collect();
    assert_eq!(turns, [9, 0, 5, 9, 0, 5]);
}

#[test]
fn a_new_connection_goes_to_the_back_of_the_line() {
    let mut planner = planner([(1, 500), (2, 500)]);
    let status = planner.peers.connected[&peer(1)].status.unwrap();
    planner.disconnect(&peer(1));
    planner.set_status(peer(1), status);
    assert_eq!(asked(&mut planner, START), [2]);
}

#[test]
fn guests_that_never_answer_hold_up_neither_an_authority_nor_a_guest_that_has_delivered() {
    let mut planner = planner((GUEST..250).map(|id| (id, 500)));
    assert_eq!(turn(&mut planner, batch(64, true, true), START), GUEST);
    assert_eq!(asked(&mut planner, START), [GUEST + 1, GUEST]);
    let further: Vec<_> = (1..20).flat_map(|slot| asked(&mut planner, SLOT * slot)).collect();
    assert_eq!(further, [GUEST + 2, GUEST + 3, GUEST + 4]);
    planner.set_status(peer(1), ChainStatus { best: block(500), ..ChainStatus::default() });
    assert_eq!(asked(&mut planner, SLOT * 20), [1]);
}

#[test]
fn a_guest_that_never_gives_a_justification_does_not_delay_asking_an_authority() {
    let mut planner = planner([(GUEST, 500), (1, 0)]);
    assert_eq!(planner.next_justifier(false, START), Some(peer(GUEST)));
    planner.set_status(peer(1), ChainStatus { finalized: block(5), ..ChainStatus::default() });
    assert_eq!([0, 1].map(|_| planner.next_justifier(false, START)), [Some(peer(1)), None]);
}

#[test]
fn in_warp_sync_only_a_prompt_peer_keeps_the_turn_and_not_for_good() {
    let mut planner = planner([(GUEST, 500), (1, 500), (2, 500)]);
    let mut turn = |from, to| {
        let peer = planner.next_warp_peer(from, |_| true).unwrap();
        planner.finish_warp_turn(&peer, Outcome::Delivered, to);
        peer.0[0]
    };
    let turns = [turn(START, SLOT), turn(SLOT, SLOT), turn(SLOT * 16, SLOT * 16), turn(SLOT * 17, SLOT * 17)];
    assert_eq!(turns, [1, 2, 2, 1]);
}

#[test]
fn guests_do_not_move_the_median_of_authorities() {
    let planner = planner((GUEST..250).map(|id| (id, 0)).chain([(1, 500), (2, 500), (3, 9999)]));
    assert_eq!(planner.peers.median(|status| status.finalized.number), Some(500));
}

/// Who is asked for `wanted` in the given seconds. The peers in `stalling` never answer, and the others at once.
fn sweep(planner: &mut Planner, wanted: BlockId, seconds: std::ops::Range<u32>, stalling: &[u8]) -> Vec<u8> {
    let (mut rng, mut asked) = (ChaCha20Rng::seed_from_u64(1), Vec::new());
    for now in seconds.map(|second| SECOND * second) {
        planner.forget_wishes(now, |_| false);
        while let Some((peer, voted)) = planner.next_wish(now, |_| false, &mut rng) {
            asked.extend((voted.block == wanted).then_some(peer.0[0]));
            if !stalling.contains(&peer.0[0]) {
                planner.wishes.finish(&peer);
            }
        }
    }
    asked
}

#[test]
fn a_voted_block_is_asked_of_the_peer_named_and_then_of_all_until_the_wish_lapses() {
    let mut planner = planner((1..=6).chain(GUEST..250).map(|id| (id, 0)));
    planner.wish(Wisher::Voter(peer(4)), block(7), peer(4), START);
    let asked = sweep(&mut planner, block(7), 0..8, &[4]);
    assert_eq!(asked[0], 4);
    assert_eq!(asked.into_iter().filter(|id| *id < GUEST).collect::<BTreeSet<_>>(), (1..=6).collect());
    assert_eq!(sweep(&mut planner, block(7), 47..100, &[4]).len(), 1);
}

#[test]
fn votes_for_invented_blocks_crowd_out_no_other_voters_block() {
    let mut planner = planner((1..=6).map(|id| (id, 0)));
    planner.wish(Wisher::Voter(peer(1)), block(7), peer(6), START);
    for number in 100..10_000 {
        let wisher =
            [Wisher::Voter(peer(5)), Wisher::Voter(peer(6)), Wisher::UnnamedVoter][number as usize % 3];
        planner.wish(wisher, block(number), peer(6), START);
    }
    let asked = sweep(&mut planner, block(7), 0..6, &[5, 6]);
    assert!((1..=4).all(|id| asked.contains(&id)), "{asked:?}");
}

#[test]
fn a_well_timed_rival_does_not_give_the_last_place_to_those_further_back() {
    const HONEST: u8 = 200;
    const RIVAL: u8 = 201;
    // Four guests with heads of their own hold the places, and four more wait behind the honest one.
    let silent = |ids: std::ops::Range<u8>| ids.map(|id| (id, u32::from(id - GUEST + 1)));
    let mut planner =
        planner(silent(GUEST..GUEST + 4).chain([(HONEST, 500)]).chain(silent(GUEST + 4..GUEST + 8)));
    let holders = downloads(&mut planner, START);
    assert_eq!(holders.len(), 4);

    let now = SLOT * 3;
    planner.set_status(peer(RIVAL), ChainStatus { best: block(900), ..ChainStatus::default() });
    planner.downloads.credit(&peer(RIVAL));
    assert_eq!(asked(&mut planner, now), [RIVAL]);
    holders.into_iter().for_each(|holder| planner.finish_download(holder, Yield::default(), now));
    let mut turns = asked(&mut planner, now);
    turns.extend(asked(&mut planner, now + SECOND));
    assert_eq!(turns, [GUEST + 4, GUEST + 5, GUEST + 6, HONEST]);
}

#[test]
fn an_authority_that_reconnects_to_be_first_leaves_guests_one_slot_in_four() {
    let justifiers = |now| {
        let mut planner = planner([(GUEST, 500), (1, 500)]);
        std::iter::from_fn(|| planner.next_justifier(false, now)).map(|peer| peer.0[0]).collect::<Vec<_>>()
    };
    for slot in 0..8 {
        let expected: &[u8] = if slot % 4 == 3 { &[1, GUEST] } else { &[1] };
        assert_eq!(justifiers(SLOT * slot), expected, "in slot {slot}");
    }
}

#[test]
fn only_a_guest_that_outpaces_the_chain_and_has_more_to_come_stays_in_front() {
    for (first, gains, wait, is_full, stays) in [
        (GUEST, 1, SLOT / 3, true, true),
        (GUEST, 7, SLOT * 3, true, true),
        (GUEST, 6, SLOT * 3, true, false),
        (GUEST, 0, START, true, false),
        (GUEST, 16, START, false, false),
        (1, 16, START, true, false),
    ] {
        let mut planner = planner([(first, 500), (first + 1, 500)]);
        let download = planner.next_download(START, |_| false).unwrap();
        planner.downloads.answered(&download.peer, wait);
        planner.downloads.note_gains(gains);
        planner.finish_download(download, batch(64, true, is_full), wait);
        assert_eq!(turn(&mut planner, batch(65, true, true), wait), first + u8::from(!stays));
        if stays {
            assert_eq!(asked(&mut planner, wait)[0], first + 1, "each turn must earn it anew");
        }
    }
}

/// Strangers that have each pushed a block keep the line waiting. Whenever it moves, their friend in front is first,
/// and takes just long enough for the next of them to start.
#[test]
fn a_guest_pays_for_its_time_in_front_between_turns_too() {
    let (front, honest) = (GUEST, GUEST + 1);
    // A long run of gains at the start must not buy a long stay.
    for first_gains in [1, 10_000] {
        let (mut planner, mut now) = (planner((GUEST..GUEST + 6).map(|id| (id, 500))), START);
        let is_asked = (0..16).any(|round| {
            let pusher = peer(GUEST + 2 + round % 4);
            planner.downloads.finish(&pusher, Outcome::Useless, now);
            planner.downloads.credit(&pusher);
            let started = downloads(&mut planner, now);
            if started[0].peer == peer(honest) {
                return true;
            }
            assert_eq!(Vec::from_iter(started.iter().map(|it| it.peer)), [peer(front), pusher]);
            planner.downloads.answered(&peer(front), now);
            planner.downloads.note_gains(if round == 0 { first_gains } else { 1 });
            planner.finish_download(started[0], batch(1 + u32::from(round), false, true), now);
            assert_eq!(asked(&mut planner, now), []);
            now = planner.next_deadline(now).unwrap();
            false
        });
        assert!(is_asked, "after {first_gains} gains, the honest guest has waited {now:?}");
    }
}

#[test]
fn our_own_time_over_a_batch_costs_a_guest_nothing_unless_it_had_to_plead() {
    for pleads in [false, true] {
        let mut planner = planner([(GUEST, 500), (GUEST + 1, 500)]);
        let download = planner.next_download(START, |_| false).unwrap();
        planner.downloads.answered(&download.peer, SECOND);
        if pleads {
            planner.downloads.open_to_rivals(&download.peer, SECOND * 2);
        }
        planner.downloads.note_gains(4);
        planner.finish_download(download, batch(64, true, true), SLOT * 4);
        assert_eq!(asked(&mut planner, SLOT * 4)[0], GUEST + u8::from(pleads));
    }
}

#[test]
fn false_copies_that_overlap_do_not_keep_a_block_from_being_fetched() {
    let mut planner = planner([(1, 1)]);
    let [by_authority, _] = [2, GUEST].map(|id| planner.begin_push(peer(id), block(1).hash).unwrap());
    assert_eq!(asked(&mut planner, START), [0; 0]);
    planner.finish_push(by_authority, block(0), Err(ImportError::Invalid("false".into())), SECOND);
    assert_eq!(asked(&mut planner, SECOND), [1]);
    planner.wish(Wisher::Justification, block(1), peer(1), SECOND);
    assert!(planner.next_wish(SECOND, |_| false, &mut ChaCha20Rng::seed_from_u64(0)).is_some());
}
