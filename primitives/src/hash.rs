//! BLAKE2b-256, and the fast hashes that Substrate uses in storage keys.

use parity_scale_codec::{Encode, Output};

/// Declares a newtype over a byte array that prints, parses and serializes as `0x` hex.
macro_rules! fixed_bytes {
    ($(#[$doc:meta])* $name:ident, $len:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        #[derive(
            parity_scale_codec::Encode, parity_scale_codec::Decode, parity_scale_codec::DecodeWithMemTracking,
        )]
        pub struct $name(pub [u8; $len]);

        impl Default for $name {
            fn default() -> Self {
                Self([0; $len])
            }
        }

        /// The order of the bytes. The first eight nearly always decide it, which spares maps a call to `memcmp`.
        impl Ord for $name {
            #[inline]
            fn cmp(&self, other: &Self) -> std::cmp::Ordering {
                let first = |it: &Self| it.0.first_chunk().copied().map(u64::from_be_bytes);
                first(self).cmp(&first(other)).then_with(|| self.0.cmp(&other.0))
            }
        }

        impl PartialOrd for $name {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
                Some(self.cmp(other))
            }
        }

        impl AsRef<[u8]> for $name {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }

        /// All bytes; the alternate form `{:#}` is abbreviated for logs.
        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                if f.alternate() {
                    write!(f, "0x{}…{}", hex::encode(&self.0[..2]), hex::encode(&self.0[$len - 2..]))
                } else {
                    write!(f, "0x{}", hex::encode(self.0))
                }
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{self:#}")
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::text::HexError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::text::array_from_hex(text).map(Self)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                <String as serde::Deserialize>::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use fixed_bytes;

fixed_bytes!(
    /// A BLAKE2b-256 hash.
    Hash,
    32
);

struct Hasher(blake2b_simd::State);

impl Output for Hasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }
}

impl Hash {
    /// Hashes `bytes` as they are.
    pub fn of(bytes: &[u8]) -> Self {
        Self::from_digest(&blake2b_simd::Params::new().hash_length(32).hash(bytes))
    }

    /// Hashes the SCALE encoding of `value` without building it in memory.
    pub fn of_encoded(value: &impl Encode) -> Self {
        let mut hasher = Hasher(blake2b_simd::Params::new().hash_length(32).to_state());
        value.encode_to(&mut hasher);
        Self::from_digest(&hasher.0.finalize())
    }

    fn from_digest(digest: &blake2b_simd::Hash) -> Self {
        let mut hash = [0; 32];
        hash.copy_from_slice(digest.as_bytes());
        Self(hash)
    }
}

/// XXH64 with seed 0, little-endian.
pub fn twox_64(bytes: &[u8]) -> [u8; 8] {
    twox_hash::XxHash64::oneshot(0, bytes).to_le_bytes()
}

/// XXH64 with seeds 0 and 1, little-endian.
pub fn twox_128(bytes: &[u8]) -> [u8; 16] {
    let mut out = [0; 16];
    out[..8].copy_from_slice(&twox_64(bytes));
    out[8..].copy_from_slice(&twox_hash::XxHash64::oneshot(1, bytes).to_le_bytes());
    out
}

#[cfg(test)]
mod tests {
    use super::Hash;

    #[test]
    fn hashes_sort_as_their_bytes_do() {
        let with_byte_at = |position: usize| Hash(std::array::from_fn(|at| u8::from(at == position)));
        let hashes = [0, 1, 7, 8, 31].map(with_byte_at);
        for (a, b) in hashes.iter().flat_map(|a| hashes.iter().map(move |b| (a, b))) {
            assert_eq!(a.cmp(b), a.0.cmp(&b.0));
        }
    }
}
