//! The synchronous parts, without an actor.

use super::*;
use crate::{
    dispute::{Dispute, Outcome, Seen, Subject},
    docket::Docket,
    outbox::Outbox,
    queue::{MAX_QUEUED, Queue, Rank},
};
use std::cmp::Reverse;

fn subject(number: u32) -> Subject {
    Subject { session: SessionIndex(0), candidate: receipt(number).hash() }
}

fn dispute(valid: std::ops::Range<u32>, invalid: std::ops::Range<u32>) -> Dispute {
    let mut dispute = Dispute::default();
    valid.for_each(|voter| dispute.insert(explicit(1, voter, true)));
    invalid.for_each(|voter| dispute.insert(explicit(1, voter, false)));
    dispute
}

#[test]
fn outcomes_follow_the_thresholds() {
    for (valid, invalid, outcome, lost) in [
        (0..4, 5..7, None, false),
        (0..5, 5..7, Some(Outcome::Valid), false),
        (0..2, 4..7, None, true),
        (0..2, 2..7, Some(Outcome::Invalid), true),
        (0..3, 4..7, Some(Outcome::Split), true),
        (0..5, 4..7, Some(Outcome::Split), true),
    ] {
        let standing = dispute(valid, invalid).assess(7, &Default::default());
        assert_eq!((standing.outcome, standing.lost), (outcome, lost));
        assert_eq!(standing.holds_finality, outcome != Some(Outcome::Valid));
    }
}

#[test]
fn a_backing_vote_replaces_an_explicit_one_and_not_the_reverse() {
    let mut dispute = dispute(0..1, 6..7);
    assert!(dispute.is_news(&backing(1, 0)));
    dispute.insert(backing(1, 0));
    assert!(!dispute.is_news(&explicit(1, 0, true)));
}

#[test]
fn the_queue_is_bounded_and_serves_the_oldest_included_first() {
    let mut queue = Queue::default();
    let rank = |seen, height| {
        Some(Rank {
            can_wait: false,
            concluded: false,
            unraised: false,
            failures: 0,
            seen: Reverse(seen),
            height,
        })
    };
    (10..10 + MAX_QUEUED as u32).for_each(|number| queue.set(subject(number), rank(Seen::Backed, 0)));
    queue.set(subject(2), rank(Seen::Included, 2));
    queue.set(subject(1), rank(Seen::Included, 1));
    let mut order = Vec::new();
    while let Some(next) = queue.start() {
        queue.finish(next, None);
        order.push(next);
    }
    assert_eq!((order.len(), &order[..2]), (MAX_QUEUED, &[subject(1), subject(2)][..]));
    assert!(queue.wants_refill());
}

#[test]
fn a_dead_recipient_costs_one_probe_for_each_pause() {
    let (mut outbox, mut now, mut sent) = (Outbox::new(SLOT), Duration::ZERO, 0);
    (0..100).for_each(|number| outbox.post(subject(number), [pair(0).public()].into(), now));
    while now < SLOT * 100 {
        for letter in outbox.take_due(now) {
            outbox.answered(letter, None, now);
            sent += 1;
        }
        now = outbox.next_due().unwrap();
    }
    assert!((25..=32).contains(&sent), "{sent}");
    assert_eq!(outbox.unacknowledged, 100);
}

#[test]
fn disabled_accusers_cause_no_work_until_over_f_have_voted() {
    let disabled = [ValidatorIndex(6)].into();
    for (valid, is_active) in [(0..1, false), (0..2, true)] {
        let mut dispute = dispute(valid, 6..7);
        dispute.facts.seen = Seen::Included;
        let standing = dispute.assess(7, &disabled);
        assert_eq!((standing.active, standing.holds_finality), (is_active, false));
    }
}

#[test]
fn checks_that_finality_does_not_wait_for_run_one_at_a_time() {
    let mut queue = Queue::default();
    let rank = |can_wait, failures| {
        Some(Rank {
            can_wait,
            concluded: false,
            unraised: false,
            failures,
            seen: Reverse(Seen::Backed),
            height: 0,
        })
    };
    (1..=3).for_each(|number| queue.set(subject(number), rank(true, number)));
    assert_eq!([queue.start(), queue.start()], [Some(subject(1)), None]);
    queue.set(subject(4), rank(false, 0));
    assert_eq!([queue.start(), queue.start()], [Some(subject(4)), None]);
    queue.finish(subject(1), None);
    assert_eq!([queue.start(), queue.start()], [Some(subject(2)), None]);
}

#[test]
fn accusers_take_turns_and_those_without_data_get_ever_fewer() {
    let (mut docket, mut now, mut heard) = (Docket::new(SLOT), Duration::ZERO, Vec::new());
    (0..100).for_each(|number| docket.list(subject(number), vec![ValidatorIndex(5 + number % 2)], 2));
    docket.list(subject(100), vec![ValidatorIndex(0)], 1);
    while now < SLOT * 100 {
        let (next, _) = docket.start(now).unwrap();
        assert_eq!((docket.start(now + SLOT), docket.next_due()), (None, None));
        docket.finish(next == subject(100), now);
        if next == subject(100) {
            docket.strike(&next);
        }
        heard.push(next);
        now = docket.next_due().unwrap();
    }
    assert_eq!((heard[2], heard.len()), (subject(100), 1 + 2 * 8));
}

/// A third of the largest set has ground the lowest keys, and puts each letter off just before it would time out.
#[test]
fn slow_recipients_keep_no_letter_from_the_others() {
    let mut keys: Vec<_> = (0..1023).map(|validator| pair(validator).public()).collect();
    keys.sort();
    let (slow, honest) = keys.split_at(341);
    let (mut outbox, mut held) = (Outbox::new(SLOT), Vec::new());
    (0..64).for_each(|number| outbox.post(subject(number), keys.iter().copied().collect(), Duration::ZERO));
    let mut delivered = 0;
    for tick in 0..12 * 16 {
        let now = SLOT / 12 * tick;
        if tick % (12 * 7) == 0 {
            held.drain(..).for_each(|letter| _ = outbox.answered(letter, Some(DisputeReceipt::NotNow), now));
        }
        for letter in outbox.take_due(now) {
            if slow.binary_search(&letter.to).is_ok() {
                held.push(letter);
            } else {
                outbox.answered(letter, Some(DisputeReceipt::Acknowledged), now);
                delivered += 1;
            }
        }
    }
    assert_eq!(delivered, 64 * honest.len());
}
