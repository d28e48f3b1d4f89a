//! SS58 addresses.

/// The network prefix of generic Substrate chains.
pub const GENERIC_PREFIX: u8 = 42;

/// A text is not the SS58 address of a 32-byte key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not an SS58 address of a 32-byte key, or its checksum is wrong")]
pub struct Ss58Error;

fn checksum(body: &[u8]) -> [u8; 2] {
    let hash = blake2b_simd::State::new().update(b"SS58PRE").update(body).finalize();
    [hash.as_bytes()[0], hash.as_bytes()[1]]
}

/// The address of `key` on the network with `prefix`.
pub fn encode(key: &[u8], prefix: u8) -> String {
    let mut body = if prefix < 64 { vec![prefix] } else { vec![prefix >> 2 | 0x40, prefix << 6] };
    body.extend_from_slice(key);
    body.extend(checksum(&body));
    bs58::encode(body).into_string()
}

/// The key in an address of any network.
pub fn decode(address: &str) -> Result<[u8; 32], Ss58Error> {
    let bytes = bs58::decode(address.trim()).into_vec().map_err(|_| Ss58Error)?;
    let (body, sum) = bytes.split_last_chunk::<2>().ok_or(Ss58Error)?;
    match body.split_last_chunk::<32>() {
        Some(([0..64] | [64..128, _], key)) if checksum(body) == *sum => Ok(*key),
        _ => Err(Ss58Error),
    }
}
