//! Moving symbols between the order of the data, that of the chunks and that of the FFT engine.
//!
//! Each operation has a portable form and an AVX2 form, chosen at run time.
#![cfg_attr(target_arch = "x86_64", expect(unsafe_code, reason = "SIMD"))]

#[cfg(target_arch = "x86_64")]
mod avx2;

use std::ops::Range;

pub(super) const BLOCK_BYTES: usize = 64;

/// 32 symbols: in a chunk, big-endian pairs; for the engine, 32 low bytes and then their 32 high bytes.
pub(super) type Block = [u8; BLOCK_BYTES];

/// Two-byte symbols in rows that start `stride` bytes apart.
#[derive(Clone, Copy)]
pub(super) struct Matrix<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) stride: usize,
    pub(super) rows: usize,
    pub(super) columns: usize,
}

/// Returns the result of the function of this name in `avx2`, where the CPU has it.
macro_rules! prefer_avx2 {
    ($name:ident($($argument:expr),*)) => {
        #[cfg(target_arch = "x86_64")]
        if std::arch::is_x86_feature_detected!("avx2") {
            // SAFETY: the function asks for nothing but AVX2, which was just detected.
            return unsafe { avx2::$name($($argument),*) };
        }
    };
}

/// From a chunk's form to the engine's. The symbols may change places; [`join`] puts them back.
pub(super) fn split(blocks: &mut [Block]) {
    prefer_avx2!(split(blocks));
    portable_split(blocks);
}

/// Undoes [`split`].
pub(super) fn join(blocks: &mut [Block]) {
    prefer_avx2!(join(blocks));
    portable_join(blocks);
}

/// Adds the first blocks of `source` to `target`.
pub(super) fn xor(target: &mut [Block], source: &[Block]) {
    prefer_avx2!(xor(target, source));
    portable_xor(target, source);
}

/// Writes column i of `source` as row i of `target`, whose rows start `stride` bytes apart.
pub(super) fn transpose(source: Matrix<'_>, target: &mut [u8], stride: usize) {
    prefer_avx2!(transpose(source, target, stride));
    portable_transpose(source, 0..source.rows, 0..source.columns, target, stride);
}

fn portable_split(blocks: &mut [Block]) {
    for block in blocks {
        let pairs = *block;
        for symbol in 0..32 {
            (block[32 + symbol], block[symbol]) = (pairs[2 * symbol], pairs[2 * symbol + 1]);
        }
    }
}

fn portable_join(blocks: &mut [Block]) {
    for block in blocks {
        let halves = *block;
        for symbol in 0..32 {
            (block[2 * symbol], block[2 * symbol + 1]) = (halves[32 + symbol], halves[symbol]);
        }
    }
}

#[inline(always)]
fn portable_xor(target: &mut [Block], source: &[Block]) {
    for (target, source) in target.as_flattened_mut().iter_mut().zip(source.as_flattened()) {
        *target ^= source;
    }
}

fn portable_transpose(
    source: Matrix<'_>,
    rows: Range<usize>,
    columns: Range<usize>,
    target: &mut [u8],
    stride: usize,
) {
    let (from, to) = (source.bytes.as_chunks::<2>().0, target.as_chunks_mut::<2>().0);
    let mut copy = |row: usize, column: usize| {
        to[column * (stride / 2) + row] = from[row * (source.stride / 2) + column]
    };
    // With few validators one side is only a few symbols long, and makes a poor inner loop.
    if rows.len() > columns.len() {
        columns.for_each(|column| rows.clone().for_each(|row| copy(row, column)));
    } else {
        rows.for_each(|row| columns.clone().for_each(|column| copy(row, column)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn portable_split_separates_low_and_high_bytes_and_join_undoes_it() {
        let original: Block = std::array::from_fn(|position| position as u8);
        let mut blocks = [original];
        portable_split(&mut blocks);
        assert_eq!((&blocks[0][..3], &blocks[0][32..35]), (&[1, 3, 5][..], &[0, 2, 4][..]));
        portable_join(&mut blocks);
        assert_eq!(blocks, [original]);
    }

    #[test]
    fn both_transpositions_agree_on_ragged_shapes() {
        for (rows, columns) in [(1, 1), (16, 8), (37, 19), (4, 100), (100, 2)] {
            let bytes: Vec<_> =
                (0..rows * columns).flat_map(|symbol| (symbol as u16).to_be_bytes()).collect();
            let source = Matrix { bytes: &bytes, stride: 2 * columns, rows, columns };
            let (mut fast, mut portable) = (vec![0; bytes.len()], vec![0; bytes.len()]);
            transpose(source, &mut fast, 2 * rows);
            portable_transpose(source, 0..rows, 0..columns, &mut portable, 2 * rows);
            assert_eq!(fast, portable, "{rows} by {columns}");
        }
    }
}
