//! Proof of work: anyone may author a block, by finding a nonce whose hash is small enough.
//!
//! The pre-runtime digest holds the block's time, from which the difficulty is adjusted. The seal holds the nonce.

use crate::{DigestItem, EngineId, Hash, Header, Timestamp, codec};
use parity_scale_codec::{Decode, Encode};
use std::time::Duration;

pub const ENGINE: EngineId = *b"pow_";
/// The difficulty follows the hash rate over about this many blocks.
const ADJUSTMENT_BLOCKS: i128 = 16;
/// A longer gap counts as this many block times, so that one timestamp cannot drop the difficulty far.
const MAX_GAP_BLOCK_TIMES: i128 = 6;

/// A proof-of-work function.
pub trait Algorithm: Send + Sync + 'static {
    /// As a chain spec names it.
    fn name(&self) -> &str;

    /// Must be uniformly distributed, and have no shortcut from one nonce to another.
    fn hash(&self, unsealed_header: &Hash, nonce: u64) -> Hash;
}

/// BLAKE2b-256 of the header's hash and the nonce.
pub struct Blake2b;

impl Algorithm for Blake2b {
    fn name(&self) -> &str {
        "blake2b"
    }

    fn hash(&self, unsealed_header: &Hash, nonce: u64) -> Hash {
        Hash::of_encoded(&(unsealed_header, nonce))
    }
}

/// How many nonces a block takes on average.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Difficulty(pub u64);

impl Difficulty {
    pub fn is_met(self, algorithm: &dyn Algorithm, unsealed_header: &Hash, nonce: u64) -> bool {
        let hash = algorithm.hash(unsealed_header, nonce).0;
        u128::from_be_bytes(hash.as_chunks().0[0]).checked_mul(self.0.into()).is_some()
    }

    /// Whether a header's seal meets this difficulty.
    pub fn is_met_by(self, algorithm: &dyn Algorithm, header: &Header) -> bool {
        header.split_seal(ENGINE).is_some_and(|(unsealed, seal)| {
            codec::decode(seal).is_ok_and(|nonce| self.is_met(algorithm, &unsealed.hash(), nonce))
        })
    }

    /// The difficulty after a block that came `gap` after its parent.
    pub fn adjusted(self, gap: Duration, block_time: Duration) -> Self {
        let (current, target) = (i128::from(self.0), block_time.as_millis().max(1) as i128);
        let early_by = target - (gap.as_millis() as i128).min(target * MAX_GAP_BLOCK_TIMES);
        // The sign keeps a small difficulty from getting stuck through rounding.
        let step = current * early_by / (target * ADJUSTMENT_BLOCKS) + early_by.signum();
        Self((current + step).clamp(1, u64::MAX.into()) as u64)
    }
}

/// What a block's child must meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Target {
    /// Its time must be later than this.
    pub after: Timestamp,
    pub difficulty: Difficulty,
}

pub fn pre_digest(time: Timestamp) -> DigestItem {
    DigestItem::PreRuntime(ENGINE, time.encode())
}

pub fn seal(header: &mut Header, nonce: u64) {
    header.digest.push(DigestItem::Seal(ENGINE, nonce.encode()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_nonce_in_as_many_as_the_difficulty_meets_it() {
        let found =
            (0..64_000).filter(|nonce| Difficulty(64).is_met(&Blake2b, &Hash::default(), *nonce)).count();
        assert!((900..1100).contains(&found), "{found}");
    }

    #[test]
    fn the_difficulty_settles_at_the_hash_rate_from_either_side() {
        let (block_time, hashes_per_ms) = (Duration::from_secs(6), 10);
        for start in [1, 50_000_000] {
            let mine = |difficulty: Difficulty| {
                difficulty.adjusted(Duration::from_millis(difficulty.0 / hashes_per_ms), block_time)
            };
            let settled = (0..400).fold(Difficulty(start), |difficulty, _| mine(difficulty));
            assert!((59_000..61_000).contains(&settled.0), "{settled:?}");
        }
    }
}
