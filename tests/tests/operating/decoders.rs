//! Seeded property tests: whatever comes from outside, a decoder gives a value or an error.
//!
//! Random bytes rarely get past a first tag. So each test starts from valid input and damages it, and requires
//! that some of the results are accepted and some refused.

use crate::support::{Site, everything, files_under, repository};
use baton::{
    ChainSpec,
    messages::wire::*,
    primitives::{
        Block, Extrinsic, Hash, Header, Slot, babe, codec,
        crypto::{SecretUri, ed25519, sr25519},
        grandpa::{Justification, RoundNumber, SetId, Vote, VoteKind, VoterSet},
        runtime::{Runtime, TransactionSource},
        state::{State, Trie},
        trie,
    },
    runtime::{AccountId, BuiltIn, Call, Genesis},
    sim::Scenario,
    store::{Disk, Duty, Files, MemoryFiles, RecordCopy, SigningRecord, StateStore},
};
use parity_scale_codec::{Decode, Encode, Input};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha20Rng;
use std::{fmt::Debug, fs, sync::Arc, time::Duration};

const SPLINTERS: [&[u8]; 12] = [
    &[0xff; 5],
    &[0xfe, 0xff, 0xff, 0xff],
    &[0],
    b"-",
    b"18446744073709551616",
    b"4294967295",
    b"\"",
    b"[[[[",
    b"0",
    b"\n",
    "\u{1f980}".as_bytes(),
    b"/",
];

fn damage(original: &[u8], rng: &mut ChaCha20Rng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..*[0, 1, 1, 1, 2, 4].choose(rng).unwrap() {
        let start = rng.gen_range(0..=bytes.len());
        let end = bytes.len().min(start + rng.gen_range(0..6));
        let replacement = match rng.gen_range(0..8) {
            0 => {
                bytes.truncate(start);
                continue;
            }
            1 => Vec::new(),
            2 => bytes[start..end].repeat(3),
            3 | 4 => SPLINTERS.choose(rng).unwrap().to_vec(),
            _ => bytes[start..end].iter().map(|byte| byte ^ 1 << rng.gen_range(0..8)).collect(),
        };
        bytes.splice(start..end, replacement);
    }
    bytes
}

/// `accepts` asserts what must hold for the input that it accepts.
fn fuzz(name: &str, samples: &[Vec<u8>], cases: u64, mut accepts: impl FnMut(&[u8]) -> bool) {
    let accepted = (0..cases).filter(|seed| {
        let rng = &mut ChaCha20Rng::seed_from_u64(*seed);
        let input = damage(samples.choose(rng).unwrap(), rng);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| accepts(&input)));
        outcome.unwrap_or_else(|_| panic!("{name} fails with seed {seed} on {}", input.escape_ascii()))
    });
    assert!((1..cases).contains(&(accepted.count() as u64)), "{name} accepts all or nothing");
}

/// Bytes without end, most of which make a valid tag or a short length. Decoding them draws a value of any type.
struct Likely(ChaCha20Rng);

impl Input for Likely {
    fn remaining_len(&mut self) -> Result<Option<usize>, parity_scale_codec::Error> {
        Ok(None)
    }

    fn read(&mut self, into: &mut [u8]) -> Result<(), parity_scale_codec::Error> {
        let single = into.len() == 1;
        into.fill_with(|| {
            if single && self.0.r#gen() { 4 * self.0.gen_range(0..3) } else { self.0.gen_range(0..12) }
        });
        // The low bits of a length say how wide it is, and wide ones are huge.
        if into.len() == 3 || into.len() > 4096 { Err("too long for a sample".into()) } else { Ok(()) }
    }
}

fn samples<T: Encode + Decode>() -> Vec<Vec<u8>> {
    let drawn = (0..3000).filter_map(|seed| T::decode(&mut Likely(ChaCha20Rng::seed_from_u64(seed))).ok());
    drawn.map(|value| value.encode()).take(100).collect()
}

fn scale<T: Encode + Decode + PartialEq + Debug>(use_it: impl Fn(&T)) {
    fuzz(std::any::type_name::<T>(), &samples::<T>(), 1000, |bytes| {
        let Ok(value) = codec::decode::<T>(bytes) else { return false };
        assert_eq!(codec::decode::<T>(&value.encode()).as_ref(), Ok(&value));
        assert!(codec::decode::<T>(&[bytes, &[0]].concat()).is_err());
        use_it(&value);
        true
    });
}

fn response<R: WireRequest<Response: PartialEq + Debug>>() {
    scale::<R::Response>(|_| {});
}

#[test]
fn wire_messages() {
    scale::<Notice>(|_| {});
    scale::<Request>(|_| {});
    scale::<Discovery>(|_| {});
    scale::<GossipBatch>(|_| {});
    scale::<Gossip>(|gossip| assert!(gossip.topic().protocol().0 < protocol::NOTICES.0));
    response::<GetBlocks>();
    response::<GetJustification>();
    response::<GetCatchUp>();
    response::<GetCollation>();
    response::<GetChunk>();
    response::<GetAvailableData>();
    response::<SendDispute>();
    response::<GetWarpSteps>();
    response::<GetTrieNodes>();
}

fn alice() -> SecretUri {
    "//Alice".parse().unwrap()
}

#[test]
fn blocks_and_slot_claims() {
    scale::<Block>(|block| drop(babe::PreDigest::of(&block.header)));
    scale::<babe::PreDigest>(|_| {});
    scale::<babe::Epoch>(|epoch| {
        let _ = (epoch.secondary_author(Slot(7)), epoch.end_slot());
    });
}

#[test]
fn no_damaged_justification_finalizes_another_block() {
    scale::<Justification>(|_| {});
    let (pair, round, target) =
        (ed25519::Pair::from_uri(&alice()).unwrap(), RoundNumber(3), Header::genesis(Hash([1; 32])).id());
    let precommits = vec![Vote { kind: VoteKind::Precommit, target }.sign(round, SetId(0), &pair)];
    let (valid, voters) = (
        Justification { round, target, precommits, ancestry: Vec::new() },
        VoterSet::new(&[(pair.public(), 1)]).unwrap(),
    );
    fuzz("justification", &[valid.encode()], 2000, |bytes| {
        let verified =
            codec::decode::<Justification>(bytes).ok().filter(|it| it.verify(SetId(0), &voters).is_ok());
        verified.inspect(|it| assert_eq!((it.round, it.target), (round, target))).is_some()
    });
}

#[test]
fn trie_nodes() {
    let (long, hashed) = ([7; 40], trie::Child::Hashed(Hash([3; 32])));
    let children = std::array::from_fn(|nibble| (nibble % 5 == 0).then_some(hashed));
    let nodes = [
        trie::Node {
            partial: vec![1, 2, 3],
            value: Some(trie::Value::Inline(b"short")),
            children: [None; 16],
        },
        trie::Node {
            partial: vec![9; 400],
            value: Some(trie::Value::new(&long, trie::Layout::V1)),
            children,
        },
        trie::Node { partial: Vec::new(), value: None, children },
    ];
    fuzz("trie node", &nodes.map(|node| node.encode()), 5000, |bytes| {
        let Ok(node) = trie::Node::decode(bytes) else { return false };
        assert_eq!(trie::Node::decode(&node.encode()).map(|again| again.encode()), Ok(node.encode()));
        true
    });
}

#[test]
fn no_damaged_transaction_is_valid() {
    scale::<Call>(|_| {});
    let site = Site::development(1, 0);
    let genesis: Hash = site.ok("inspect genesis spec.json")["hash"].as_str().unwrap().parse().unwrap();
    let mut state = StateStore::new(&Disk::in_memory()).at(trie::empty_root());
    for (key, value) in Genesis::development(1, Vec::new(), 500).storage().unwrap() {
        state.set(Trie::Main, &key, Some(value.into()));
    }
    let calls = [Call::Transfer { to: AccountId([2; 32]), amount: 5 }, Call::Bond { amount: 1000 }];
    let valid = calls.map(|call| call.sign(&sr25519::Pair::from_uri(&alice()), 0, genesis).0.to_vec());
    fuzz("transaction", &valid, 2000, |bytes| {
        let (transaction, runtime) = (Extrinsic(bytes.to_vec().into()), &BuiltIn as &dyn Runtime);
        let is_valid = runtime
            .validate_transaction(&mut state, genesis, TransactionSource::External, &transaction)
            .is_ok();
        assert_eq!(is_valid, valid.iter().any(|it| it == bytes));
        is_valid
    });
}

#[test]
fn specs() {
    let raw = r#"{"name":"Raw","id":"raw","bootNodes":[],"genesis":{"raw":{"top":{"0x3a636f6465":"0x0061736d"},"childrenDefault":{"0x01":{"0x02":"0x03"}}}}}"#;
    let own = ChainSpec::development(2, &[], Duration::from_secs(6)).to_json();
    fuzz("spec", &[own.into(), raw.into()], 2000, |bytes| {
        let Ok(mut spec) = ChainSpec::parse(bytes) else { return false };
        assert_eq!(
            ChainSpec::parse(spec.to_json().as_bytes()).map(|again| again.to_json()),
            Ok(spec.to_json())
        );
        assert!(spec.built_in_genesis().is_none_or(|genesis| genesis.storage().is_ok()));
        true
    });
}

#[test]
fn scenarios() {
    let samples: Vec<_> = files_under(&repository("simulator/scenarios")).into_values().collect();
    fuzz("scenario", &samples, 3000, |bytes| {
        let Ok(scenario) = Scenario::parse(bytes) else { return false };
        assert_eq!(
            Scenario::parse(scenario.to_toml().as_bytes()).map(|again| again.to_toml()),
            Ok(scenario.to_toml())
        );
        true
    });
}

#[test]
fn configs_and_key_files() {
    let site = Site::development(1, 0);
    let public =
        site.ok("key insert --config 0.toml --key-type gran --suri //Alice//x///y")["public"].clone();
    let key = format!("0/chains/dev/keystore/6772616e{}", &public.as_str().unwrap()[2..]);
    site.write("0/chains/dev/keystore/unrelated", "");
    fs::create_dir(site.path("0/chains/dev/network")).unwrap();
    site.write("0/chains/dev/network/secret_ed25519", "ab".repeat(32));
    for (file, cases) in [("0.toml", 120), (&key, 40), ("0/chains/dev/network/secret_ed25519", 40)] {
        let original = site.read(file).into_bytes();
        fuzz(file, std::slice::from_ref(&original), cases, |bytes| {
            site.write(file, bytes);
            let output = site.baton("key list --config 0.toml").output().unwrap();
            assert!(matches!(output.status.code(), Some(0 | 2)), "{}", everything(&output));
            output.status.success()
        });
        site.write(file, original);
    }
}

#[test]
fn secret_uris_and_addresses() {
    let uris = [format!("0x{}//hard/7///word", "ab".repeat(32)), "//Alice/soft".into()];
    fuzz("secret URI", &uris.map(String::into_bytes), 200, |bytes| {
        String::from_utf8_lossy(bytes)
            .parse::<SecretUri>()
            .inspect(|uri| drop(sr25519::Pair::from_uri(uri)))
            .is_ok()
    });
    let account = AccountId([5; 32]);
    fuzz("address", &[account.to_string().into()], 2000, |bytes| {
        String::from_utf8_lossy(bytes).parse::<AccountId>().inspect(|it| assert_eq!(*it, account)).is_ok()
    });
}

#[test]
fn a_damaged_signing_record_never_forgets_what_lies_before_its_end() {
    let (files, genesis, duty) =
        (Arc::new(MemoryFiles::default()), Hash([9; 32]), |slot| Duty::Block { slot: Slot(slot) });
    let record = SigningRecord::open(files.clone(), genesis).unwrap();
    (0..5).for_each(|slot| record.authorize([1; 32], duty(slot), b"signed").unwrap());
    let (stored, export) = (
        files.read("signing-record").unwrap().unwrap(),
        RecordCopy::read(&*files, genesis).unwrap().unwrap().to_export(),
    );
    fuzz("record", &[stored.to_vec()], 2000, |bytes| {
        files.write("signing-record", &[bytes], true).unwrap();
        let Ok(record) = SigningRecord::open(files.clone(), genesis) else {
            assert_eq!(files.read("signing-record").unwrap().unwrap(), bytes);
            return false;
        };
        assert!(
            (0..bytes.len() as u64 / 128 - 1)
                .all(|slot| record.authorize([1; 32], duty(slot), b"other").is_err())
        );
        true
    });
    fuzz("export", std::slice::from_ref(&export), 2000, |bytes| {
        RecordCopy::from_export(bytes, genesis).inspect(|copy| assert_eq!(copy.to_export(), export)).is_ok()
    });
}
