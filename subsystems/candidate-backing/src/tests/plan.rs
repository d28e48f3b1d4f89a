use super::*;
use crate::plan::{Fetch, MAX_COLLATORS, Plan};
use std::time::Duration;

const HEAD_START: Duration = Duration::from_secs(1);
const START: Duration = Duration::ZERO;
const SECONDED: [CandidateHash; 1] = [CandidateHash([1; 32])];

#[test]
fn whichever_source_comes_first_has_a_head_start_and_no_more() {
    let mut plan = Plan::new(HEAD_START);
    plan.advertised(peer(9), false);
    assert_eq!(plan.next_fetch(&[], START), Some(Fetch::Collation(peer(9))));
    assert_eq!((plan.next_fetch(&SECONDED, START), plan.next_look(START)), (None, Some(HEAD_START)));
    assert_eq!(plan.next_fetch(&SECONDED, HEAD_START), Some(Fetch::Seconded(SECONDED[0])));

    let mut plan = Plan::new(HEAD_START);
    plan.advertised(peer(9), false);
    assert_eq!(plan.next_fetch(&SECONDED, START), Some(Fetch::Seconded(SECONDED[0])));
    assert_eq!(plan.next_fetch(&SECONDED, START), None);
    assert_eq!(plan.next_fetch(&SECONDED, HEAD_START), Some(Fetch::Collation(peer(9))));
}

#[test]
fn collators_that_give_nothing_are_asked_a_bounded_number_of_times() {
    let (mut plan, mut requests) = (Plan::new(HEAD_START), 0);
    for _ in 0..10 {
        (0..=255).for_each(|id| plan.advertised(peer(id), false));
        while let Some(Fetch::Collation(collator)) = plan.next_fetch(&[], START) {
            plan.collator_answered(collator, false);
            requests += 1;
        }
    }
    assert_eq!(requests, 3 * MAX_COLLATORS);
}

#[test]
fn a_proven_collator_is_asked_first_though_strangers_fill_the_line() {
    let mut plan = Plan::new(HEAD_START);
    (0..255).for_each(|id| plan.advertised(peer(id), false));
    plan.advertised(peer(255), true);
    assert_eq!(plan.next_fetch(&[], Duration::ZERO), Some(Fetch::Collation(peer(255))));
}
