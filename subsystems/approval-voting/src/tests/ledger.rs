//! The rules alone: no actor, and the test says what time it is.

use super::actor::{SLOT, STORY, approval, block, pair, session};
use crate::{
    candidate::Check,
    inclusion::Ticket,
    ledger::{Ledger, Voice},
    stagnation::Avoided,
};
use baton_messages::{
    RelayBlock,
    wire::{ApprovalGossip, AssignmentKind},
};
use baton_primitives::{
    CoreIndex, Timestamp, ValidatorIndex,
    parachain::{ValidityAttestation, assignment::Tranche},
};
use std::{sync::Arc, time::Duration};

const TRANCHE: Duration = Duration::from_millis(100);
const DELAY: AssignmentKind = AssignmentKind::Delay(CoreIndex(0));

/// One block with one candidate, which needs two approvals.
struct Case {
    ledger: Ledger,
    block: RelayBlock,
    now: Timestamp,
}

fn ticket(block: &RelayBlock, validator: u32, kind: AssignmentKind) -> Ticket {
    let output = Arc::new(pair(validator).vrf(kind.input(&STORY, &block.id.hash)));
    Ticket { tranche: kind.assigns(&output, &block.context.own_session.info).0, kind, output }
}

/// The non-backers, in the order of their delay tranches.
fn delay_order() -> Vec<(Tranche, u32)> {
    let block = block(1, 0, 1, &session(0));
    let mut order: Vec<_> = (2..10).map(|it| (ticket(&block, it, DELAY).tranche, it)).collect();
    order.sort();
    order
}

impl Case {
    /// With two samples everyone is in tranche 0, and with none the delay decides.
    fn new(samples: u32, us: Option<u32>, lateness: Duration) -> Self {
        let (block, mut ledger) = (block(1, 0, 1, &session(samples)), Ledger::default());
        let now = block.slot.start(SLOT) + lateness;
        ledger.add_block(&block, us.map(ValidatorIndex), SLOT, now);
        Self { ledger, block, now }
    }

    fn draw(&mut self, us: u32, kind: AssignmentKind) {
        self.ledger.give_tickets(self.block.id.hash, vec![vec![ticket(&self.block, us, kind)]]);
    }

    fn approve(&mut self, checkers: &[u32], kind: AssignmentKind) {
        for &checker in checkers {
            let Ticket { output, .. } = ticket(&self.block, checker, kind);
            self.ledger.assign(self.block.id.hash, ValidatorIndex(checker), kind, &output, self.now);
            let ApprovalGossip::Approval(approval) = approval(&self.block, checker, checker) else {
                unreachable!()
            };
            assert!(self.ledger.approve(&approval));
        }
    }

    /// Whether we are called on to announce after this time.
    fn calls_after(&mut self, time: Duration) -> bool {
        self.now = self.now + time;
        !self.ledger.review(self.now).called.is_empty()
    }

    fn is_approved_after(&mut self, time: Duration) -> bool {
        self.calls_after(time);
        self.ledger.approved_prefix(&[self.block.id], |_| false) == 1
    }

    fn avoided_after(&mut self, time: Duration) -> Avoided {
        self.calls_after(time);
        self.ledger.avoided(self.now)
    }

    fn set_check(&mut self, check: Check, lacks_data: bool) {
        let candidate = self.ledger.candidates.values_mut().next().unwrap();
        (candidate.check, candidate.lacks_data) = (check, lacks_data);
    }
}

#[test]
fn tranche_zero_is_announced_however_late_and_however_many_have_approved() {
    let mut case = Case::new(2, Some(9), SLOT * 15);
    case.approve(&[4, 5, 6, 7], AssignmentKind::Modulo);
    assert!(case.is_approved_after(Duration::ZERO));
    case.draw(9, AssignmentKind::Modulo);
    assert!(case.calls_after(Duration::ZERO));
}

#[test]
fn a_late_block_calls_the_same_checkers_as_a_punctual_one() {
    let [.., (ours, us), (_, first), (last, second)] = delay_order()[..] else { unreachable!() };
    assert!(ours > 0);
    for lateness in [Duration::ZERO, SLOT * 2, SLOT * 50] {
        let (mut checker, mut follower) = (Case::new(0, Some(us), lateness), Case::new(0, None, lateness));
        checker.draw(us, DELAY);
        [&mut checker, &mut follower].into_iter().for_each(|case| case.approve(&[first, second], DELAY));
        assert!(!checker.calls_after(TRANCHE * (ours - 1)));
        assert!(checker.calls_after(TRANCHE));
        assert!(!follower.is_approved_after(TRANCHE * (last + 1)));
        assert!(follower.is_approved_after(TRANCHE));
    }
}

#[test]
fn nothing_is_approved_by_its_count_while_we_may_be_missing_from_it() {
    let mut case = Case::new(2, Some(9), Duration::ZERO);
    case.approve(&[4, 5], AssignmentKind::Modulo);
    assert!(!case.is_approved_after(SLOT));
    case.draw(9, AssignmentKind::Modulo);
    assert!(!case.is_approved_after(SLOT));
    case.approve(&[9], AssignmentKind::Modulo);
    assert!(case.is_approved_after(TRANCHE * 2));
}

#[test]
fn a_no_show_is_covered_even_if_we_had_approved_before_we_heard_of_it() {
    let [.., (_, us)] = delay_order()[..] else { unreachable!() };
    let others: Vec<_> = (2..10).filter(|it| *it != us).collect();
    let (mut case, kind) = (Case::new(2, Some(us), Duration::ZERO), AssignmentKind::Modulo);
    case.draw(us, DELAY);
    case.approve(&others[..2], kind);
    assert!(case.is_approved_after(SLOT));
    let Ticket { output, .. } = ticket(&case.block, others[2], kind);
    case.ledger.assign(case.block.id.hash, ValidatorIndex(others[2]), kind, &output, case.now);
    assert!(!case.calls_after(SLOT * 3 - TRANCHE));
    assert!(case.calls_after(TRANCHE));
    assert!(case.is_approved_after(Duration::ZERO));
}

#[test]
fn what_was_approved_while_we_listened_is_called_again() {
    let mut case = Case::new(2, Some(9), Duration::ZERO);
    case.ledger.set_voice(Voice::Listening, case.now);
    case.draw(9, AssignmentKind::Modulo);
    case.approve(&[4, 5], AssignmentKind::Modulo);
    assert!(!case.calls_after(SLOT * 3));
    case.ledger.set_voice(Voice::Speaking, case.now);
    assert!(case.calls_after(Duration::ZERO));
    assert!(!case.is_approved_after(SLOT));
}

#[test]
fn a_side_fork_is_called_again_once_when_it_comes_up_for_a_vote() {
    let mut case = Case::new(2, None, Duration::ZERO);
    case.ledger.votable.note_unannounced(case.block.id);
    case.approve(&[4, 5], AssignmentKind::Modulo);
    assert!(case.is_approved_after(SLOT * 5));
    assert!(!case.ledger.bring_to_vote(&[block(1, 1, 0, &session(2)).id], case.now));
    assert!(case.ledger.bring_to_vote(&[case.block.id], case.now));
    assert!(!case.is_approved_after(TRANCHE));
    assert!(!case.ledger.bring_to_vote(&[case.block.id], case.now));
    assert!(case.is_approved_after(TRANCHE));
}

#[test]
fn a_block_stagnates_after_twenty_slots_and_comes_back_when_it_is_approved() {
    let mut case = Case::new(2, None, SLOT * 30);
    assert_eq!(case.avoided_after(SLOT * 20 - TRANCHE), Avoided::default());
    assert_eq!(case.ledger.next_review(), Some(case.now + TRANCHE));
    let (blocks, candidates) =
        (vec![case.block.id.hash], vec![case.block.context.included[0].receipt.hash()]);
    assert_eq!(case.avoided_after(TRANCHE), Avoided { blocks, candidates, backers: vec![] });
    case.approve(&[4, 5], AssignmentKind::Modulo);
    assert_eq!(case.avoided_after(TRANCHE * 2), Avoided::default());
}

#[test]
fn a_block_that_includes_a_stagnant_candidate_again_stagnates_at_once() {
    let mut case = Case::new(2, None, Duration::ZERO);
    assert_eq!(case.avoided_after(SLOT * 20).blocks.len(), 1);
    case.ledger.add_block(&block(1, 1, 1, &session(2)), None, SLOT, case.now);
    assert_eq!(case.avoided_after(Duration::ZERO).blocks.len(), 2);
}

#[test]
fn a_forced_approval_ends_stagnation() {
    let mut case = Case::new(2, None, Duration::ZERO);
    assert_ne!(case.avoided_after(SLOT * 20), Avoided::default());
    case.ledger.force_approval(case.block.id, 1, 0, |_| None);
    assert_eq!(case.avoided_after(Duration::ZERO), Avoided::default());
}

#[test]
fn backers_are_shunned_for_a_while_and_only_if_our_own_execution_gave_no_verdict() {
    for (check, lacks_data, is_shunned) in [
        (Check::Resting, false, true),
        (Check::Underway, false, true),
        (Check::Queued, false, false),
        (Check::Resting, true, false),
        (Check::Valid, false, false),
        (Check::Unwanted, false, false),
    ] {
        let mut case = Case::new(2, None, Duration::ZERO);
        let mut backing = block(1, 2, 0, &session(2));
        let signed = vec![(ValidatorIndex(1), ValidityAttestation::Seconded(Default::default()))];
        backing.context.votes.backing = vec![(case.block.context.included[0].receipt.clone(), signed)];
        case.ledger.add_block(&backing, None, SLOT, case.now);
        case.set_check(check, lacks_data);
        let expected = Vec::from_iter(is_shunned.then(|| pair(1).public()));
        assert_eq!(case.avoided_after(SLOT * 20).backers, expected);
        assert_eq!(case.avoided_after(SLOT * 199).backers, expected);
        assert_eq!(case.avoided_after(SLOT).backers, []);
    }
}
