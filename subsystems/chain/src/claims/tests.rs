use super::*;
use baton_primitives::{aura, crypto::sr25519::Pair};

const NOW: Slot = Slot(100);

fn claim(slot: u64, author: u8) -> Claim {
    Claim { slot: Slot(slot), author: Some(Public([author; 32])) }
}

fn block(version: u8) -> Hash {
    Hash([version; 32])
}

/// Author 1 has three blocks in slot 7.
fn full() -> Claims {
    let mut claims = Claims::default();
    (0..3).for_each(|version| claims.take(claim(7, 1), block(version)));
    claims
}

#[test]
fn an_author_fills_only_its_own_room() {
    let claims = full();
    let room = [claim(7, 1), claim(7, 2), claim(8, 1)].map(|it| claims.has_room(it, |_| true));
    assert_eq!(room, [false, true, true]);
}

#[test]
fn keys_that_only_a_private_fork_has_elected_share_one_room() {
    let mut claims = Claims::default();
    (10..13).for_each(|author| claims.take(claim(7, author), block(author)));
    let room = [claim(7, 13), claim(7, 1)].map(|it| claims.has_room(it, |key| key.0[0] < 10));
    assert_eq!(room, [false, true]);
}

#[test]
fn a_claim_of_another_author_vouches_for_one_chain() {
    let mut claims = full();
    let mut lift = |version, voucher, child| {
        claims.lift(&[(claim(7, 1), block(version))], &Warrant::Outweighs(voucher, block(child)), NOW)
    };
    assert!(!lift(3, claim(8, 1), 20), "an author vouched for itself");
    assert!(lift(3, claim(9, 2), 21));
    assert!(!lift(4, claim(9, 2), 22), "one claim vouched twice");
    assert_eq!([3, 4].map(|version| claims.has(claim(7, 1), block(version))), [true, false]);
}

#[test]
fn a_voter_lifts_two_versions_and_then_one_in_a_long_while() {
    let mut claims = full();
    let mut lift = |version, voter, now| {
        let voters = [ed25519::Public([voter; 32])];
        claims.lift(&[(claim(7, 1), block(version))], &Warrant::Votes(&voters), Slot(now))
    };
    assert_eq!([3, 4, 5].map(|version| lift(version, 1, 100)), [true, true, false]);
    assert!(lift(6, 2, 100), "one voter used up another's lifts");
    assert_eq!([(5, 163), (5, 164), (7, 165)].map(|(it, now)| lift(it, 1, now)), [false, true, false]);
}

#[test]
fn a_second_header_gives_one_proof_even_behind_finality() {
    let (mut claims, author) = (Claims::default(), Pair::from_uri(&"//Alice".parse().unwrap()));
    let sealed = |version, key: &Pair| {
        let digest = vec![aura::pre_digest(Slot(7))];
        let mut header = Header { state_root: block(version), digest, ..Header::default() };
        authoring::seal(&mut header, aura::ENGINE, key);
        header
    };
    let [first, second, third] = [0, 1, 2].map(|version| sealed(version, &author));
    assert_eq!([&first, &first].map(|it| claims.witness(it, Slot(7), author.public())), [None, None]);
    claims.finalize(Slot(200));
    let forged = sealed(1, &Pair::from_uri(&"//Bob".parse().unwrap()));
    assert_eq!([&forged, &second].map(|it| claims.second_sealer(it)), [None, Some(author.public())]);
    assert!(claims.witness(&second, Slot(7), author.public()).unwrap().holds());
    assert_eq!(claims.witness(&third, Slot(7), author.public()), None);
    claims.finalize(Slot(300));
    assert!(claims.versions.is_empty());
}
