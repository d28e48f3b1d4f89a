//! Numbers that look random and never change.

/// SplitMix64. It is written out because replay needs the same sequence from every later version of this crate.
pub(crate) struct Sequence(pub(crate) u64);

impl Sequence {
    pub(crate) fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// Extends `bytes` to `len`, which is at least its length.
    pub(crate) fn pad(&mut self, bytes: &mut Vec<u8>, len: usize) {
        let start = bytes.len();
        bytes.resize(len + 7, 0);
        for word in bytes[start..].as_chunks_mut().0 {
            *word = self.next().to_le_bytes();
        }
        bytes.truncate(len);
    }
}
