use super::{chain::*, disputes::votes};
use crate::reports::MAX_OPEN_PER_REPORTER;

const UNIT: Balance = 1_000_000;
const PERIOD: usize = 8;
const FISHERMAN: usize = 5;

/// Four validators, and accounts 5 and 6 with 2.5 and 1.5 times the stake of one further approval.
fn chain() -> Chain {
    let mut chain = Chain::with(4, 1, |genesis| {
        genesis.epoch_length_slots = 1000;
        let config = &mut genesis.configuration;
        (config.report_period_blocks, config.report_window_blocks) = (PERIOD as u32, 6);
        config.max_extra_approvals = 4;
    });
    chain.call(FISHERMAN, Call::Bond { amount: UNIT * 5 / 2 });
    chain.call(6, Call::Bond { amount: UNIT * 3 / 2 });
    chain
}

fn report(candidate: CandidateHash) -> Call {
    Call::Report {
        report: CandidateReport { session: SessionIndex(0), candidate, complaint: Complaint::Invalid },
    }
}

fn elsewhere(index: usize) -> CandidateHash {
    CandidateHash([index as u8; 32])
}

fn demands(chain: &mut Chain) -> Vec<(CandidateHash, u32)> {
    BuiltIn.extra_checking(&mut chain.state).unwrap().demands
}

fn pass(chain: &mut Chain, blocks: usize) {
    (0..blocks).for_each(|_| drop(chain.step()));
}

fn dispute(chain: &mut Chain, candidate: CandidateHash, valid: &[usize], invalid: &[usize]) {
    let set = votes(0, candidate, valid, invalid);
    let block = chain.offer(ParachainsInherent { disputes: vec![set], ..Default::default() });
    assert_eq!(inherent_of(&block).disputes.len(), 1);
}

#[test]
fn demand_follows_the_total_stake_up_to_the_limit() {
    let mut chain = chain();
    chain.call(7, Call::Bond { amount: UNIT });
    let candidate = chain.include();
    chain.call(FISHERMAN, report(candidate));
    assert_eq!(demands(&mut chain), [(candidate, 2)]);
    chain.assert_call_refused(FISHERMAN, report(candidate), "reported the candidate already");
    chain.call(6, report(candidate));
    assert_eq!(demands(&mut chain), [(candidate, 4)]);
    chain.assert_call_refused(7, report(candidate), "4 further approvals, which is the limit");
}

#[test]
fn report_needs_a_bond_that_is_no_validators_and_must_be_in_time() {
    let mut chain = chain();
    let candidate = chain.include();
    chain.assert_call_refused(8, report(candidate), "a report needs 1000000 bonded");
    chain.assert_call_refused(1, report(candidate), "validators raise disputes");
    pass(&mut chain, 5);
    chain.call(6, report(candidate));
    chain.assert_call_refused(FISHERMAN, report(candidate), "could be reported until block");
}

#[test]
fn false_report_costs_the_bond_even_if_it_was_unbonded() {
    let mut chain = chain();
    let candidate = chain.include();
    chain.call(FISHERMAN, report(candidate));
    chain.call(FISHERMAN, Call::Unbond { amount: UNIT });
    chain.assert_call_refused(FISHERMAN, Call::Withdraw, "not settled yet");
    pass(&mut chain, PERIOD - 2);
    assert_eq!(chain.slashed(), []);
    chain.step();
    assert_eq!(chain.slashed(), [(who(FISHERMAN), OffenceKind::FalseReport)]);
    let account = chain.account(FISHERMAN);
    assert_eq!((account.bonded, account.unbonding, demands(&mut chain)), (0, 0, vec![]));
}

#[test]
fn true_report_costs_nothing_however_slow_its_dispute() {
    let mut chain = chain();
    let candidate = chain.include();
    chain.call(FISHERMAN, report(candidate));
    dispute(&mut chain, candidate, &[0], &[2]);
    pass(&mut chain, 2 * PERIOD);
    assert_eq!(query::open_reports(&chain.state, SessionIndex(0), candidate).unwrap().len(), 1);
    dispute(&mut chain, candidate, &[], &[3]);
    assert_eq!(query::open_reports(&chain.state, SessionIndex(0), candidate).unwrap(), []);
    pass(&mut chain, PERIOD);
    assert_eq!((chain.slashed(), chain.account(FISHERMAN).bonded), (vec![], UNIT * 5 / 2));
}

#[test]
fn report_from_another_fork_takes_effect_when_this_one_includes_the_candidate() {
    let mut chain = chain();
    let backed = chain.backed(0);
    chain.offer(backing(vec![backed]));
    let CoreState::Occupied(core) = chain.cores().remove(0) else { panic!("the core is free") };
    chain.call(FISHERMAN, report(core.candidate_hash));
    assert_eq!(demands(&mut chain), []);
    let holding = chain.holding(0..4);
    chain.offer(holding);
    assert_eq!(demands(&mut chain), [(core.candidate_hash, 2)]);
}

#[test]
fn report_on_a_dead_fork_is_false_only_if_a_dispute_says_so() {
    let mut chain = chain();
    chain.call(FISHERMAN, report(elsewhere(0)));
    chain.call(6, report(elsewhere(1)));
    dispute(&mut chain, elsewhere(1), &[0, 1, 2], &[3]);
    pass(&mut chain, PERIOD);
    assert_eq!((chain.account(FISHERMAN).bonded, chain.account(6).bonded), (UNIT * 5 / 2, 0));
}

#[test]
fn one_bond_backs_a_limited_number_of_open_reports() {
    let mut chain = chain();
    let nonce = chain.account(FISHERMAN).nonce;
    let sign =
        |index| report(elsewhere(index)).sign(pair(FISHERMAN), nonce + index as u32, chain.genesis_hash);
    chain.submit((0..MAX_OPEN_PER_REPORTER).map(sign).collect());
    chain.assert_call_refused(FISHERMAN, report(elsewhere(99)), "16 open reports");
    pass(&mut chain, PERIOD);
    chain.call(FISHERMAN, report(elsewhere(99)));
}

#[test]
fn report_in_another_session_does_not_end_the_real_case() {
    let mut chain = chain();
    chain.next_session();
    let candidate = chain.include();
    chain.call(6, report(candidate));
    let real = CandidateReport { session: SessionIndex(1), candidate, complaint: Complaint::Unavailable };
    chain.call(FISHERMAN, Call::Report { report: real });
    pass(&mut chain, PERIOD - 1);
    assert_eq!(demands(&mut chain), [(candidate, 2)]);
    chain.step();
    assert_eq!(chain.slashed(), [(who(FISHERMAN), OffenceKind::FalseReport)]);
}
