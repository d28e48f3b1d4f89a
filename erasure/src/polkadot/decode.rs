//! Recovery with transforms of size k only, and none for a coset that gave no chunk.
//!
//! Let L vanish on every position that is missing, up to the next power of two. Then g = f * L is known on all
//! positions, and f(x) = g'(x) / L'(x) at a missing x. Let g_c, of degree below k, agree with g on coset c. In the
//! field's Cantor basis, the polynomial that vanishes on coset 0 has derivative 1 and takes the value c on coset
//! c. Interpolating between the cosets and differentiating therefore leaves, at a missing x of coset 0,
//!
//! ```text
//! g'(x) = g_0'(x) + sum over c > 0 of g_c(x) / c
//! ```
//!
//! L(x) at a present x and L'(x) at a missing x are both 1 / w(x), where w(x) is the product of x - p over the
//! present positions p other than x.

use super::{
    layout,
    stripe::{Stripe, Workspace},
};
use crate::{buffers::Pool, code::Shape};
use baton_primitives::parachain::ErasureChunk;
use reed_solomon_simd::engine::{DefaultEngine, Engine, GF_MODULUS, GfElement, tables};
use std::ops::Range;

/// Fills `data` from k different chunks of equal length, sorted by index.
pub(crate) fn decode(shape: Shape, chosen: &[&ErasureChunk], data: &mut [u8], buffers: &Pool) {
    let k = shape.needed;
    let chunk_len = data.len() / k;
    let systematic = &chosen[..chosen.partition_point(|chunk| chunk.index.get() < k)];
    let plan = (systematic.len() < k).then(|| Plan::new(chosen));
    let mut workspace = Workspace::new(k, chunk_len, buffers);
    let width = workspace.width();
    for (start, columns) in (0..).step_by(width).zip(data.chunks_mut(width * k)) {
        let range = start..chunk_len.min(start + width);
        let (mut rows, mut scratch) = workspace.stripes(range.len());
        if let Some(plan) = &plan {
            plan.restore_missing(range.clone(), &mut rows, &mut scratch);
        }
        for chunk in systematic {
            rows.row_bytes(chunk.index.get()).copy_from_slice(&chunk.chunk[range.clone()]);
        }
        rows.write_columns(columns);
    }
}

/// What all stripes have in common. Factors are held as logarithms.
struct Plan<'a> {
    engine: DefaultEngine,
    /// Each chunk with the factor that turns it into its share of g'.
    present: Vec<(&'a ErasureChunk, GfElement)>,
    /// Each missing systematic position with w there.
    missing: Vec<(usize, GfElement)>,
}

impl<'a> Plan<'a> {
    fn new(chosen: &[&'a ErasureChunk]) -> Self {
        let k = chosen.len();
        let table = &tables::get_exp_log().log;
        // Zero stands for a factor that is left out: x - x, or the number of coset 0.
        let log = |element: usize| if element == 0 { 0 } else { u64::from(table[element]) };
        let reduce = |log: u64| (log % u64::from(GF_MODULUS)) as GfElement;
        let positions: Vec<_> = chosen.iter().map(|chunk| chunk.index.get()).collect();
        let log_w = |x: usize| positions.iter().map(|position| log(x ^ position)).sum::<u64>();
        let factors = positions.iter().map(|&x| GF_MODULUS - reduce(log_w(x) + log(x / k)));
        Self {
            engine: DefaultEngine::new(),
            present: chosen.iter().copied().zip(factors).collect(),
            missing: (0..k)
                .filter(|x| positions.binary_search(x).is_err())
                .map(|x| (x, reduce(log_w(x))))
                .collect(),
        }
    }

    /// Leaves `range` of each missing systematic chunk in its row of `sum`.
    fn restore_missing(&self, range: Range<usize>, sum: &mut Stripe<'_>, scratch: &mut Stripe<'_>) {
        let k = self.present.len();
        let cosets = self.present.chunk_by(|a, b| a.0.index.get() / k == b.0.index.get() / k);
        for (nth, coset) in cosets.enumerate() {
            if nth == 0 {
                self.share(coset, range.clone(), sum);
            } else {
                self.share(coset, range.clone(), scratch);
                layout::xor(sum.blocks(), scratch.blocks());
            }
        }
        self.engine.fft(&mut sum.shards(), 0, k, k, 0);
        for &(row, factor) in &self.missing {
            self.engine.mul(sum.row(row), factor);
            layout::join(sum.row(row));
        }
    }

    /// Computes the coefficients of one coset's share of g'.
    fn share(&self, coset: &[(&ErasureChunk, GfElement)], range: Range<usize>, out: &mut Stripe<'_>) {
        let k = self.present.len();
        let first = coset[0].0.index.get() / k * k;
        let mut rows_used = 0;
        out.blocks().as_flattened_mut().fill(0);
        for &(chunk, factor) in coset {
            let row = chunk.index.get() - first;
            out.row_bytes(row).copy_from_slice(&chunk.chunk[range.clone()]);
            layout::split(out.row(row));
            self.engine.mul(out.row(row), factor);
            rows_used = row + 1;
        }
        self.engine.ifft(&mut out.shards(), 0, k, rows_used, first);
        if first == 0 {
            // g_0 itself stays in the sum, where it does no harm: it is zero at every missing position.
            out.add_derivative();
        }
    }
}
