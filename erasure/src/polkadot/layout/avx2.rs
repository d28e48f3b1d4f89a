//! The layout operations in AVX2. All memory is reached through checked slices.

use super::{Block, Matrix, portable_transpose, portable_xor};
use std::arch::x86_64::*;

const TILE_ROWS: usize = 16;
const TILE_COLUMNS: usize = 8;

#[inline]
#[target_feature(enable = "avx2")]
fn load(bytes: &[u8]) -> __m256i {
    // SAFETY: the slice is cut to the 32 bytes that are read, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(bytes[..32].as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx2")]
fn load_lanes(low: &[u8], high: &[u8]) -> __m256i {
    // SAFETY: each slice is cut to the 16 bytes that are read, and the loads need no alignment.
    unsafe { _mm256_loadu2_m128i(high[..16].as_ptr().cast(), low[..16].as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx2")]
fn store(bytes: &mut [u8], value: __m256i) {
    // SAFETY: the slice is cut to the 32 bytes that are written, and the store needs no alignment.
    unsafe { _mm256_storeu_si256(bytes[..32].as_mut_ptr().cast(), value) }
}

#[target_feature(enable = "avx2")]
pub(super) fn split(blocks: &mut [Block]) {
    let first_byte = _mm256_set1_epi16(0xff);
    for block in blocks {
        let (a, b) = (load(block), load(&block[32..]));
        let low = _mm256_packus_epi16(_mm256_srli_epi16::<8>(a), _mm256_srli_epi16::<8>(b));
        let high = _mm256_packus_epi16(_mm256_and_si256(a, first_byte), _mm256_and_si256(b, first_byte));
        store(block, low);
        store(&mut block[32..], high);
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn join(blocks: &mut [Block]) {
    for block in blocks {
        let (low, high) = (load(block), load(&block[32..]));
        store(block, _mm256_unpacklo_epi8(high, low));
        store(&mut block[32..], _mm256_unpackhi_epi8(high, low));
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn xor(target: &mut [Block], source: &[Block]) {
    portable_xor(target, source);
}

#[target_feature(enable = "avx2")]
pub(super) fn transpose(source: Matrix<'_>, target: &mut [u8], stride: usize) {
    let rows = source.rows / TILE_ROWS * TILE_ROWS;
    let columns = source.columns / TILE_COLUMNS * TILE_COLUMNS;
    for row in (0..rows).step_by(TILE_ROWS) {
        for column in (0..columns).step_by(TILE_COLUMNS) {
            let from = &source.bytes[row * source.stride + 2 * column..];
            transpose_tile(from, source.stride, &mut target[column * stride + 2 * row..], stride);
        }
    }
    portable_transpose(source, rows..source.rows, 0..source.columns, target, stride);
    portable_transpose(source, 0..rows, columns..source.columns, target, stride);
}

/// Each 128-bit lane transposes 8 by 8 symbols. Three perfect shuffles swap the bits of row and column.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose_tile(from: &[u8], from_stride: usize, to: &mut [u8], to_stride: usize) {
    let mut vectors = [_mm256_setzero_si256(); 8];
    for (row, vector) in vectors.iter_mut().enumerate() {
        *vector = load_lanes(&from[row * from_stride..], &from[(row + 8) * from_stride..]);
    }
    for _ in 0..3 {
        let before = vectors;
        for pair in 0..4 {
            vectors[2 * pair] = _mm256_unpacklo_epi16(before[pair], before[pair + 4]);
            vectors[2 * pair + 1] = _mm256_unpackhi_epi16(before[pair], before[pair + 4]);
        }
    }
    for (column, vector) in vectors.into_iter().enumerate() {
        store(&mut to[column * to_stride..], vector);
    }
}
