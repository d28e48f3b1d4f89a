use super::*;
use crate::{
    collations::{Collations, MAX_WAITING_BYTES},
    collators::{Collators, Conduct},
    plan::{Fetch, MAX_COLLATORS, MAX_OPEN_COLLATION_REQUESTS, Plan, Source, Stage},
    unverified::{MAX_BYTES, Unverified},
};
use baton_primitives::Hash;
use baton_store::Disk;
use std::{collections::BTreeMap, time::Duration};

const HEAD_START: Duration = Duration::from_secs(1);
const START: Duration = Duration::ZERO;
const SECONDED: [CandidateHash; 1] = [CandidateHash([1; 32])];
const REAL: usize = usize::MAX;

fn key(nth: usize) -> PeerId {
    ed25519::Public(Hash::of(&nth.to_le_bytes()).0)
}

/// A plan in which these have advertised, in this order.
fn plan_with(collators: &mut Collators, advertisers: impl IntoIterator<Item = usize>) -> Plan {
    let mut plan = Plan::new(HEAD_START, collators.back_of_the_line());
    advertisers.into_iter().map(key).for_each(|it| _ = plan.advertised(it, collators.heard_from(it)));
    plan
}

/// The collators that are asked at this moment.
fn asked(plan: &mut Plan, now: Duration) -> Vec<PeerId> {
    let collator =
        |fetch| if let Fetch::Collation(collator, _) = fetch { collator } else { panic!("{fetch:?}") };
    std::iter::from_fn(|| plan.next_fetch(&[], usize::MAX, now)).map(collator).collect()
}

#[test]
fn whichever_source_comes_first_has_a_head_start_and_no_more() {
    let mut plan = plan_with(&mut Collators::default(), [9]);
    assert_eq!(asked(&mut plan, START), [key(9)]);
    assert_eq!((plan.next_fetch(&SECONDED, 4, START), plan.next_look(START)), (None, Some(HEAD_START)));
    assert_eq!(plan.next_fetch(&SECONDED, 4, HEAD_START), Some(Fetch::Seconded(SECONDED[0])));

    let mut plan = plan_with(&mut Collators::default(), [9]);
    assert_eq!(plan.next_fetch(&SECONDED, 4, START), Some(Fetch::Seconded(SECONDED[0])));
    assert_eq!(plan.next_fetch(&SECONDED, 4, START), None);
    let later = CandidateHash([2; 32]);
    assert_eq!(plan.next_fetch(&[later], 4, HEAD_START / 2), Some(Fetch::Seconded(later)));
    assert_eq!(asked(&mut plan, HEAD_START), [key(9)]);
}

#[test]
fn a_row_of_slow_secondings_keeps_the_collator_waiting_for_one_check_only() {
    let mut collators = Collators::default();
    collators.note(key(9), Conduct::Valid);
    let mut plan = plan_with(&mut collators, [9]);
    assert!([1, 2].into_iter().all(|nth| plan.begin_check(CandidateHash([nth; 32]), Source::Seconder)));
    assert_eq!(asked(&mut plan, START), []);
    plan.stages.insert(CandidateHash([1; 32]), Stage::Refused);
    assert_eq!(asked(&mut plan, START), [key(9)]);
}

#[test]
fn silent_collators_are_asked_ever_more_at_once() {
    let (mut plan, mut now) = (plan_with(&mut Collators::default(), 0..1000), START);
    let mut open = vec![asked(&mut plan, now).len()];
    while let Some(delay) = plan.next_look(now) {
        now += delay;
        open.push(open[open.len() - 1] + asked(&mut plan, now).len());
    }
    assert_eq!((open, now), (vec![1, 4, 16, 64, MAX_OPEN_COLLATION_REQUESTS], HEAD_START * 7 / 4));
}

#[test]
fn collators_that_give_nothing_are_asked_a_bounded_number_of_times() {
    let mut collators = Collators::default();
    let (mut plan, mut requests) = (plan_with(&mut collators, []), BTreeMap::<_, usize>::new());
    for _ in 0..5 {
        (0..MAX_COLLATORS - 1).map(key).for_each(|it| _ = plan.advertised(it, collators.heard_from(it)));
        while let [collator] = asked(&mut plan, START)[..] {
            plan.collator_answered(collator, false);
            *requests.entry(collator).or_default() += 1;
        }
    }
    assert!(requests.len() == MAX_COLLATORS - 1 && requests.values().all(|count| *count == 3));
    let joins = [REAL - 1, REAL].map(key).map(|it| plan.advertised(it, collators.heard_from(it)));
    assert_eq!(joins, [true, false]);
}

#[test]
fn a_proven_collator_overtakes_any_number_of_strangers_also_after_a_restart() {
    let (db, mut before) = (Disk::in_memory().db, Collators::default());
    before.note(key(REAL), Conduct::Valid);
    db.write(before.writes).unwrap();

    let mut collators = Collators::load(&*db).unwrap();
    let mut plan = plan_with(&mut collators, 0..5000);
    assert_eq!(asked(&mut plan, START), [key(0)]);
    plan.begin_check(SECONDED[0], Source::Stranger);
    plan.advertised(key(REAL), collators.heard_from(key(REAL)));
    assert_eq!(asked(&mut plan, START), [key(REAL)]);
    assert!(plan.may_check(Source::ProvenCollator) && !plan.may_check(Source::Stranger));
}

#[test]
fn whoever_lets_us_down_falls_behind_a_collator_that_waits_and_new_keys_start_there() {
    let mut collators = Collators::default();
    [0, 1].into_iter().for_each(|it| collators.note(key(it), Conduct::Valid));
    collators.note(key(1), Conduct::Valid);
    plan_with(&mut collators, [0, 1, 2, REAL]);
    for (stranger, conduct) in [(0, Conduct::Useless), (1, Conduct::Invalid), (2, Conduct::Useless)] {
        collators.note(key(stranger), conduct);
    }
    assert_eq!(asked(&mut plan_with(&mut collators, (0..100).chain([REAL])), START), [key(REAL)]);
}

#[test]
fn waiting_collations_are_bounded_and_those_furthest_back_make_room() {
    let (mut collators, mut waiting) = (Collators::default(), Collations::new());
    let places: Vec<_> = (0..10).map(|it| collators.heard_from(key(it))).collect();
    (0..10).rev().for_each(|it| waiting.insert(places[it], key(it), MAX_WAITING_BYTES / 3, it));
    let kept: Vec<_> = std::iter::from_fn(|| waiting.take_if(|_| true)).map(|(.., it)| it).collect();
    assert_eq!(kept, [0, 1, 2]);
}

#[test]
fn a_flood_of_statements_crowds_out_only_its_senders() {
    for bytes in [100, MAX_BYTES / 6] {
        let mut unverified = Unverified::new();
        for _ in 0..5 {
            (0..10_000).for_each(|nth| unverified.push(key(nth % 200), bytes, (false, bytes)));
            unverified.push(key(REAL), 20_000, (true, 20_000));
        }
        let batch = unverified.start().unwrap();
        assert_eq!(batch.iter().filter(|(is_honest, _)| *is_honest).count(), 5);
        assert!(batch.len() <= 8192 && batch.iter().map(|(_, bytes)| bytes).sum::<usize>() <= MAX_BYTES);
    }
}
