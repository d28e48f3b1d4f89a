use super::{diagnosis::Circumstances, duties::Window, *};
use std::time::Duration;

fn sound() -> Status {
    let seat = Seat { matching: vec!["gran".into()], ..Seat::default() };
    Status { validator: true, peers: 3, signing: Signing::Allowed, seat, ..Status::default() }
}

fn diagnosed(mut status: Status) -> Status {
    status.diagnose(Circumstances { slot_duration: Duration::from_secs(6), ..Circumstances::default() });
    status
}

#[test]
fn each_fault_is_named_and_only_some_make_a_node_unready() {
    assert!(diagnosed(sound()).problems.is_empty());
    let partial = Seat { missing: vec!["asgn".into()], ..sound().seat };
    let dispute = Wait::Dispute { number: 7, block: Hash::default(), candidates: vec!["0xab".into()] };
    for (status, words, ready) in [
        (Status { peers: 0, ..sound() }, "no peers", false),
        (Status { syncing: true, ..sound() }, "catching up", false),
        (Status { signing: Signing::Halted("a twin".into()), ..sound() }, "stopped: a twin", false),
        (Status { seat: partial, ..sound() }, "no asgn key", true),
        (Status { seat: Seat::default(), ..sound() }, "none of our keys", true),
        (Status { unreachable_group_members: vec![2], ..sound() }, "validators [2]", true),
        (Status { clock_offset_seconds: -3.5, ..sound() }, "3.5 s before", true),
        (Status { clock_offset_seconds: 3.5, ..sound() }, "3.5 s into", true),
        (Status { finality_waits_for: vec![dispute], ..sound() }, "dispute in block #7", true),
    ] {
        let status = diagnosed(status);
        assert!(matches!(&status.problems[..], [only] if only.contains(words)), "{:?}", status.problems);
        assert_eq!(status.not_ready.is_empty(), ready, "{words}");
    }
}

#[test]
fn missed_duties_are_reported_and_then_forgotten() {
    let mut window = Window::default();
    let mut push = |due, done| {
        window.push(vec![DutyCount { duty: "slots".into(), due, done }]);
        window.neglected()
    };
    assert!(push(0, 0).is_empty() && push(5, 0).is_empty());
    assert!(push(200, 4)[0].starts_with("slots: 4 of the last 200 done"));
    assert!((1..=100).map(|more| push(200 + more, 4 + more)).collect::<Vec<_>>()[99].is_empty());
}

#[test]
fn rules_that_are_too_new_are_named_and_make_a_node_unready() {
    let mut status = sound();
    status.diagnose(Circumstances {
        unknown_rules: baton_runtime::Rules(99).unknown(),
        ..Circumstances::default()
    });
    assert!(
        matches!(&status.not_ready[..], [why] if why.contains("rules 99 are newer") && why.contains("upgrade"))
    );
}

#[test]
fn a_first_vote_that_waits_for_other_validators_is_explained() {
    let mut status = sound();
    status.diagnose(Circumstances { missing_witnesses: 2, ..Circumstances::default() });
    assert!(matches!(&status.problems[..], [why] if why.contains("2 more validators")));
}
