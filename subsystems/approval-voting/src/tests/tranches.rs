use crate::tranches::{Checkers, Progress, Quorum, Timetable};
use baton_primitives::{Timestamp, ValidatorIndex};
use std::time::Duration;

/// Tranches of 100 ms, which ripen in 200 ms, and no-shows after 3,600 ms.
const TIMES: Timetable = Timetable {
    start: Timestamp(0),
    slot_duration: Duration::from_millis(1200),
    no_show: Duration::from_millis(3600),
    last_tranche: 4,
};

fn quorum(validators: usize, needed_approvals: usize) -> Quorum {
    Quorum {
        needed_approvals,
        extra_approvals: 0,
        validators,
        non_backers: validators - 2,
        backing_threshold: 2,
    }
}

/// Checkers heard at time zero, each with its tranche and whether it has approved.
fn checkers(all: &[(u32, bool)]) -> Checkers {
    let mut checkers = Checkers::default();
    for (index, &(tranche, approved)) in all.iter().enumerate() {
        checkers.assign(ValidatorIndex::at(index), tranche, Timestamp(0));
        if approved {
            checkers.approve(ValidatorIndex::at(index));
        }
    }
    checkers
}

/// When the candidate is approved with no further message, following only the times that the rule asks for.
fn approved_at(checkers: &Checkers, quorum: Quorum, times: Timetable) -> Option<u64> {
    let mut now = times.start;
    loop {
        let result = checkers.assess(&quorum, &times, now);
        if result.progress == Progress::Approved {
            return Some(now.0);
        }
        now = result.review_at?;
    }
}

#[test]
fn a_silent_checker_is_covered_by_the_timer_alone() {
    let checkers = checkers(&[(0, true), (0, true), (0, false), (1, true)]);
    assert_eq!(approved_at(&checkers, quorum(10, 3), TIMES), Some(3900));
}

#[test]
fn a_whole_tranche_is_awaited_even_beyond_the_needed_number() {
    let checkers = checkers(&[(0, true), (0, true), (0, true), (0, false)]);
    assert_eq!(checkers.assess(&quorum(100, 3), &TIMES, Timestamp(3599)).progress, Progress::Waiting);
    assert_eq!(approved_at(&checkers, quorum(100, 3), TIMES), None);
}

#[test]
fn each_no_show_takes_a_tranche_of_its_own() {
    let mut all = vec![(0, true), (0, false), (0, false), (1, true), (1, true)];
    assert_eq!(approved_at(&checkers(&all), quorum(100, 3), TIMES), None);
    all.push((3, true));
    assert_eq!(approved_at(&checkers(&all), quorum(100, 3), TIMES), Some(4100));
}

#[test]
fn cover_that_stays_silent_is_covered_in_a_later_wave() {
    let checkers = checkers(&[(0, false), (1, false), (2, true)]);
    assert_eq!(approved_at(&checkers, quorum(100, 1), TIMES), Some(7600));
}

#[test]
fn early_assignments_do_not_count_before_their_time() {
    assert_eq!(approved_at(&checkers(&[(4, true), (4, true)]), quorum(100, 2), TIMES), Some(600));
}

#[test]
fn the_last_counted_assignment_must_be_two_tranches_old() {
    let mut checkers = checkers(&[(0, true)]);
    for (validator, tranche, heard) in [(1, 0, 950), (2, 1, 1100)] {
        checkers.assign(ValidatorIndex(validator), tranche, Timestamp(heard));
        checkers.approve(ValidatorIndex(validator));
    }
    assert_eq!(approved_at(&checkers, quorum(100, 2), TIMES), Some(1150));
}

#[test]
fn everyone_is_called_when_cover_would_take_the_whole_set() {
    let calls_everyone = |validators, now| {
        checkers(&[(0, false); 4]).assess(&quorum(validators, 3), &TIMES, Timestamp(now)).calls_everyone
    };
    assert_eq!(
        [calls_everyone(8, 3599), calls_everyone(8, 3600), calls_everyone(9, 3600)],
        [false, true, false]
    );
}

#[test]
fn f_backers_and_checkers_never_reach_the_last_resort() {
    for validators in 4..40 {
        let faulty = (validators - 1) / 3;
        for backing_threshold in 1..=faulty {
            let all_faulty = checkers(&vec![(0, true); faulty - backing_threshold]);
            let non_backers = validators - backing_threshold;
            let quorum = Quorum { backing_threshold, non_backers, ..quorum(validators, faulty) };
            assert_eq!(approved_at(&all_faulty, quorum, TIMES), None, "{validators}, {backing_threshold}");
        }
    }
}

#[test]
fn more_than_a_third_always_suffice() {
    let checkers = checkers(&[(0, true), (0, true), (0, true), (0, false), (0, false)]);
    assert_eq!(approved_at(&checkers, quorum(7, 3), TIMES), Some(0));
    assert_eq!(checkers.assess(&quorum(9, 3), &TIMES, Timestamp(0)).progress, Progress::Waiting);
}

#[test]
fn no_more_approvals_are_needed_than_there_are_non_backers() {
    assert_eq!(approved_at(&checkers(&[]), quorum(2, 30), TIMES), Some(0));
    assert_eq!(approved_at(&checkers(&[(0, true)]), quorum(3, 30), TIMES), Some(200));
}

#[test]
fn four_validators_survive_a_checker_that_announced_and_died() {
    assert_eq!(approved_at(&checkers(&[(0, true), (0, false)]), quorum(4, 1), TIMES), Some(3600));
    assert_eq!(approved_at(&checkers(&[(0, false), (0, false)]), quorum(4, 1), TIMES), None);
}

#[test]
fn the_last_resort_waits_for_the_unheard_also_after_a_restart() {
    let lone = checkers(&[(0, true)]);
    assert_eq!(approved_at(&lone, quorum(7, 3), TIMES), Some(4000));
    assert_eq!(
        approved_at(&lone, quorum(7, 3), Timetable { start: Timestamp(90_000), ..TIMES }),
        Some(94_000)
    );
    assert_eq!(approved_at(&lone, quorum(9, 3), TIMES), None);
}

#[test]
fn a_validator_with_two_assignments_counts_once_in_the_earlier() {
    let mut checkers = checkers(&[(3, true)]);
    checkers.assign(ValidatorIndex(0), 0, Timestamp(0));
    assert_eq!(approved_at(&checkers, quorum(100, 1), TIMES), Some(200));
    assert_eq!(approved_at(&checkers, quorum(100, 2), TIMES), None);
}

#[test]
fn extra_approvals_come_on_top_of_a_surplus_and_of_a_third() {
    let reported = Quorum { extra_approvals: 2, ..quorum(10, 2) };
    let mut all = vec![(0, true); 4];
    assert_eq!(approved_at(&checkers(&all), quorum(10, 2), TIMES), Some(0));
    all.push((1, true));
    assert_eq!(
        checkers(&all).assess(&reported, &TIMES, Timestamp(500)).progress,
        Progress::Lacking { wave: 0 }
    );
    all.push((2, true));
    assert_eq!(approved_at(&checkers(&all), reported, TIMES), Some(400));
}

#[test]
fn reports_hold_a_candidate_only_until_every_tranche_was_called_again() {
    let reported = Quorum { extra_approvals: 100, ..quorum(10, 2) };
    let since_report = Timetable { start: Timestamp(60_000), ..TIMES };
    assert_eq!(approved_at(&checkers(&[(0, true); 5]), reported, since_report), Some(60_000 + 400 + 3600));
    assert_eq!(approved_at(&checkers(&[(0, true); 8]), reported, since_report), Some(60_200));
}
