use crate::{recode, seed, table::row};
use baton_erasure::{Code, Coder};
use baton_primitives::parachain::AvailableData;
use polkadot_erasure_coding::{branches, obtain_chunks_v1, reconstruct_v1};

const PEER: &str = "`polkadot-erasure-coding` 28";
const POV_BYTES: usize = 5 << 20;

pub(crate) fn compare() {
    let pov: Vec<u8> = (0..POV_BYTES / 32).flat_map(seed).collect();
    let ours: AvailableData = recode(&(pov, vec![1u8; 32], 7u32, seed(0), u32::MAX));
    let theirs = recode(&ours);
    let coder = Coder::new(Code::Polkadot);
    for validators in [300, 1000] {
        let their_root = |data: &_| branches(&obtain_chunks_v1(validators, data).unwrap()).root().0;
        row(
            &format!("Encode 5 MiB and its root, {validators} validators"),
            PEER,
            || coder.encode(validators, &ours).unwrap().root().0,
            || their_root(&theirs),
        );

        let encoded = coder.encode(validators, &ours).unwrap();
        let needed = coder.systematic_chunks(validators).unwrap();
        let parity: Vec<_> = encoded.chunks().skip(validators - needed).collect();
        row(
            &format!("Recover it from parity chunks and check the root, {validators} validators"),
            PEER,
            || coder.recover(validators, &parity, encoded.root()).is_ok(),
            || {
                let chunks = parity.iter().map(|it| (&it.chunk[..], it.index.0 as usize));
                assert_eq!(their_root(&reconstruct_v1(validators, chunks).unwrap()), encoded.root().0);
                true
            },
        );
    }
}
