//! The address book alone.

use super::*;
use crate::{address_book::AddressBook, authorities::Authorities};
use baton_primitives::Timestamp;

const LATER: Duration = Duration::from_secs(10);

pub(super) fn issue(node: u8, port: u8, issued: u64) -> SharedRecord {
    let mut book = AddressBook::new(config(node, address(port)), Vec::new());
    book.announce(&sr25519::Pair::from_uri(&uri(node)), Timestamp(issued));
    book.own_records().remove(0)
}

fn setup() -> (AddressBook, Authorities) {
    let mut authorities = Authorities::default();
    authorities.observe(&block(0, 0..3));
    (AddressBook::new(config(0, address(0)), Vec::new()), authorities)
}

fn offer(
    book: &mut AddressBook,
    authorities: &Authorities,
    record: SharedRecord,
    at: Duration,
) -> Result<bool, PeerFault> {
    book.handle(Discovery::Records(vec![record]), authorities, at).map(|(_, useless)| useless == 0)
}

#[test]
fn the_newest_record_wins_in_either_order() {
    let (old, new) = (issue(1, 1, 100), issue(1, 11, 200));
    for (first, second) in [(old.clone(), new.clone()), (new, old)] {
        let (mut book, authorities) = setup();
        offer(&mut book, &authorities, first, Duration::ZERO).unwrap();
        offer(&mut book, &authorities, second, LATER).unwrap();
        assert_eq!(book.addresses().collect::<Vec<_>>(), [(peer(1), address(11))]);
    }
}

#[test]
fn a_record_needs_both_signatures_for_this_chain() {
    let (mut book, authorities) = setup();
    let signer = sr25519::Pair::from_uri(&uri(1));
    let mut moved = issue(1, 1, 100);
    moved.record.addresses = vec![address(66).into()];
    let mut stolen_node = issue(1, 1, 100);
    stolen_node.record.peer = peer(2);
    stolen_node.by_authority = signer.sign(&stolen_node.record.payload(GENESIS));
    let mut stolen_authority = issue(1, 1, 100);
    stolen_authority.record.authority = key(2);
    stolen_authority.by_node =
        ed25519::Pair::from_seed(&[1; 32]).sign(&stolen_authority.record.payload(GENESIS));
    let mut elsewhere =
        AddressBook::new(Config { genesis: Hash([8; 32]), ..config(1, address(1)) }, Vec::new());
    elsewhere.announce(&signer, Timestamp(100));
    for forged in [moved, stolen_node, stolen_authority, elsewhere.own_records().remove(0)] {
        assert_eq!(
            offer(&mut book, &authorities, forged, LATER),
            Err(PeerFault::malicious("forged_address_record"))
        );
    }
    assert_eq!(book.records().count(), 0);
}

#[test]
fn only_current_and_recent_authorities_are_kept() {
    let (mut book, mut authorities) = setup();
    assert_eq!(offer(&mut book, &authorities, issue(5, 5, 100), LATER), Ok(false));
    assert_eq!(offer(&mut book, &authorities, issue(2, 2, 100), LATER), Ok(true));
    for session in 1..=7 {
        assert!(book.get(&key(2)).is_some(), "before session {session}");
        assert!(authorities.observe(&block(session, 0..2)));
        book.prune(&authorities);
    }
    assert!(book.get(&key(2)).is_none());
}

#[test]
fn our_own_later_dated_record_is_outbid_once() {
    let (mut book, authorities) = setup();
    let signer = sr25519::Pair::from_uri(&uri(0));
    assert!(book.announce(&signer, Timestamp(100)));
    assert!(!book.announce(&signer, Timestamp(101)));
    offer(&mut book, &authorities, issue(0, 50, 5000), LATER).unwrap();
    assert!(book.announce(&signer, Timestamp(102)));
    let ours = book.own_records().remove(0).record;
    assert_eq!((ours.issued, ours.addresses), (Timestamp(5001), vec![address(0).into()]));
    offer(&mut book, &authorities, issue(0, 50, 6000), 2 * LATER).unwrap();
    assert!(!book.announce(&signer, Timestamp(103)));
}

#[test]
fn an_authority_leaves_a_node_key_that_we_have_met_once_in_the_time_of_a_ban() {
    let on_node = |node: u8| {
        let mut book = AddressBook::new(config(node, address(node)), Vec::new());
        book.announce(&sr25519::Pair::from_uri(&uri(1)), Timestamp(node.into()));
        book.own_records().remove(0)
    };
    let (mut book, authorities) = setup();
    // Replayed old records delay nothing.
    for node in 1..=3 {
        assert_eq!(offer(&mut book, &authorities, on_node(node), LATER * node.into()), Ok(true));
    }
    let mut moves = |node, at| {
        book.saw(&key(1), address(1));
        offer(&mut book, &authorities, on_node(node), at).unwrap()
    };
    let first = 4 * LATER;
    assert_eq!([moves(4, first), moves(5, first + BAN / 2), moves(5, first + BAN)], [true, false, true]);
}
