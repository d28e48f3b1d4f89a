use crate::{Code, Coder, Error, matrix, merkle::ChunkTrie, verify_chunk};
use baton_primitives::{
    ChunkIndex, Hash, codec,
    parachain::{AvailableData, ErasureChunk, PersistedValidationData, Pov},
    text::{from_hex, to_hex},
};
use parity_scale_codec::Encode;
use proptest::prelude::*;
use serde_json::Value;

const CODES: [Code; 2] = [Code::Polkadot, Code::Matrix];

fn noise(seed: u32, len: usize) -> Vec<u8> {
    (0u32..).flat_map(|counter| Hash::of_encoded(&(seed, counter)).0).take(len).collect()
}

fn available(len: usize) -> AvailableData {
    let validation_data = PersistedValidationData { relay_parent_number: 7, ..Default::default() };
    AvailableData { pov: Pov(noise(3, len).into()), validation_data }
}

/// What a dishonest backer does: commits to any chunks it likes.
fn commit(chunks: Vec<Vec<u8>>) -> (Hash, Vec<ErasureChunk>) {
    let trie = ChunkTrie::new(chunks.iter().map(Vec::as_slice));
    let proven = |(index, chunk): (_, Vec<u8>)| ErasureChunk {
        chunk: chunk.into(),
        index,
        proof: trie.proof(index).unwrap(),
    };
    (trie.root(), (0..).map(ChunkIndex).zip(chunks).map(proven).collect())
}

#[test]
fn polkadots_vectors_match() {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../../tests/vectors/erasure.json")).unwrap();
    assert!(!cases.is_empty());
    let coder = Coder::new(Code::Polkadot);
    let mut input = (0, Vec::new());
    for case in cases {
        let number = |field: &str| case[field].as_u64().unwrap() as usize;
        let (validators, seed, len) = (number("validators"), number("seed") as u32, number("len"));
        if input.0 != seed || input.1.len() < len {
            input = (seed, noise(seed, len));
        }
        let encoded = coder.encode_bytes(validators, &input.1[..len]).unwrap();
        let chunks: Vec<_> = encoded.chunks().collect();
        let (k, last) = (number("systematic_chunks"), &chunks[validators - 1]);
        assert_eq!(encoded.root().to_string(), case["root"], "{validators} validators, {len} bytes");
        assert_eq!((coder.systematic_chunks(validators), encoded.chunk_len()), (Ok(k), number("chunk_len")));
        assert_eq!(Hash::of(&chunks[0].chunk).to_string(), case["first_chunk_hash"]);
        assert_eq!(Hash::of(&last.chunk).to_string(), case["last_chunk_hash"]);
        if let Some(proof) = case.get("last_chunk_proof") {
            assert_eq!(last.proof.iter().map(to_hex).collect::<Value>(), *proof);
        }
        assert!(coder.recover_bytes(validators, &chunks[validators - k..]).unwrap()[..len] == input.1[..len]);
    }
}

#[test]
fn a_candidates_root_matches_polkadots() {
    let vectors: Value = serde_json::from_str(include_str!("../../tests/vectors/parachain.json")).unwrap();
    let vector = &vectors["available_data"];
    let data = codec::decode(&from_hex(vector["scale"].as_str().unwrap()).unwrap()).unwrap();
    let root = Coder::new(Code::Polkadot).encode(10, &data).unwrap().root();
    assert_eq!(root.to_string(), vector["erasure_root_10_validators"]);
}

#[test]
fn the_root_alone_and_the_chunks_are_those_of_the_datas_encoding() {
    // Around the edges of a length prefix, of a hash block and of a stripe.
    let lengths = [0, 1, 63, 64, 470, 16_383, 16_384, 131_020, 131_068, 131_072, 262_140, 1_100_001];
    for (code, validators) in
        [1, 4, 10, 13, 100, 256, 1000].map(|it| (Code::Polkadot, it)).into_iter().chain([(Code::Matrix, 13)])
    {
        let coder = Coder::new(code);
        for data in lengths.map(available) {
            let root = coder.encode_bytes(validators, &data.encode()).unwrap().root();
            let found = (coder.root(validators, &data), coder.encode(validators, &data).unwrap().root());
            assert_eq!(
                found,
                (Ok(root), root),
                "{code}, {validators} validators, {} bytes",
                data.pov.0.len()
            );
        }
    }
}

fn code_and_shuffled_set() -> impl Strategy<Value = (Code, Vec<u32>)> {
    let sizes = prop_oneof![
        (Just(Code::Polkadot), prop_oneof![1..20u32, 20..1100u32]),
        (Just(Code::Matrix), prop_oneof![4 => 1..20u32, 1 => 20..=256u32]),
    ];
    sizes.prop_flat_map(|(code, size)| (Just(code), Just((0..size).collect::<Vec<_>>()).prop_shuffle()))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_k_chunks_recover_and_fewer_do_not((code, order) in code_and_shuffled_set(), len in 0..400_000usize) {
        let (coder, validators, data) = (Coder::new(code), order.len(), available(len >> (len % 16)));
        let encoded = coder.encode(validators, &data).unwrap();
        let (needed, root) = (coder.systematic_chunks(validators).unwrap(), encoded.root());
        let chunks: Vec<_> = order[..needed].iter().map(|&index| encoded.chunk(ChunkIndex(index)).unwrap()).collect();
        prop_assert!(chunks.iter().all(|chunk| verify_chunk(root, chunk)));
        prop_assert_eq!(coder.recover(validators, &chunks, root), Ok(data.clone()));
        prop_assert_eq!(coder.recover(validators, &encoded.chunks().collect::<Vec<_>>(), root), Ok(data));
        let repeated = chunks[1..].iter().chain(&chunks[1..]);
        prop_assert_eq!(coder.recover(validators, repeated, root), Err(Error::NotEnoughChunks { needed, found: needed - 1 }));
    }
}

#[test]
fn reused_buffers_leave_no_trace() {
    for code in CODES {
        let used = Coder::new(code);
        drop(used.encode(31, &available(900_000)));
        let data = available(700_001);
        assert_eq!(
            used.encode(31, &data).unwrap().root(),
            Coder::new(code).encode(31, &data).unwrap().root()
        );
    }
}

#[test]
fn a_bad_encoding_is_bad_from_every_choice_of_chunks() {
    for coder in CODES.map(Coder::new) {
        let chunks_of = |bytes: &[u8]| -> Vec<_> {
            coder.encode_bytes(10, bytes).unwrap().chunks().map(|chunk| chunk.chunk.to_vec()).collect()
        };
        let scale = available(101).encode();
        let altered = |alter: fn(&mut Vec<Vec<u8>>)| {
            let mut chunks = chunks_of(&scale);
            alter(&mut chunks);
            chunks
        };
        let forgeries = [
            altered(|chunks| chunks[9][0] ^= 1),
            altered(|chunks| chunks[0][5] ^= 1),
            altered(|chunks| chunks[6].extend([0, 0])),
            altered(|chunks| chunks.iter_mut().for_each(|chunk| chunk.push(0))),
            altered(|chunks| chunks.iter_mut().for_each(Vec::clear)),
            chunks_of(&[&scale[..], &[1]].concat()),
            chunks_of(&[&scale[..], &[0; 64]].concat()),
            chunks_of(&[0xff; 100]),
        ];
        for (root, chunks) in forgeries.map(commit) {
            for choice in (0u32..1 << 10).filter(|choice| choice.count_ones() == 4) {
                let chosen = chunks.iter().filter(|chunk| choice >> chunk.index.0 & 1 == 1);
                assert_eq!(coder.recover(10, chosen, root), Err(Error::BadEncoding));
            }
        }
    }
}

#[test]
fn a_damaged_chunk_is_not_blamed_on_the_backers() {
    for coder in CODES.map(Coder::new) {
        let encoded = coder.encode(7, &available(500)).unwrap();
        let mut chunks: Vec<_> = encoded.chunks().collect();
        chunks[1].chunk = noise(9, encoded.chunk_len()).into();
        assert_eq!(coder.recover(7, &chunks, encoded.root()), Err(Error::UnprovenChunk(ChunkIndex(1))));
    }
}

#[test]
fn a_proof_holds_for_one_chunk_at_one_index() {
    let encoded = Coder::new(Code::Polkadot).encode(300, &available(5000)).unwrap();
    let good = encoded.chunk(ChunkIndex(257)).unwrap();
    assert!(verify_chunk(encoded.root(), &good));
    assert!(!verify_chunk(Hash::default(), &good));
    assert_eq!(encoded.chunk(ChunkIndex(300)), None);
    let alterations: [fn(&mut ErasureChunk); 6] = [
        |chunk| chunk.index = ChunkIndex(1),
        |chunk| chunk.index.0 += 1 << 24,
        |chunk| chunk.chunk.truncate(4),
        |chunk| chunk.proof.clear(),
        |chunk| drop(chunk.proof.pop()),
        |chunk| chunk.proof.push(chunk.proof[0].clone()),
    ];
    for alter in alterations {
        let mut bad = good.clone();
        alter(&mut bad);
        assert!(!verify_chunk(encoded.root(), &bad));
    }
}

#[test]
fn sets_from_one_to_the_limit_work_and_others_are_refused() {
    for code in CODES {
        let (coder, data) = (Coder::new(code), available(50));
        for validators in [1, code.max_validators()] {
            let encoded = coder.encode(validators, &data).unwrap();
            let chunks: Vec<_> = encoded.chunks().skip(validators / 2).collect();
            assert_eq!(coder.recover(validators, &chunks, encoded.root()), Ok(data.clone()));
        }
        for validators in [0, code.max_validators() + 1] {
            assert_eq!(coder.systematic_chunks(validators), Err(Error::Validators { code, validators }));
        }
        assert_eq!(coder.encode_bytes(4, &[]).unwrap_err(), Error::NoData);
        assert_eq!(code.to_string().parse(), Ok(code));
        assert_eq!(serde_json::to_value(code).unwrap(), code.to_string());
    }
}

#[test]
fn the_matrix_code_is_the_librarys_on_either_path() {
    let encoded = Coder::new(Code::Matrix).encode_bytes(10, &noise(1, 300_000)).unwrap();
    let chunks: Vec<_> = encoded.chunks().map(|chunk| chunk.chunk).collect();
    assert!(reed_solomon_erasure::galois_8::ReedSolomon::new(4, 6).unwrap().verify(&chunks).unwrap());
    let (mut fast, mut portable) = (noise(2, 999), noise(2, 999));
    reed_solomon_erasure::galois_8::mul_slice_xor(77, &noise(4, 999), &mut fast);
    matrix::portable_mul_add(77, &noise(4, 999), &mut portable);
    assert_eq!(fast, portable);
}
