//! The `polkadot` code: Reed-Solomon over GF(2^16), by the additive FFT of `reed-solomon-simd`.
//!
//! The data is a stream of big-endian 16-bit symbols. Each run of k symbols is a *column*: the values of a
//! polynomial f of degree below k at the field elements 0 to k - 1. Chunk i holds f(i) of every column. As k is a
//! power of two, the elements fall into *cosets* of k, and one transform of size k goes between f's coefficients
//! and its values on one coset.
//!
//! Columns are independent, so all steps are done on one [`Stripe`] of columns while it is in the cache.

mod decode;
mod layout;
mod stripe;

pub(crate) use decode::decode;

use crate::{buffers::Pool, code::Shape};
use reed_solomon_simd::engine::{DefaultEngine, Engine};
use stripe::{Stripe, Workspace};

/// Fills `chunks`, which holds all chunks end to end.
pub(crate) fn encode(shape: Shape, data: &[u8], chunks: &mut [u8], buffers: &Pool) {
    let k = shape.needed;
    let chunk_len = chunks.len() / shape.total;
    let engine = DefaultEngine::new();
    let mut workspace = Workspace::new(k, chunk_len, buffers);
    let width = workspace.width();
    for (start, columns) in (0..).step_by(width).zip(data.chunks(width * k)) {
        let len = width.min(chunk_len - start);
        let (mut coefficients, mut values) = workspace.stripes(len);
        if columns.len() == len * k {
            coefficients.read_columns(columns);
        } else {
            let mut padded = columns.to_vec();
            padded.resize(len * k, 0);
            coefficients.read_columns(&padded);
        }
        let (systematic, parity) = chunks.split_at_mut(k * chunk_len);
        for (row, chunk) in systematic.chunks_mut(chunk_len).enumerate() {
            chunk[start..start + len].copy_from_slice(coefficients.row_bytes(row));
        }
        layout::split(coefficients.blocks());
        engine.ifft(&mut coefficients.shards(), 0, k, k, 0);
        for (first, coset) in (k..).step_by(k).zip(parity.chunks_mut(k * chunk_len)) {
            values.blocks().copy_from_slice(coefficients.blocks());
            engine.fft(&mut values.shards(), 0, k, coset.len() / chunk_len, first);
            write_rows(&mut values, coset.chunks_mut(chunk_len).map(|chunk| &mut chunk[start..start + len]));
        }
    }
}

fn write_rows<'a>(values: &mut Stripe<'_>, targets: impl Iterator<Item = &'a mut [u8]>) {
    for (row, target) in targets.enumerate() {
        layout::join(values.row(row));
        target.copy_from_slice(values.row_bytes(row));
    }
}
