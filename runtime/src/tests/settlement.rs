//! What disputes cost and pay. There are 7 validators, so f is 2 and a supermajority is 5.

use super::{
    chain::*,
    disputes::{REMOTE, dispute, votes},
};

fn rewards(chain: &Chain) -> Vec<Balance> {
    (0..7).map(|index| chain.account(index).balance - chain.account(7).balance).collect()
}

#[test]
fn only_winners_are_paid_once_the_dispute_concludes_and_late_ones_less() {
    let mut chain = Chain::new(7, 1);
    dispute(&mut chain, votes(0, REMOTE, &[0, 1], &[6]));
    assert_eq!(rewards(&chain), [0; 7]);
    dispute(&mut chain, votes(0, REMOTE, &[2, 3, 4], &[]));
    dispute(&mut chain, votes(0, REMOTE, &[5, 6], &[]));
    assert_eq!(rewards(&chain), [1000, 1000, 1000, 1000, 1000, 800, 0]);
    assert_eq!(chain.slashed(), [(who(6), OffenceKind::AgainstValid)]);
}

#[test]
fn an_offender_earns_nothing_on_the_winning_side() {
    let mut chain = Chain::new(7, 1);
    dispute(&mut chain, votes(0, REMOTE, &[0, 1, 2, 3, 4], &[6]));
    dispute(&mut chain, votes(0, CandidateHash([1; 32]), &[5], &[0, 1, 2, 3, 6]));
    assert_eq!(rewards(&chain), [2000, 2000, 2000, 2000, 1000, 0, 0]);
}

#[test]
fn each_false_accusation_costs_up_to_a_ceiling_and_beyond_it_pays_nobody() {
    for (rules, slashes, earned) in [(Rules::FIRST, 1, 8000), (Rules::NEWEST, 5, 5000)] {
        let mut chain = Chain::with(7, 1, |genesis| genesis.rules = rules);
        for nth in 0..8 {
            dispute(&mut chain, votes(0, CandidateHash([nth; 32]), &[0, 1, 2, 3, 5], &[6]));
        }
        assert_eq!(chain.slashed(), vec![(who(6), OffenceKind::AgainstValid); slashes]);
        assert_eq!(chain.account(6).bonded, (0..slashes).fold(STAKE, |stake, _| stake - stake / 50));
        assert_eq!(rewards(&chain)[5], earned);
    }
}

#[test]
fn a_dispute_never_pays_more_than_it_slashed() {
    let mut chain = Chain::with(7, 1, |genesis| genesis.configuration.dispute_reward = STAKE);
    dispute(&mut chain, votes(0, REMOTE, &[0, 1, 2, 3, 4], &[6]));
    dispute(&mut chain, votes(0, REMOTE, &[5], &[]));
    assert_eq!(rewards(&chain).iter().sum::<Balance>(), STAKE / 50);
}
