//! The signing record.

use baton_primitives::{
    BlockId, Hash, SessionIndex, Slot,
    grandpa::{RoundNumber, SetId, VoteKind},
    parachain::CandidateHash,
};
use baton_store::{Directory, Duty, Files, MemoryFiles, RecordError, Refusal, SigningRecord};
use std::sync::Arc;

const FILE: &str = "signing-record";
const FRAME: usize = 128;
const KEY: [u8; 32] = [1; 32];
const GENESIS: Hash = Hash([9; 32]);

fn block(slot: u64) -> Duty {
    Duty::Block { slot: Slot(slot) }
}

fn vote(set: u64, round: u64, kind: VoteKind) -> Duty {
    Duty::Vote { set: SetId(set), round: RoundNumber(round), kind }
}

fn dispute(session: u32) -> Duty {
    Duty::Dispute { session: SessionIndex(session), candidate: CandidateHash([3; 32]) }
}

fn open(files: &Arc<MemoryFiles>) -> SigningRecord {
    SigningRecord::open(files.clone(), GENESIS).unwrap()
}

fn holding(bytes: &[u8]) -> Arc<MemoryFiles> {
    let files = Arc::new(MemoryFiles::default());
    files.write(FILE, &[bytes], true).unwrap();
    files
}

/// The file after blocks in slots 1 and 2.
fn two_entries() -> Vec<u8> {
    let files = Arc::default();
    let record = open(&files);
    (1..=2).for_each(|slot| record.authorize(KEY, block(slot), b"a").unwrap());
    files.read(FILE).unwrap().unwrap().to_vec()
}

/// Opening must fail, and leave the file as it is.
fn refusal_of(bytes: &[u8], genesis: Hash) -> RecordError {
    let files = holding(bytes);
    let error = SigningRecord::open(files.clone(), genesis).err().expect("the record is refused");
    assert_eq!(files.read(FILE).unwrap().unwrap(), bytes);
    error
}

#[test]
fn each_duty_allows_one_content_for_each_key_also_after_reopening() {
    let folder = tempfile::tempdir().unwrap();
    let open = || SigningRecord::open(Arc::new(Directory::open(folder.path()).unwrap()), GENESIS).unwrap();
    let seconding = Duty::Second { relay_parent: BlockId { hash: GENESIS, number: u32::MAX } };
    let duties =
        [block(1), vote(0, 1, VoteKind::Prevote), vote(0, 1, VoteKind::Precommit), seconding, dispute(1)];
    let first = open();
    duties.iter().for_each(|duty| first.authorize(KEY, *duty, &[0xff; 48]).unwrap());
    for record in [first, open(), open()] {
        for duty in duties {
            assert_eq!(record.authorize(KEY, duty, b"other"), Err(Refusal::Conflict));
            assert_eq!(record.authorize(KEY, duty, &[0xff; 48]), Ok(()));
            assert_eq!(record.authorize([2; 32], duty, b"other"), Ok(()));
        }
    }
}

#[test]
fn a_voter_never_goes_back_to_an_earlier_round_or_set() {
    let record = SigningRecord::in_memory();
    record.authorize(KEY, vote(1, 5, VoteKind::Precommit), b"a").unwrap();
    let answers = [(1, 4), (0, 9), (1, 5), (2, 1)]
        .map(|(set, round)| record.authorize(KEY, vote(set, round, VoteKind::Prevote), b"a"));
    assert_eq!(answers, [Err(Refusal::TooOld), Err(Refusal::TooOld), Ok(()), Ok(())]);
}

#[test]
fn a_torn_last_entry_is_cut_off_and_the_record_goes_on() {
    let whole = two_entries();
    for length in 2 * FRAME..whole.len() {
        let files = holding(&whole[..length]);
        open(&files).authorize(KEY, block(2), b"b").unwrap();
        let record = open(&files);
        assert_eq!([1, 2].map(|slot| record.signed(KEY, block(slot)).unwrap()), [b"a", b"b"]);
    }
}

#[test]
fn damage_anywhere_is_refused_with_its_place() {
    let whole = two_entries();
    for position in 0..whole.len() {
        let mut damaged = whole.clone();
        damaged[position] ^= 1;
        assert_eq!(refusal_of(&damaged, GENESIS), RecordError::Damaged(position / FRAME * FRAME));
    }
    for length in [0, FRAME - 1] {
        assert_eq!(refusal_of(&whole[..length], GENESIS), RecordError::Damaged(0));
    }
}

#[test]
fn a_newer_version_and_another_chain_are_refused() {
    let mut bytes = two_entries();
    assert_eq!(refusal_of(&bytes, Hash::default()), RecordError::OtherChain(GENESIS));
    bytes[8] = 2;
    let checksum = crc32fast::hash(&bytes[..FRAME - 4]);
    bytes[FRAME - 4..FRAME].copy_from_slice(&checksum.to_le_bytes());
    assert_eq!(refusal_of(&bytes, GENESIS), RecordError::Newer(2));
}

#[test]
fn the_file_stays_bounded_and_dropped_duties_stay_refused() {
    const SLOTS: u64 = 20_000;
    let files = Arc::default();
    let first = open(&files);
    (1..=SLOTS).for_each(|slot| first.authorize(KEY, block(slot), b"a").unwrap());
    assert!(files.read(FILE).unwrap().unwrap().len() < SLOTS as usize * FRAME / 3);
    [1, 8].into_iter().for_each(|session| first.authorize(KEY, dispute(session), b"a").unwrap());
    for nth in 0..2048u32 {
        let candidate = CandidateHash(Hash::of_encoded(&nth).0);
        first.authorize(KEY, Duty::Dispute { session: SessionIndex(40), candidate }, b"a").unwrap();
    }
    for record in [first, open(&files), open(&files)] {
        let duties = [block(1), block(SLOTS - 2048), dispute(1), block(SLOTS - 2047), dispute(8)];
        let refusals = duties.map(|duty| record.authorize(KEY, duty, b"b").unwrap_err());
        assert_eq!(refusals[..3], [Refusal::TooOld, Refusal::TooOld, Refusal::TooOld]);
        assert_eq!(refusals[3..], [Refusal::Conflict, Refusal::Conflict]);
    }
}

#[test]
fn after_a_failed_append_nothing_is_signed_not_even_the_same_again() {
    let files = Arc::default();
    let record = open(&files);
    files.remove(FILE).unwrap();
    assert!(matches!(record.authorize(KEY, block(1), b"a"), Err(Refusal::Disk(_))));
    files.write(FILE, &[], true).unwrap();
    assert!(
        [1, 2].iter().all(|slot| matches!(record.authorize(KEY, block(*slot), b"a"), Err(Refusal::Disk(_))))
    );
}

#[test]
fn nothing_is_signed_while_listening_or_after_a_signature_that_is_not_ours() {
    for foreign in [(block(1), b"b"), (block(2), b"a")] {
        let record = SigningRecord::in_memory();
        record.set_listening(true);
        assert_eq!(record.authorize(KEY, block(1), b"b"), Err(Refusal::Listening));
        record.set_listening(false);
        record.authorize(KEY, block(1), b"a").unwrap();
        record.observe(KEY, block(1), b"a");
        assert_eq!(record.may_sign(), Ok(()));
        record.observe(KEY, foreign.0, foreign.1);
        assert!(matches!(record.authorize(KEY, block(3), b"a"), Err(Refusal::Halted(_))));
    }
}
