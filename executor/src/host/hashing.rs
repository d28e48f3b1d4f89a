//! Hashes, trie roots and trie proofs.

use super::{ENV, GuestAccess, HostState, Span, fault, proof};
use baton_primitives::{
    Hash, codec,
    trie::{self, Layout},
    twox_64, twox_128,
};
use parity_scale_codec::{Compact, Decode};
use sha2::{Digest, Sha256};
use sha3::{Keccak256, Keccak512};
use twox_hash::XxHash64;
use wasmtime::{Caller, Linker, Result};

/// A hash works through a whole block however short its input is.
const BLOCK_BYTES: u64 = 128;
const TRIE_FUEL_PER_BYTE: u64 = 40;
const TRIE_FUEL_PER_ENTRY: u64 = 10_000;

pub(super) fn link<T: HostState>(linker: &mut Linker<T>) -> Result<()> {
    link_hash(linker, "blake2_128", 4, |data| {
        let mut hash = [0; 16];
        hash.copy_from_slice(blake2b_simd::Params::new().hash_length(16).hash(data).as_bytes());
        hash
    })?;
    link_hash(linker, "blake2_256", 4, |data| Hash::of(data).0)?;
    link_hash(linker, "sha2_256", 12, |data| Sha256::digest(data))?;
    link_hash(linker, "keccak_256", 12, |data| Keccak256::digest(data))?;
    link_hash(linker, "keccak_512", 24, |data| Keccak512::digest(data))?;
    link_hash(linker, "twox_64", 1, twox_64)?;
    link_hash(linker, "twox_128", 1, twox_128)?;
    link_hash(linker, "twox_256", 2, |data| {
        [0, 1, 2, 3].map(|seed| XxHash64::oneshot(seed, data).to_le_bytes()).concat()
    })?;
    link_root::<T, (Vec<u8>, Vec<u8>)>(linker, "root", trie::root)?;
    link_root::<T, Vec<u8>>(linker, "ordered_root", trie::ordered_root)?;
    link_proof(linker)
}

pub(crate) fn layout(version: u32) -> Result<Layout> {
    match version {
        0 => Ok(Layout::V0),
        1 => Ok(Layout::V1),
        _ => Err(fault(format_args!("there is no trie layout {version}"))),
    }
}

fn link_proof<T: HostState>(linker: &mut Linker<T>) -> Result<()> {
    let call = |mut caller: Caller<'_, T>, root: u32, nodes: Span, key: Span, value: Span, version: u32| {
        // A node can be as short as three bytes, and the key bounds how many are visited.
        caller.charge((2 * (key >> 32) + 1) * TRIE_FUEL_PER_ENTRY)?;
        let root = Hash(caller.array(root)?);
        let nodes: Vec<Vec<u8>> = codec::decode(caller.read(nodes, TRIE_FUEL_PER_BYTE)?).map_err(fault)?;
        let key = caller.read(key, 0)?.to_vec();
        let value = caller.read(value, TRIE_FUEL_PER_BYTE)?;
        Result::<u32>::Ok(proof::verify(root, &nodes, &key, value, layout(version)?).into())
    };
    let first_version =
        move |caller: Caller<'_, T>, root, nodes, key, value| call(caller, root, nodes, key, value, 0);
    linker.func_wrap(ENV, "ext_trie_blake2_256_verify_proof_version_1", first_version)?;
    linker.func_wrap(ENV, "ext_trie_blake2_256_verify_proof_version_2", call)?;
    Ok(())
}

fn link_hash<T: HostState, H: AsRef<[u8]> + 'static>(
    linker: &mut Linker<T>,
    name: &str,
    fuel_per_byte: u64,
    hash: fn(&[u8]) -> H,
) -> Result<()> {
    linker.func_wrap(
        ENV,
        &format!("ext_hashing_{name}_version_1"),
        move |mut caller: Caller<'_, T>, data: Span| {
            caller.charge(BLOCK_BYTES * fuel_per_byte)?;
            let digest = hash(caller.read(data, fuel_per_byte)?);
            caller.write(digest.as_ref())
        },
    )?;
    Ok(())
}

fn link_root<T: HostState, Entry: Decode + 'static>(
    linker: &mut Linker<T>,
    name: &str,
    root: fn(Vec<Entry>, Layout) -> Hash,
) -> Result<()> {
    let call = move |mut caller: Caller<'_, T>, entries: Span, version: u32| {
        let layout = layout(version)?;
        // Paying by the announced count, before decoding, bounds the memory that the entries take.
        let count = Compact::<u32>::decode(&mut caller.read(entries, 0)?).map_or(0, |count| count.0);
        caller.charge((u64::from(count) + 1) * TRIE_FUEL_PER_ENTRY)?;
        let entries = codec::decode(caller.read(entries, TRIE_FUEL_PER_BYTE)?).map_err(fault)?;
        caller.write(&root(entries, layout).0)
    };
    let first_version = move |caller: Caller<'_, T>, entries: Span| call(caller, entries, 0);
    linker.func_wrap(ENV, &format!("ext_trie_blake2_256_{name}_version_1"), first_version)?;
    linker.func_wrap(ENV, &format!("ext_trie_blake2_256_{name}_version_2"), call)?;
    Ok(())
}
