//! The `matrix` code: `reed-solomon-erasure` over GF(2^8). Chunk i < k is the i-th contiguous part of the data.

use crate::code::Shape;
use baton_primitives::parachain::ErasureChunk;
use parking_lot::Mutex;
use reed_solomon_erasure::{Field, ReedSolomon, galois_8};
use std::{collections::VecDeque, sync::Arc};

/// The set size changes only between sessions.
const MAX_CODECS: usize = 4;
/// Every output is revisited once for each input, so work on columns that stay in the L2 cache together.
const STRIPE_BYTES: usize = 256 * 1024;

type Codec = ReedSolomon<Gf256>;

/// Codecs by set size, the oldest first. Building one inverts a matrix.
#[derive(Default)]
pub(crate) struct Codecs(Mutex<VecDeque<Arc<Codec>>>);

impl Codecs {
    /// `shape` has at least one parity chunk.
    fn get(&self, shape: Shape) -> Arc<Codec> {
        let mut codecs = self.0.lock();
        if let Some(codec) = codecs.iter().find(|codec| codec.total_shard_count() == shape.total) {
            return codec.clone();
        }
        if codecs.len() == MAX_CODECS {
            codecs.pop_front();
        }
        let codec = Codec::new(shape.needed, shape.total - shape.needed).expect("the shape fits the field");
        let codec = Arc::new(codec);
        codecs.push_back(codec.clone());
        codec
    }

    /// Fills `chunks`, which holds all chunks end to end.
    pub(crate) fn encode(&self, shape: Shape, parts: &[&[u8]], chunks: &mut [u8]) {
        let chunk_len = chunks.len() / shape.total;
        let mut filled = 0;
        for part in parts {
            chunks[filled..][..part.len()].copy_from_slice(part);
            filled += part.len();
        }
        chunks[filled..chunk_len * shape.needed].fill(0);
        if shape.total == shape.needed {
            return;
        }
        let (codec, width) = (self.get(shape), stripe_width(shape));
        for start in (0..chunk_len).step_by(width) {
            let end = chunk_len.min(start + width);
            let stripe: Vec<_> = chunks.chunks_mut(chunk_len).map(|chunk| &mut chunk[start..end]).collect();
            codec.encode(stripe).expect("there is one slice for each chunk, all of one length");
        }
    }

    /// Fills `data` from k different chunks of equal length.
    pub(crate) fn decode(&self, shape: Shape, chosen: &[&ErasureChunk], data: &mut [u8]) {
        let chunk_len = data.len() / shape.needed;
        if chosen.iter().all(|chunk| chunk.index.get() < shape.needed) {
            for chunk in chosen {
                data[chunk.index.get() * chunk_len..][..chunk_len].copy_from_slice(&chunk.chunk);
            }
            return;
        }
        let (codec, width) = (self.get(shape), stripe_width(shape).min(chunk_len));
        let mut parity = vec![0; (shape.total - shape.needed) * width];
        for start in (0..chunk_len).step_by(width) {
            let end = chunk_len.min(start + width);
            let mut stripe: Vec<_> = (data.chunks_mut(chunk_len).map(|chunk| &mut chunk[start..end]))
                .chain(parity.chunks_mut(width).map(|row| &mut row[..end - start]))
                .map(|row| (row, false))
                .collect();
            for chunk in chosen {
                let (row, present) = &mut stripe[chunk.index.get()];
                row.copy_from_slice(&chunk.chunk[start..end]);
                *present = true;
            }
            codec.reconstruct_data(&mut stripe).expect("k slices are present, all of one length");
        }
    }
}

fn stripe_width(shape: Shape) -> usize {
    (STRIPE_BYTES / shape.total).next_multiple_of(64)
}

/// The library's field, except that its C kernels run only on a CPU that can run them.
struct Gf256;

/// On x86-64 the kernels are compiled for Haswell, whatever machine builds or runs them.
fn kernels_run_here() -> bool {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::is_x86_feature_detected as has;
        has!("avx2") && has!("bmi1") && has!("bmi2") && has!("fma") && has!("lzcnt") && has!("movbe")
    }
    #[cfg(not(target_arch = "x86_64"))]
    true
}

/// Adds `factor` times `input` to `out` without SIMD.
pub(crate) fn portable_mul_add(factor: u8, input: &[u8], out: &mut [u8]) {
    for (out, &byte) in out.iter_mut().zip(input) {
        *out ^= galois_8::mul(factor, byte);
    }
}

impl Field for Gf256 {
    const ORDER: usize = 256;
    type Elem = u8;

    fn add(a: u8, b: u8) -> u8 {
        galois_8::add(a, b)
    }

    fn mul(a: u8, b: u8) -> u8 {
        galois_8::mul(a, b)
    }

    fn div(a: u8, b: u8) -> u8 {
        galois_8::div(a, b)
    }

    fn exp(a: u8, n: usize) -> u8 {
        galois_8::exp(a, n)
    }

    fn zero() -> u8 {
        0
    }

    fn one() -> u8 {
        1
    }

    fn nth_internal(n: usize) -> u8 {
        n as u8
    }

    fn mul_slice(factor: u8, input: &[u8], out: &mut [u8]) {
        if kernels_run_here() {
            galois_8::mul_slice(factor, input, out);
        } else {
            out.fill(0);
            portable_mul_add(factor, input, out);
        }
    }

    fn mul_slice_add(factor: u8, input: &[u8], out: &mut [u8]) {
        if kernels_run_here() {
            galois_8::mul_slice_xor(factor, input, out);
        } else {
            portable_mul_add(factor, input, out);
        }
    }
}
