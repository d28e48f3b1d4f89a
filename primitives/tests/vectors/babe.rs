use crate::{array, load};
use baton_primitives::{
    Header, Slot,
    babe::{self, AllowedSlots, Epoch, EpochConfig, HeaderError, PreDigest},
    crypto::{KeyType, Keystore, development_uri, sr25519::Pair},
};

fn pair(index: usize) -> Pair {
    Pair::from_uri(&development_uri(index).parse().unwrap())
}

fn epoch() -> Epoch {
    Epoch {
        index: 5,
        start_slot: Slot(300_000_000),
        duration: 24,
        authorities: (0..4).map(|index| (pair(index).public(), 1)).collect(),
        randomness: array(&load("babe-claims.json")["randomness"]),
        config: EpochConfig { c: (3, 4), allowed_slots: AllowedSlots::SecondaryVrf },
    }
}

fn sealed(claim: &PreDigest, author: &Pair) -> Header {
    let mut header = Header { digest: vec![claim.to_item()], ..Header::default() };
    babe::seal(&mut header, author);
    header
}

#[test]
fn claims_match_and_verify() {
    let (vectors, epoch, alice, keystore) = (load("babe-claims.json"), epoch(), pair(0), Keystore::default());
    keystore.insert(KeyType::BABE, &"//Alice".parse().unwrap()).unwrap();
    assert_eq!(epoch.threshold(0).to_string(), vectors["threshold"]);
    for case in vectors["slots"].as_array().unwrap() {
        let slot = Slot(case["slot"].as_u64().unwrap());
        let output = alice.vrf(babe::transcript(&epoch.randomness, slot, epoch.index));
        assert_eq!(output.pre_output(), array(&case["pre_output"]));
        assert_eq!(babe::score(&output).to_string(), case["score"]);
        assert_eq!(babe::randomness_contribution(&output), array(&case["randomness_contribution"]));
        assert_eq!(epoch.secondary_author(slot).unwrap(), case["secondary_author"]);
        let claimed = epoch
            .claim(slot, &keystore)
            .map(|(claim, _)| epoch.verify(&sealed(&claim, &alice)).unwrap().primary);
        let primary = case["primary"].as_bool().unwrap();
        assert_eq!(claimed, (primary || case["secondary_author"] == 0).then_some(primary));
    }
}

#[test]
fn claims_that_the_author_does_not_have_are_refused() {
    let (vectors, epoch, alice) = (load("babe-claims.json"), epoch(), pair(0));
    let lost = vectors["slots"]
        .as_array()
        .unwrap()
        .iter()
        .find(|case| case["primary"] == false && case["secondary_author"] != 0);
    let (slot, authority_index) = (Slot(lost.unwrap()["slot"].as_u64().unwrap()), 0);
    let prove = |slot| alice.prove_vrf(&alice.vrf(babe::transcript(&epoch.randomness, slot, epoch.index)));
    let vrf = prove(slot);
    for (claim, signer, error) in [
        (PreDigest::Primary { authority_index, slot, vrf }, 0, HeaderError::OverThreshold),
        (PreDigest::Primary { authority_index, slot, vrf }, 1, HeaderError::BadSeal),
        (PreDigest::Primary { authority_index, slot, vrf: prove(slot.next()) }, 0, HeaderError::BadVrf),
        (PreDigest::Primary { authority_index: 4, slot, vrf }, 0, HeaderError::UnknownAuthority(4)),
        (PreDigest::Primary { authority_index, slot: Slot(1), vrf }, 0, HeaderError::OutsideEpoch(Slot(1))),
        (PreDigest::SecondaryVrf { authority_index, slot, vrf }, 0, HeaderError::WrongSecondaryAuthor),
        (PreDigest::SecondaryPlain { authority_index, slot }, 0, HeaderError::SecondaryNotAllowed),
    ] {
        assert_eq!(epoch.verify(&sealed(&claim, &pair(signer))), Err(error));
    }
}
