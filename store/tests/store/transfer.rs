//! Exporting and importing the signing record.

use baton_primitives::{
    Hash, Slot,
    grandpa::{RoundNumber, SetId, VoteKind},
};
use baton_store::{Duty, Files, MemoryFiles, RecordCopy, RecordError, Refusal, SigningRecord};
use proptest::{prelude::*, test_runner::RngSeed};
use std::sync::Arc;

const KEY: [u8; 32] = [1; 32];
const GENESIS: Hash = Hash([9; 32]);

fn duty(is_vote: bool, at: u64) -> Duty {
    match is_vote {
        true => Duty::Vote { set: SetId(0), round: RoundNumber(at), kind: VoteKind::Prevote },
        false => Duty::Block { slot: Slot(at) },
    }
}

fn signed(attempts: &[(bool, u64, u8)]) -> Arc<MemoryFiles> {
    let files = Arc::new(MemoryFiles::default());
    let record = SigningRecord::open(files.clone(), GENESIS).unwrap();
    for &(is_vote, at, content) in attempts {
        let _ = record.authorize(KEY, duty(is_vote, at), &[content]);
    }
    files
}

fn export(files: &MemoryFiles) -> Vec<u8> {
    RecordCopy::read(files, GENESIS).unwrap().unwrap().to_export()
}

fn import(into: &Arc<MemoryFiles>, export: &[u8]) {
    let copy = RecordCopy::from_export(export, GENESIS).unwrap();
    SigningRecord::open(into.clone(), GENESIS).unwrap().import(&copy).unwrap();
}

/// Asks a copy, since an answer of yes adds an entry.
fn allows(files: &MemoryFiles, duty: Duty, content: u8) -> Result<(), Refusal> {
    let copy = Arc::new(MemoryFiles::default());
    copy.write("signing-record", &[&files.read("signing-record").unwrap().unwrap()], true).unwrap();
    SigningRecord::open(copy, GENESIS).unwrap().authorize(KEY, duty, &[content])
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(6), ..ProptestConfig::default() })]

    #[test]
    fn a_merged_record_allows_only_and_all_that_both_allowed(
        ours in prop::collection::vec((any::<bool>(), 0..6u64, 0..2u8), 0..8),
        theirs in prop::collection::vec((any::<bool>(), 0..6u64, 0..2u8), 0..8),
    ) {
        let (merged, ours, theirs) = (signed(&ours), signed(&ours), signed(&theirs));
        import(&merged, &export(&theirs));
        for (duty, content) in (0..28).map(|it| (duty(it % 2 == 0, it / 4), (it / 2 % 2) as u8)) {
            let both = allows(&ours, duty, content).is_ok() && allows(&theirs, duty, content).is_ok();
            prop_assert_eq!(allows(&merged, duty, content).is_ok(), both, "{}", duty);
        }
    }
}

#[test]
fn what_one_record_has_forgotten_stays_refused() {
    let long: Vec<_> = (0..2100).map(|slot| (false, slot, 0)).collect();
    for (ours, theirs) in [(&long[..], &[(false, 5, 1)][..]), (&[(false, 5, 1)], &long)] {
        let merged = signed(ours);
        import(&merged, &export(&signed(theirs)));
        assert_eq!(allows(&merged, duty(false, 5), 1), Err(Refusal::TooOld));
    }
}

#[test]
fn an_export_that_is_cut_short_foreign_or_newer_is_refused() {
    let whole = export(&signed(&[(false, 1, 0), (true, 1, 0)]));
    for length in 0..whole.len() {
        assert!(RecordCopy::from_export(&whole[..length], GENESIS).is_err(), "{length}");
    }
    assert_eq!(RecordCopy::from_export(&whole, Hash([8; 32])).err(), Some(RecordError::OtherChain(GENESIS)));
    let mut newer = whole;
    newer[8] = 2;
    let checksum = crc32fast::hash(&newer[..124]);
    newer[124..128].copy_from_slice(&checksum.to_le_bytes());
    assert_eq!(RecordCopy::from_export(&newer, GENESIS).err(), Some(RecordError::Newer(2)));
}
