//! sled and blob files in a real folder.

use baton_store::{Batch, Database, Directory, Disk, DiskError, MemoryDatabase, SledDatabase, Table};
use std::{fs, path::Path, sync::Arc, time::Duration};

fn blobs_in(folder: &Path) -> baton_store::Blobs {
    Disk::new(Arc::new(MemoryDatabase::default()), Arc::new(Directory::open(folder).unwrap())).blobs
}

#[test]
fn blobs_are_kept_listed_and_removed_and_half_written_ones_are_cleared() {
    let folder = tempfile::tempdir().unwrap();
    let blobs = blobs_in(folder.path());
    blobs.put("chunk-2", &[b"old"], false).unwrap();
    blobs.put("chunk-2", &[b"two ", b"parts"], true).unwrap();
    blobs.put("chunk-1", &[], true).unwrap();
    blobs.put("data-1", &[b"data"], true).unwrap();
    fs::write(folder.path().join("chunk-3.0.partial"), b"torn").unwrap();

    let blobs = blobs_in(folder.path());
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);
    assert_eq!(blobs.list("chunk-").unwrap(), ["chunk-1", "chunk-2"]);
    assert_eq!(
        [blobs.get("chunk-1"), blobs.get("chunk-2")],
        [Ok(Some("".into())), Ok(Some("two parts".into()))]
    );
    assert_eq!([blobs.remove("data-1"), blobs.remove("data-1")], [Ok(()), Ok(())]);
    assert_eq!(blobs.get("data-1"), Ok(None));
}

#[test]
fn a_record_is_read_alone_and_only_damage_within_it_matters() {
    let folder = tempfile::tempdir().unwrap();
    let (blobs, path) = (blobs_in(folder.path()), folder.path().join("blob"));
    let spans = blobs.put_records("blob", &[*b"one", *b"two", *b"six"]).unwrap();
    assert_eq!(blobs.get_record("other", spans[1]), Ok(None));
    let (whole, second) = (fs::read(&path).unwrap(), 15..26);
    for position in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[position] ^= 1;
        let cases = [(&flipped[..], second.contains(&position)), (&whole[..position], position < second.end)];
        for (damaged, matters) in cases {
            fs::write(&path, damaged).unwrap();
            assert_eq!(blobs.get_record("blob", spans[1]).ok(), (!matters).then(|| Some("two".into())));
            let (salvaged, _) = blobs.salvage_records("blob").unwrap();
            assert!(
                salvaged
                    .iter()
                    .all(|(span, record)| blobs.get_record("blob", *span) == Ok(Some(record.clone())))
            );
        }
    }
    let salvage = |file: &[u8]| {
        fs::write(&path, file).unwrap();
        let (records, is_whole) = blobs.salvage_records("blob").unwrap();
        (records.into_iter().map(|(span, _)| span).collect::<Vec<_>>(), is_whole)
    };
    assert_eq!(salvage(&whole), (spans.clone(), true));
    assert_eq!(salvage(&[&whole[..23], b"ten", &whole[26..]].concat()), (vec![spans[0], spans[2]], false));
    assert_eq!(salvage(&whole[..30]), (spans[..2].to_vec(), false));
    assert_eq!(salvage(&[0; 100]), (vec![], false));
}

#[test]
fn any_flipped_byte_or_cut_of_a_blob_is_noticed() {
    let folder = tempfile::tempdir().unwrap();
    let (blobs, path) = (blobs_in(folder.path()), folder.path().join("blob"));
    blobs.put("blob", &[b"some contents"], false).unwrap();
    let whole = fs::read(&path).unwrap();
    for position in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[position] ^= 1;
        for damaged in [&flipped[..], &whole[..position]] {
            fs::write(&path, damaged).unwrap();
            assert_eq!(blobs.get("blob"), Err(DiskError::Corrupt("blob blob fails its checksum".into())));
        }
    }
}

#[test]
fn sled_keeps_tables_apart_and_has_them_after_reopening() {
    const SHORT: Table<(u8, u8), Vec<u8>> = Table::new("test");
    const LONGER: Table<u8, u32> = Table::new("test/longer");
    let folder = tempfile::tempdir().unwrap();
    let (db, large) = (SledDatabase::open(folder.path()).unwrap(), vec![7; 600_000]);
    let mut batch = Batch::default();
    for (key, value) in [((1, 2), vec![2]), ((1, 1), large.clone()), ((2, 1), vec![3]), ((1, 3), vec![4])] {
        SHORT.put(&mut batch, &key, &value);
    }
    LONGER.put(&mut batch, &1, &9);
    db.write(batch).unwrap();
    let mut batch = Batch::default();
    SHORT.remove(&mut batch, &(1, 3));
    db.write(batch).unwrap();
    db.flush().unwrap();
    assert!(SledDatabase::open(folder.path()).is_err(), "it is locked while open");
    drop(db);

    let db = reopen(folder.path());
    assert_eq!(SHORT.starting_with(&db, &1u8).unwrap(), [((1, 1), large), ((1, 2), vec![2])]);
    assert_eq!((SHORT.all(&db).unwrap().len(), LONGER.all(&db).unwrap()), (3, vec![(1, 9)]));
    let misread = Table::<u8, u64>::new("test/longer").get(&db, &1);
    assert!(matches!(misread, Err(DiskError::Corrupt(reason)) if reason.contains("test/longer")));
}

/// sled's own threads may hold the lock a moment longer than its handle lives.
fn reopen(path: &std::path::Path) -> SledDatabase {
    let mut attempts = (0..1000).inspect(|_| std::thread::sleep(Duration::from_millis(10)));
    attempts.find_map(|_| SledDatabase::open(path).ok()).unwrap()
}

#[test]
fn sled_opens_after_a_kill_that_left_half_a_snapshot_or_half_its_settings() {
    let folder = tempfile::tempdir().unwrap();
    let settings = "segment_size: 524288\nuse_compression: false\nversion: 0.34\n";
    std::fs::write(folder.path().join("conf"), settings).unwrap();
    let db = SledDatabase::open(folder.path()).unwrap();
    db.write(Batch([(vec![1], Some(vec![2].into()))].into())).unwrap();
    db.flush().unwrap();
    drop(db);
    for half in [&[][..], &[7; 40]] {
        std::fs::write(folder.path().join("snap.00000000000FFFFF.generating"), half).unwrap();
        assert_eq!(reopen(folder.path()).get(&[1]).unwrap().unwrap(), [2].as_slice());
    }
}
