use super::chain::*;
use baton_primitives::{
    authoring::Authoring,
    babe::PreDigest,
    crypto::ed25519,
    grandpa::{RoundNumber, SetId, Vote, VoteKind},
};

fn two_blocks(index: usize, slot: u64) -> Offence {
    let claim = PreDigest::SecondaryPlain { authority_index: index as u32, slot: Slot(slot) };
    let [first, second] = [1, 2].map(|number| {
        let mut header = Header { number, digest: vec![claim.to_item()], ..Header::default() };
        babe::seal(&mut header, pair(index));
        header
    });
    Offence::Babe(Box::new(babe::EquivocationProof {
        offender: pair(index).public(),
        slot: Slot(slot),
        first,
        second,
    }))
}

fn two_votes(index: usize, set: u64) -> Offence {
    let voter = ed25519::Pair::from_uri(&keys::development_secret(index)).unwrap();
    let (set, kind, round) = (SetId(set), VoteKind::Prevote, RoundNumber(1));
    let [first, second] = [1, 2].map(|number| {
        let target = BlockId { hash: Hash::default(), number };
        (target, Vote { kind, target }.sign(round, set, &voter).signature)
    });
    Offence::Grandpa(Box::new(grandpa::EquivocationProof {
        set,
        kind,
        round,
        offender: voter.public(),
        first,
        second,
    }))
}

fn two_candidates(index: usize, session: u32) -> Offence {
    let context = SigningContext { session: SessionIndex(session), relay_parent: Hash::default() };
    let [first, second] = [[1; 32], [2; 32]]
        .map(CandidateHash)
        .map(|hash| (hash, pair(index).sign(&CompactStatement::Seconded(hash).payload(&context))));
    Offence::Backing(Box::new(DoubleSeconding {
        context,
        validator: ValidatorIndex::at(index),
        first,
        second,
    }))
}

fn forged(mut offence: Offence) -> Offence {
    match &mut offence {
        Offence::Babe(proof) => proof.second.number += 1,
        Offence::Grandpa(proof) => proof.second.0.number += 1,
        Offence::Backing(proof) => proof.second.0.0[0] ^= 1,
        _ => unreachable!(),
    }
    offence
}

fn report(chain: &mut Chain, offence: &Offence) -> Extrinsic {
    let ownership = BuiltIn.prove_key_ownership(&mut chain.state, offence).unwrap().unwrap();
    BuiltIn.report_offence(&mut chain.state, offence, &ownership).unwrap().unwrap()
}

fn punish(chain: &mut Chain, offence: &Offence) {
    let report = report(chain, offence);
    chain.apply(report);
}

#[track_caller]
fn assert_refused(chain: &mut Chain, offence: &Offence, reason: &str) {
    let report = report(chain, offence);
    chain.assert_refused(report, reason);
}

#[test]
fn an_offender_is_slashed_once_disabled_while_it_sits_and_not_elected_again() {
    let offences = [
        (two_blocks(3, FIRST_SLOT + 1), OffenceKind::BabeEquivocation),
        (two_votes(3, 0), OffenceKind::GrandpaEquivocation),
        (two_candidates(3, 0), OffenceKind::DoubleSeconding),
    ];
    for (offence, kind) in offences {
        let mut chain = Chain::new(4, 1);
        chain.next_session();
        assert_refused(&mut chain, &forged(offence.clone()), "does not show");
        punish(&mut chain, &offence);
        assert_eq!((chain.slashed(), chain.account(3).bonded), (vec![(who(3), kind)], STAKE / 10 * 9));
        assert_eq!(chain.disabled(), [3]);
        chain.call(3, Call::Validate);

        chain.next_session();
        assert_refused(&mut chain, &offence, "already been punished");
        assert_eq!((chain.disabled(), chain.summary().disabled), (vec![3], vec![who(3)]));
        chain.next_session();
        assert_eq!((chain.summary().validators, chain.disabled()), ([0, 1, 2].map(who).into(), vec![]));
    }
}

#[test]
fn an_offence_is_charged_to_the_validators_of_its_own_session() {
    let mut chain = Chain::new(7, 1);
    chain.call(0, Call::Chill);
    chain.next_session();
    chain.next_session();
    assert_eq!(chain.summary().validators, (1..7).map(who).collect::<Vec<_>>());
    assert_refused(&mut chain, &two_votes(0, 1), "no validator of session 2");
    assert_refused(&mut chain, &two_blocks(0, FIRST_SLOT + 40), "no validator of session 2");
    assert_refused(&mut chain, &two_candidates(3, 2), "does not show");
    for offence in [two_votes(1, 2), two_blocks(1, FIRST_SLOT - 1), two_candidates(1, 3)] {
        assert_refused(&mut chain, &offence, "not from a session");
    }

    punish(&mut chain, &two_votes(0, 0));
    punish(&mut chain, &two_blocks(0, FIRST_SLOT + 39));
    punish(&mut chain, &two_candidates(3, 1));
    let charged: Vec<_> =
        chain.summary().slashed.iter().map(|slash| (slash.account, slash.session.0)).collect();
    assert_eq!(charged, [(who(0), 1), (who(0), 1), (who(3), 1)]);
    assert_eq!(chain.disabled(), [2]);
}

#[test]
fn the_first_rules_do_not_charge_an_aura_author_for_the_block_that_ends_its_seat() {
    for rules in [Rules::FIRST, Rules::NEWEST] {
        let mut chain = Chain::with(4, 0, |it| (it.rules, it.authoring) = (rules, Authoring::Aura));
        chain.call(3, Call::Chill);
        chain.next_session();
        chain.next_session();
        let offence = two_blocks(3, FIRST_SLOT + 40);
        if rules == Rules::FIRST {
            assert_refused(&mut chain, &offence, "no validator of session 2");
        } else {
            punish(&mut chain, &offence);
            assert_eq!(chain.summary().slashed[0].session.0, 1);
        }
    }
}

#[test]
fn only_the_first_rules_let_an_author_pay_ahead_for_a_later_session() {
    for rules in [Rules::FIRST, Rules::NEWEST] {
        let mut chain = Chain::with(4, 0, |it| it.rules = rules);
        chain.next_session();
        let offence = two_blocks(3, FIRST_SLOT + 41);
        if rules != Rules::FIRST {
            assert_refused(&mut chain, &offence, "has not begun");
            chain.next_session();
        }
        punish(&mut chain, &offence);
        assert_eq!(chain.summary().slashed[0].session.0, if rules == Rules::FIRST { 1 } else { 2 });
    }
}

#[test]
fn a_report_expires_with_the_dispute_period() {
    let mut chain = Chain::with(4, 1, |genesis| genesis.configuration.dispute_period_sessions = 1);
    chain.next_session();
    chain.next_session();
    assert_refused(&mut chain, &two_blocks(1, FIRST_SLOT), "not from a session");
    assert_refused(&mut chain, &two_candidates(1, 0), "not from a session");
}

#[test]
fn the_first_rules_punish_two_blocks_in_an_epoch_not_yet_entered_once() {
    let mut chain = Chain::with(4, 1, |it| it.rules = Rules::FIRST);
    let offence = two_blocks(2, FIRST_SLOT + 20);
    punish(&mut chain, &offence);
    chain.next_session();
    assert_refused(&mut chain, &offence, "already been punished");
}

#[test]
fn at_most_f_are_disabled_and_the_set_is_never_empty() {
    let mut chain = Chain::new(7, 1);
    for index in (0..7).rev() {
        punish(&mut chain, &two_candidates(index, 0));
    }
    for _ in 0..3 {
        assert_eq!((chain.summary().validators.len(), chain.disabled()), (7, vec![5, 6]));
        chain.next_session();
    }
}

#[test]
fn a_disabled_validator_neither_backs_nor_authors() {
    let mut chain = Chain::new(7, 3);
    punish(&mut chain, &two_candidates(1, 0));
    punish(&mut chain, &two_candidates(3, 0));
    let offered = backing(vec![chain.backed(0), chain.backed(1)]);
    let [kept] = &chain.screened(offered, "disabled validator").backed_candidates[..] else {
        panic!("one is kept")
    };
    assert_eq!(kept.voters_and_core(), Some(([true, false, true].into_iter().collect(), CoreIndex(0))));

    let claim = PreDigest::SecondaryPlain { authority_index: 1, slot: Slot(chain.slot) };
    let request =
        BlockRequest { pre_digests: vec![claim.to_item()], ..chain.request(backing(vec![]), vec![]) };
    assert_rejected(chain.build(request), "authority 1 is disabled");
}

#[test]
fn unbonding_does_not_escape_a_slash() {
    let mut chain = Chain::new(4, 1);
    chain.call(3, Call::Chill);
    chain.call(3, Call::Unbond { amount: STAKE });
    punish(&mut chain, &two_candidates(3, 0));
    assert_eq!((chain.account(3).unbonding, chain.summary().slashed[0].amount), (STAKE / 10 * 9, STAKE / 10));
}
