//! The working memory of the transforms.

use super::layout::{self, BLOCK_BYTES, Block, Matrix};
use crate::buffers::{Buffer, Pool};
use reed_solomon_simd::engine::ShardsRefMut;

/// Two such stripes fit in the L2 cache.
const STRIPE_BYTES: usize = 128 * 1024;
/// With many rows a stripe is larger all the same. The engine loads its tables once for each pair of rows, and one
/// block of each row is hashed at half speed, which shorter rows would not repay.
const MIN_ROW_BYTES: usize = 4096;

/// Room for two stripes.
pub(super) struct Workspace {
    buffer: Buffer,
    rows: usize,
    width: usize,
}

impl Workspace {
    pub(super) fn new(rows: usize, chunk_len: usize, buffers: &Pool) -> Self {
        let width = (STRIPE_BYTES / rows).max(MIN_ROW_BYTES).min(chunk_len.next_multiple_of(BLOCK_BYTES));
        Self { buffer: buffers.take(2 * rows * width + BLOCK_BYTES), rows, width }
    }

    /// The most bytes of each chunk that a stripe holds.
    pub(super) fn width(&self) -> usize {
        self.width
    }

    /// Two stripes of `len` bytes a row, with stale contents and each block on one cache line.
    pub(super) fn stripes(&mut self, len: usize) -> (Stripe<'_>, Stripe<'_>) {
        let skip = self.buffer.bytes.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        let row_blocks = len.div_ceil(BLOCK_BYTES);
        let count = self.rows * row_blocks;
        let (first, second) = self.buffer.bytes[skip..].as_chunks_mut().0[..2 * count].split_at_mut(count);
        let stripe = |blocks| Stripe { blocks, rows: self.rows, row_blocks, len };
        (stripe(first), stripe(second))
    }
}

/// The same `len` bytes of k chunks. What fills a row's last block beyond them is computed on and never read.
pub(super) struct Stripe<'a> {
    blocks: &'a mut [Block],
    rows: usize,
    row_blocks: usize,
    len: usize,
}

/// The bytes of a stripe's rows.
pub(crate) struct Rows<'a> {
    rows: std::slice::ChunksExact<'a, Block>,
    len: usize,
}

impl<'a> Iterator for Rows<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        Some(&self.rows.next()?.as_flattened()[..self.len])
    }
}

impl Stripe<'_> {
    pub(super) fn blocks(&mut self) -> &mut [Block] {
        self.blocks
    }

    pub(super) fn shards(&mut self) -> ShardsRefMut<'_> {
        ShardsRefMut::new(self.rows, self.row_blocks, self.blocks)
    }

    pub(super) fn row(&mut self, row: usize) -> &mut [Block] {
        &mut self.blocks[row * self.row_blocks..][..self.row_blocks]
    }

    pub(super) fn row_bytes(&mut self, row: usize) -> &mut [u8] {
        let len = self.len;
        &mut self.row(row).as_flattened_mut()[..len]
    }

    pub(super) fn first_rows(&self, count: usize) -> Rows<'_> {
        Rows { rows: self.blocks[..count * self.row_blocks].chunks_exact(self.row_blocks), len: self.len }
    }

    /// Deals the symbols of `data` out to the rows in turn.
    pub(super) fn read_columns(&mut self, data: &[u8]) {
        let source = Matrix { bytes: data, stride: 2 * self.rows, rows: self.len / 2, columns: self.rows };
        layout::transpose(source, self.blocks.as_flattened_mut(), self.row_blocks * BLOCK_BYTES);
    }

    /// Undoes [`Self::read_columns`].
    pub(super) fn write_columns(&self, data: &mut [u8]) {
        let (bytes, stride) = (self.blocks.as_flattened(), self.row_blocks * BLOCK_BYTES);
        layout::transpose(
            Matrix { bytes, stride, rows: self.rows, columns: self.len / 2 },
            data,
            2 * self.rows,
        );
    }

    /// Adds to a polynomial its own derivative. In the transform's basis, the derivative of basis polynomial i is
    /// the sum of those whose number is i with one bit cleared.
    pub(super) fn add_derivative(&mut self) {
        for row in 0..self.rows {
            let (lower, upper) = self.blocks.split_at_mut((row + 1) * self.row_blocks);
            for bit in (0..self.rows.ilog2()).map(|shift| 1 << shift).filter(|bit| row & bit == 0) {
                layout::xor(&mut lower[row * self.row_blocks..], &upper[(bit - 1) * self.row_blocks..]);
            }
        }
    }
}
