//! The `polkadot` code: Reed-Solomon over GF(2^16), by the additive FFT of `reed-solomon-simd`.
//!
//! The data is a stream of big-endian 16-bit symbols. Each run of k symbols is a *column*: the values of a
//! polynomial f of degree below k at the field elements 0 to k - 1. Chunk i holds f(i) of every column. As k is a
//! power of two, the elements fall into *cosets* of k, and one transform of size k goes between f's coefficients
//! and its values on one coset.
//!
//! Columns are independent, so all steps are done on one *stripe* of columns while it is in the cache.

mod decode;
mod layout;
mod stripe;

pub(crate) use decode::decode;

use crate::{buffers::Pool, code::Shape};
use reed_solomon_simd::engine::{DefaultEngine, Engine};
use stripe::{Rows, Workspace};

/// Encodes the concatenation of `parts`, and hands `emit` the same stretch of up to k chunks at a time, with the
/// index of the first of them and the stretch's offset. The stretches of each chunk come in order.
pub(crate) fn encode(
    shape: Shape,
    parts: &[&[u8]],
    chunk_len: usize,
    buffers: &Pool,
    mut emit: impl FnMut(usize, usize, Rows<'_>),
) {
    let (k, engine) = (shape.needed, DefaultEngine::new());
    let mut workspace = Workspace::new(k, chunk_len, buffers);
    let (width, mut scratch) = (workspace.width(), Vec::new());
    for start in (0..chunk_len).step_by(width) {
        let len = width.min(chunk_len - start);
        let (mut coefficients, mut values) = workspace.stripes(len);
        coefficients.read_columns(window(parts, start * k, len * k, &mut scratch));
        emit(0, start, coefficients.first_rows(k));
        layout::split(coefficients.blocks());
        engine.ifft(&mut coefficients.shards(), 0, k, k, 0);
        for first in (k..shape.total).step_by(k) {
            let count = k.min(shape.total - first);
            values.blocks().copy_from_slice(coefficients.blocks());
            engine.fft(&mut values.shards(), 0, k, count, first);
            (0..count).for_each(|row| layout::join(values.row(row)));
            emit(first, start, values.first_rows(count));
        }
    }
}

/// `len` bytes from `offset` on of the concatenation of `parts`, padded with zeros. They are copied only if no one
/// part holds them all.
fn window<'a>(parts: &[&'a [u8]], mut offset: usize, len: usize, scratch: &'a mut Vec<u8>) -> &'a [u8] {
    scratch.clear();
    for part in parts {
        let rest = part.get(offset..).unwrap_or_default();
        offset = offset.saturating_sub(part.len());
        if scratch.is_empty() && rest.len() >= len {
            return &rest[..len];
        }
        scratch.reserve_exact(if rest.is_empty() { 0 } else { len - scratch.len() });
        scratch.extend_from_slice(&rest[..rest.len().min(len - scratch.len())]);
    }
    scratch.resize(len, 0);
    scratch
}
