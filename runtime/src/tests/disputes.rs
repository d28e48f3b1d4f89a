//! Each test is named for the routine and the rule of the disputes pallet that it holds. There are 7 validators,
//! so f is 2 and a supermajority is 5.

use super::chain::*;
use crate::{
    block::Context,
    disputes::{self, INCLUDED, LAST_PRUNED_SESSION, Subject},
    screening::{Mode, Room},
};

pub(super) const REMOTE: CandidateHash = CandidateHash([7; 32]);
const OTHER: CandidateHash = CandidateHash([8; 32]);

pub(super) fn votes(
    session: u32,
    candidate: CandidateHash,
    valid: &[usize],
    invalid: &[usize],
) -> DisputeStatementSet {
    let session = SessionIndex(session);
    let vote = |index: usize, valid| {
        let statement = DisputeStatement::explicit(valid);
        let signature = pair(index).sign(&statement.payload(candidate, session).unwrap());
        DisputeVote { statement, validator: ValidatorIndex::at(index), signature }
    };
    let votes =
        valid.iter().map(|&index| vote(index, true)).chain(invalid.iter().map(|&index| vote(index, false)));
    DisputeStatementSet { candidate, session, votes: votes.collect() }
}

pub(super) fn disputing<const N: usize>(sets: [DisputeStatementSet; N]) -> ParachainsInherent {
    ParachainsInherent { disputes: sets.into(), ..Default::default() }
}

#[track_caller]
pub(super) fn dispute(chain: &mut Chain, set: DisputeStatementSet) -> Block {
    let block = chain.offer(disputing([set.clone()]));
    assert_eq!(inherent_of(&block).disputes, [set]);
    block
}

fn listed(chain: &mut Chain) -> Vec<(SessionIndex, CandidateHash, DisputeState)> {
    BuiltIn.disputes(&mut chain.state).unwrap()
}

fn only(chain: &mut Chain) -> DisputeState {
    let [(_, _, state)] = &listed(chain)[..] else { panic!("expected one dispute") };
    state.clone()
}

fn reverts(block: &Block) -> Vec<ConsensusLog> {
    block.header.consensus_logs(parachain::ENGINE).collect()
}

fn counts(chain: &Chain) -> (u64, u64) {
    let counts = chain.summary().disputes;
    (counts.valid, counts.invalid)
}

fn context(number: BlockNumber) -> Context {
    let (parent_hash, parent_state_root, room) = (Hash::default(), Hash::default(), Room(MAX_BLOCK_BYTES));
    Context { mode: Mode::Execute, number, parent_hash, parent_state_root, digest: Vec::new(), room }
}

fn short_period() -> Chain {
    Chain::with(7, 1, |genesis| genesis.configuration.dispute_period_sessions = 2)
}

/// Includes and disputes one candidate in each session, and moves on to session `last`.
fn dispute_each_session(chain: &mut Chain, last: u32) {
    for session in chain.summary().session.0..last {
        let candidate = chain.include();
        dispute(chain, votes(session, candidate, &[0, 1], &[2]));
        chain.next_session();
    }
}

/// The last pruned session, and the sessions that have disputes.
fn kept(chain: &mut Chain) -> (Option<u32>, Vec<u32>) {
    let disputes = listed(chain);
    let included: Vec<_> = disputes.iter().map(|(session, hash, _)| Subject::new(*session, *hash)).collect();
    assert!(INCLUDED.keys_while(&chain.state, |_| true).unwrap() == included);
    let last_pruned = LAST_PRUNED_SESSION.get(&chain.state).unwrap().map(|session| session.0);
    (last_pruned, disputes.iter().map(|(session, ..)| session.0).collect())
}

#[test]
fn session_change_1_does_nothing_within_the_first_period() {
    let mut chain = short_period();
    dispute_each_session(&mut chain, 3);
    assert_eq!(kept(&mut chain), (None, vec![0, 1, 2]));
}

#[test]
fn session_change_2_and_3_first_only_mark_the_target() {
    let mut chain = short_period();
    dispute_each_session(&mut chain, 4);
    assert_eq!(kept(&mut chain), (Some(1), vec![0, 1, 2, 3]));
}

#[test]
fn session_change_4_clears_disputes_and_inclusions_up_to_the_target() {
    let mut chain = short_period();
    dispute_each_session(&mut chain, 5);
    assert_eq!(kept(&mut chain), (Some(2), vec![3, 4]));
    dispute_each_session(&mut chain, 6);
    assert_eq!(kept(&mut chain), (Some(3), vec![4, 5]));
}

#[test]
fn filter_multi_1_leaves_what_provide_accepts() {
    let mut chain = Chain::new(7, 1);
    let sound = votes(0, REMOTE, &[0, 1], &[2]);
    let offered = disputing([sound.clone(), votes(0, REMOTE, &[3], &[]), votes(1, OTHER, &[0, 1], &[2])]);
    assert_eq!(chain.screened(offered, "two sets"), disputing([sound]));
}

#[test]
fn provide_multi_1_propagates_a_failure() {
    let mut chain = Chain::new(7, 1);
    let sound = votes(0, REMOTE, &[0, 1], &[2]);
    let offered = disputing([sound.clone(), votes(1, OTHER, &[0, 1], &[2])]);
    assert_eq!(chain.screened(offered, "session 1 cannot be disputed"), disputing([sound]));
}

#[test]
fn provide_multi_2_and_provide_10_tell_which_disputes_just_began() {
    let mut chain = Chain::new(7, 1);
    dispute(&mut chain, votes(0, REMOTE, &[0, 1], &[2]));
    let sets = vec![votes(0, REMOTE, &[3], &[]), votes(0, OTHER, &[0, 1], &[2])];
    let provided =
        disputes::provide(&mut chain.state, &mut context(2), &HostConfiguration::default(), sets).unwrap();
    assert_eq!((provided.accepted.len(), provided.initiated), (2, vec![(SessionIndex(0), OTHER)]));
}

#[test]
fn provide_1_needs_votes_for_this_session_and_candidate() {
    let mut chain = Chain::new(7, 1);
    let sound = votes(0, REMOTE, &[0, 1], &[2]);
    let mut elsewhere = votes(0, OTHER, &[3], &[]);
    elsewhere.votes[0].statement = DisputeStatement::Valid(ValidKind::ApprovalOfSeveral(vec![OTHER]));
    let strays = [
        (votes(1, REMOTE, &[3], &[]), "signature"),
        (votes(0, OTHER, &[3], &[]), "signature"),
        (elsewhere, "other"),
    ];
    for (stray, reason) in strays {
        let mut offered = sound.clone();
        offered.votes.extend(stray.votes);
        assert_eq!(chain.screened(disputing([offered]), reason), disputing([sound.clone()]));
    }
}

#[test]
fn provide_2_checks_signatures_and_a_forgery_does_not_hide_the_real_vote() {
    let mut chain = Chain::new(7, 1);
    let sound = votes(0, REMOTE, &[0, 1], &[2]);
    let mut offered = sound.clone();
    offered.votes.insert(0, DisputeVote { signature: sound.votes[1].signature, ..sound.votes[0].clone() });
    assert_eq!(chain.screened(disputing([offered]), "signature"), disputing([sound]));
}

#[test]
fn provide_3_and_disputes_1_a_new_dispute_starts_blank_and_is_listed() {
    let mut chain = Chain::new(7, 1);
    chain.step();
    let set = votes(0, REMOTE, &[0, 4], &[2]);
    dispute(&mut chain, set.clone());
    assert_eq!(BuiltIn.on_chain_votes(&mut chain.state).unwrap().unwrap().disputes, [set]);
    let bits = |ones: &[usize]| (0..7).map(|index| ones.contains(&index)).collect();
    let state = DisputeState {
        validators_for: bits(&[0, 4]),
        validators_against: bits(&[2]),
        start: 2,
        concluded_at: None,
    };
    assert_eq!(listed(&mut chain), [(SessionIndex(0), REMOTE, state)]);
}

#[test]
fn provide_4_and_filter_1_take_no_votes_long_after_the_conclusion() {
    let mut chain = Chain::with(7, 1, |genesis| genesis.configuration.post_conclusion_acceptance_blocks = 2);
    dispute(&mut chain, votes(0, REMOTE, &[0, 1, 2, 3, 4], &[6]));
    chain.step();
    dispute(&mut chain, votes(0, REMOTE, &[5], &[]));
    assert_eq!(chain.screened(disputing([votes(0, REMOTE, &[6], &[])]), "too long ago"), disputing([]));
}

#[test]
fn provide_5_takes_no_vote_twice() {
    let mut chain = Chain::new(7, 1);
    let sound = votes(0, REMOTE, &[0, 1], &[2]);
    assert_eq!(
        chain.screened(disputing([votes(0, REMOTE, &[0, 1, 1], &[2])]), "repeated"),
        disputing([sound.clone()])
    );
    dispute(&mut chain, sound);
    let kept = chain.screened(disputing([votes(0, REMOTE, &[1, 3], &[])]), "on chain already");
    assert_eq!(kept, disputing([votes(0, REMOTE, &[3], &[])]));
}

#[test]
fn provide_6_and_7_under_rules_1_reward_every_vote_and_late_ones_less() {
    let mut chain = Chain::on_first_rules(7, 1);
    let funded = chain.account(0).balance;
    dispute(&mut chain, votes(0, REMOTE, &[0, 1], &[6]));
    dispute(&mut chain, votes(0, REMOTE, &[2, 3, 4], &[]));
    dispute(&mut chain, votes(0, REMOTE, &[5], &[]));
    let rewards: Vec<_> = (0..8).map(|index| chain.account(index).balance - funded).collect();
    assert_eq!(rewards, [1000, 1000, 1000, 1000, 1000, 800, 1000, 0]);
}

#[test]
fn provide_8_a_supermajority_for_slashes_those_against_also_late_and_once() {
    let mut chain = Chain::new(7, 1);
    let candidate = chain.include();
    dispute(&mut chain, votes(0, candidate, &[0, 1, 2, 3], &[6]));
    assert_eq!((only(&mut chain).concluded_at, chain.slashed()), (None, vec![]));
    let block = dispute(&mut chain, votes(0, candidate, &[4], &[]));
    assert_eq!((reverts(&block), chain.slashed()), (vec![], vec![(who(6), OffenceKind::AgainstValid)]));

    dispute(&mut chain, votes(0, candidate, &[], &[5]));
    assert_eq!(
        (only(&mut chain).concluded_at, counts(&chain), chain.disabled()),
        (Some(4), (1, 0), vec![5, 6])
    );
    assert_eq!(
        [4, 5, 6].map(|index| chain.account(index).bonded),
        [STAKE, STAKE / 100 * 98, STAKE / 100 * 98]
    );
}

#[test]
fn provide_8_a_remote_dispute_of_a_past_session_slashes_the_backers_and_reverts_nothing() {
    let mut chain = Chain::new(7, 3);
    let (backed, relay_parent) = (chain.backed(2), chain.tip.hash());
    chain.next_session();
    let mut set = votes(0, backed.candidate.hash(), &[], &[0, 1, 2, 3, 4]);
    let backers = [5, 6].map(ValidatorIndex).into_iter().zip(backed.votes);
    set.votes.extend(backers.map(|(backer, vote)| DisputeVote::from_backing(backer, vote, relay_parent)));
    let block = dispute(&mut chain, set);
    assert_eq!((reverts(&block), chain.summary().frozen, counts(&chain)), (vec![], None, (0, 1)));
    assert_eq!(chain.slashed(), [5, 6].map(|index| (who(index), OffenceKind::ForInvalid)));
    assert_eq!((chain.account(5).bonded, chain.disabled()), (0, vec![5, 6]));
}

#[test]
fn provide_8_over_a_third_on_both_sides_is_invalid_and_slashes_nobody() {
    for (valid, invalid) in [(&[0, 1, 2][..], &[3, 4, 5][..]), (&[0, 1, 2, 3, 4], &[2, 3, 4, 5, 6])] {
        let mut chain = Chain::new(7, 1);
        let candidate = chain.include();
        let block = dispute(&mut chain, votes(0, candidate, valid, invalid));
        assert_eq!(
            (only(&mut chain).concluded_at, counts(&chain), chain.slashed()),
            (Some(3), (0, 1), vec![])
        );
        assert_eq!(reverts(&block), [ConsensusLog::Revert(2)]);
    }
}

#[test]
fn provide_9_and_revert_2_and_3_a_lost_local_dispute_freezes_and_reverts() {
    let mut chain = Chain::new(7, 1);
    let candidate = chain.include();
    chain.step();
    let block = dispute(&mut chain, votes(0, candidate, &[5, 6], &[0, 1, 2, 3, 4]));
    assert_eq!((reverts(&block), chain.summary().frozen), (vec![ConsensusLog::Revert(2)], Some(1)));
}

#[test]
fn f_plus_one_against_revert_before_anyone_is_slashed() {
    let mut chain = Chain::new(7, 1);
    let candidate = chain.include();
    assert_eq!(reverts(&dispute(&mut chain, votes(0, candidate, &[5, 6], &[0, 1]))), []);
    assert_eq!(reverts(&dispute(&mut chain, votes(0, candidate, &[], &[2]))), [ConsensusLog::Revert(2)]);
    assert_eq!((only(&mut chain).concluded_at, chain.slashed()), (None, vec![]));
}

#[test]
fn revert_1_happens_once_and_to_the_earliest_candidate_of_the_block() {
    let mut chain = Chain::new(7, 1);
    let lost = [chain.include(), chain.include(), chain.include()]
        .map(|hash| votes(0, hash, &[6], &[0, 1, 2, 3, 4]));
    let [first, second, third] = lost;
    assert_eq!(reverts(&chain.offer(disputing([third, second]))), [ConsensusLog::Revert(4)]);
    assert_eq!((reverts(&dispute(&mut chain, first)), chain.summary().frozen), (vec![], Some(3)));
}

#[test]
fn note_included_1_records_the_block_before() {
    let mut chain = Chain::new(7, 1);
    chain.step();
    let subject = Subject::new(SessionIndex(0), chain.include());
    assert_eq!((chain.tip.number, INCLUDED.get(&chain.state, &subject)), (3, Ok(Some(2))));
}

#[test]
fn note_included_2_reverts_a_candidate_that_has_lost() {
    let mut chain = Chain::new(7, 1);
    dispute(&mut chain, votes(0, REMOTE, &[6], &[0, 1, 2, 3, 4]));
    let mut block = context(5);
    disputes::note_included(&mut chain.state, &mut block, SessionIndex(0), REMOTE).unwrap();
    assert_eq!((block.digest, chain.summary().frozen), (vec![ConsensusLog::Revert(5).to_item()], Some(4)));
}

#[test]
fn concluded_invalid_candidates_get_no_core_and_lose_theirs_as_do_all_disputed_ones_under_rules_1() {
    let (one, most) = (&[2][..], &[2, 3, 4, 5, 6][..]);
    for (rules, against) in [(Rules::FIRST, one), (Rules::FIRST, most), (Rules::NEWEST, most)] {
        let mut chain = Chain::with(7, 1, |genesis| genesis.rules = rules);
        let backed = chain.backed(0);
        let set = votes(0, backed.candidate.hash(), &[0, 1], against);
        let both = ParachainsInherent { backed_candidates: vec![backed.clone()], ..disputing([set.clone()]) };
        assert_eq!(chain.screened(both, "it is disputed"), disputing([set.clone()]));

        chain.offer(backing(vec![backed]));
        let both = ParachainsInherent { disputes: vec![set], ..chain.holding(0..7) };
        chain.offer(both);
        assert!(matches!(chain.cores()[0], CoreState::Scheduled(_)));
        assert_eq!((chain.summary().paras[0].included, chain.summary().frozen), (0, None));
    }
}

#[test]
fn an_open_dispute_keeps_a_candidate_neither_from_its_core_nor_from_inclusion() {
    let mut chain = Chain::new(7, 1);
    let backed = chain.backed(0);
    let set = votes(0, backed.candidate.hash(), &[0, 1], &[5, 6]);
    chain.offer(ParachainsInherent { backed_candidates: vec![backed], ..disputing([set]) });
    let available = chain.holding(0..7);
    assert_eq!(reverts(&chain.offer(available)), []);
    assert_eq!((chain.summary().paras[0].included, only(&mut chain).concluded_at), (1, None));
}

#[test]
fn a_candidate_with_over_f_against_it_times_out_and_costs_no_block() {
    let mut chain = Chain::new(7, 1);
    let backed = chain.backed(0);
    let set = votes(0, backed.candidate.hash(), &[0, 1], &[4, 5, 6]);
    let both = ParachainsInherent { backed_candidates: vec![backed.clone()], ..disputing([set.clone()]) };
    assert_eq!(chain.screened(both, "it is disputed"), disputing([set.clone()]));

    chain.offer(backing(vec![backed]));
    dispute(&mut chain, set);
    for _ in 0..4 {
        assert!(matches!(chain.cores()[0], CoreState::Occupied(_)));
        let available = chain.holding(0..7);
        assert_eq!(reverts(&chain.offer(available)), []);
    }
    assert!(matches!(chain.cores()[0], CoreState::Scheduled(_)));
    assert_eq!((chain.summary().paras[0].included, chain.summary().frozen), (0, None));
}

#[test]
fn is_frozen_stops_parachains_until_governance_unfreezes() {
    let mut chain = Chain::new(7, 1);
    chain.assert_call_refused(0, Call::Unfreeze, "not frozen");
    let candidate = chain.include();
    let lost = votes(0, candidate, &[6], &[0, 1, 2, 3, 4]);
    let both = ParachainsInherent { backed_candidates: vec![chain.backed(0)], ..disputing([lost.clone()]) };
    assert_eq!(chain.screened(both, "frozen"), disputing([lost.clone()]));
    dispute(&mut chain, lost);
    chain.next_session();
    assert!(chain.cores().iter().all(|core| *core == CoreState::Free));
    assert!(BuiltIn.claim_queue(&mut chain.state).unwrap().is_empty());

    chain.assert_call_refused(1, Call::Unfreeze, "governance");
    chain.call(0, Call::SetParaHead { id: PARA, head: head("50") });
    chain.call(0, Call::Unfreeze);
    chain.include();
    assert_eq!(HeadData(chain.summary().paras[0].head.clone()), head("51"));
}

#[test]
fn filter_2_removes_only_the_votes_of_unknown_validators() {
    let kept =
        Chain::new(7, 1).screened(disputing([votes(0, REMOTE, &[0, 1, 7], &[2])]), "no such validator");
    assert_eq!(kept, disputing([votes(0, REMOTE, &[0, 1], &[2])]));
}

#[test]
fn filter_3_removes_one_sided_disputes() {
    let mut chain = Chain::new(7, 1);
    for set in [votes(0, REMOTE, &[0, 1, 2, 3, 4], &[]), votes(0, REMOTE, &[], &[0, 1, 2, 3, 4])] {
        assert_eq!(chain.screened(disputing([set]), "one side"), disputing([]));
    }
}

#[test]
fn filter_4_removes_unconfirmed_disputes_and_counts_a_double_voter_once() {
    let offered = disputing([votes(0, REMOTE, &[0, 1], &[0, 1])]);
    assert_eq!(Chain::new(7, 1).screened(offered, "unconfirmed"), disputing([]));
}

#[test]
fn a_dispute_times_out_without_a_slash() {
    let mut chain = Chain::with(7, 1, |genesis| genesis.configuration.dispute_time_out_blocks = 2);
    dispute(&mut chain, votes(0, REMOTE, &[0, 1], &[2]));
    chain.step();
    assert_eq!(only(&mut chain).concluded_at, None);
    chain.step();
    chain.step();
    assert_eq!((only(&mut chain).concluded_at, counts(&chain), chain.slashed()), (Some(3), (0, 0), vec![]));
}

#[test]
fn a_session_can_be_disputed_for_the_dispute_period() {
    let mut chain = short_period();
    chain.next_session();
    chain.next_session();
    dispute(&mut chain, votes(0, REMOTE, &[0, 1], &[2]));
    chain.next_session();
    assert_eq!(
        chain.screened(disputing([votes(0, OTHER, &[0, 1], &[2])]), "cannot be disputed"),
        disputing([])
    );
}
