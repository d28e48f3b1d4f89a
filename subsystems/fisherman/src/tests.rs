use crate::watchlist::{ATTEMPTS_UNTIL_UNAVAILABLE, Outcome, Task, Watchlist};
use baton_primitives::{
    BlockId, CoreIndex, GroupIndex, Hash,
    parachain::{CandidateHash, CandidateReceipt, Complaint, HeadData, PlacedCandidate},
};

const WINDOW: u32 = 10;

fn block(number: u32, fork: u8) -> BlockId {
    BlockId { hash: Hash::of_encoded(&(number, fork)), number }
}

fn watch(list: &mut Watchlist, block: BlockId) -> CandidateHash {
    let receipt = CandidateReceipt {
        descriptor: Default::default(),
        commitments_hash: Hash::of_encoded(&block.number),
    };
    let hash = receipt.hash();
    let candidate =
        PlacedCandidate { receipt, head: HeadData::default(), core: CoreIndex(0), group: GroupIndex(0) };
    list.watch(block, Task { candidate, session: Default::default() });
    hash
}

fn check(list: &mut Watchlist, outcome: Outcome) -> Option<CandidateHash> {
    let (hash, _) = list.start_next()?;
    list.conclude(&hash, outcome);
    Some(hash)
}

fn complaints(list: &Watchlist) -> Vec<Complaint> {
    list.reports().iter().map(|report| report.complaint).collect()
}

#[test]
fn finding_is_kept_while_some_fork_can_take_its_report() {
    let mut list = Watchlist::new(false);
    let [_, _, later] = [block(1, 0), block(1, 1), block(2, 1)].map(|block| watch(&mut list, block));
    check(&mut list, Outcome::Invalid);
    assert_eq!((check(&mut list, Outcome::Invalid), check(&mut list, Outcome::Invalid)), (Some(later), None));
    list.on_finalized(&[block(1, 0)], &[block(1, 1).hash, block(2, 1).hash]);
    list.on_leaf(WINDOW, WINDOW);
    assert_eq!(complaints(&list), [Complaint::Invalid]);
    list.on_leaf(WINDOW + 1, WINDOW);
    assert_eq!(complaints(&list), []);
}

#[test]
fn unavailability_is_reported_only_if_asked_for_repeated_and_not_final() {
    for (asked, outcome, expected) in [
        (true, Outcome::Unavailable, vec![Complaint::Unavailable]),
        (false, Outcome::Unavailable, vec![]),
        (true, Outcome::CouldNotCheck, vec![]),
    ] {
        let mut list = Watchlist::new(asked);
        let hash = watch(&mut list, block(1, 0));
        for attempt in 0..ATTEMPTS_UNTIL_UNAVAILABLE {
            assert_eq!(complaints(&list), []);
            list.on_leaf(1 + attempt, WINDOW);
            assert_eq!((check(&mut list, outcome), check(&mut list, outcome)), (Some(hash), None));
        }
        assert_eq!(complaints(&list), expected);
        list.on_finalized(&[block(1, 0)], &[]);
        assert_eq!(complaints(&list), []);
    }
}

#[test]
fn candidates_that_can_still_be_reverted_go_first() {
    let mut list = Watchlist::new(false);
    let hashes = [1, 2, 3].map(|number| watch(&mut list, block(number, 0)));
    list.on_finalized(&[block(1, 0)], &[]);
    assert_eq!(
        [(); 3].map(|()| check(&mut list, Outcome::Valid).unwrap()),
        [hashes[1], hashes[2], hashes[0]]
    );
}
