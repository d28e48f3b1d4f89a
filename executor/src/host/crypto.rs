//! Signature checks and key recovery.

use super::{
    ENV, GuestAccess, HostState, Span,
    ecdsa::{self, Scalars},
    fault, preaudit,
};
use baton_primitives::{
    Hash,
    crypto::{ed25519, sr25519},
};
use parity_scale_codec::Encode;
use wasmtime::{Caller, Linker, Result};

const CURVE25519_FUEL: u64 = 200_000;
const SECP256K1_FUEL: u64 = 800_000;
const MESSAGE_FUEL_PER_BYTE: u64 = 12;

/// Takes a signature, a message and a public key.
type Verify<const S: usize, const P: usize> = fn(&[u8; S], &[u8], &[u8; P]) -> bool;

pub(super) fn link<T: HostState>(linker: &mut Linker<T>) -> Result<()> {
    link_scheme::<T, 64, 32>(linker, "ed25519", CURVE25519_FUEL, &[verify_ed25519])?;
    link_scheme::<T, 64, 32>(linker, "sr25519", CURVE25519_FUEL, &[verify_any_sr25519, verify_sr25519])?;
    let ecdsa_versions: [Verify<65, 33>; 2] = [
        |signature, message, key| ecdsa::verify(signature, &Hash::of(message).0, key, Scalars::Reduced),
        |signature, message, key| ecdsa::verify(signature, &Hash::of(message).0, key, Scalars::Strict),
    ];
    link_scheme(linker, "ecdsa", SECP256K1_FUEL, &ecdsa_versions)?;
    let prehashed = |mut caller: Caller<'_, T>, signature: u32, digest: u32, key: u32| -> Result<u32> {
        caller.charge(SECP256K1_FUEL)?;
        Ok(ecdsa::verify(
            &caller.array(signature)?,
            &caller.array(digest)?,
            &caller.array(key)?,
            Scalars::Strict,
        )
        .into())
    };
    linker.func_wrap(ENV, "ext_crypto_ecdsa_verify_prehashed_version_1", prehashed)?;
    link_recovery(linker)?;
    link_batch_bounds(linker)
}

fn verify_ed25519(signature: &[u8; 64], message: &[u8], key: &[u8; 32]) -> bool {
    ed25519::Public(*key).verify(message, &ed25519::Signature(*signature))
}

fn verify_any_sr25519(signature: &[u8; 64], message: &[u8], key: &[u8; 32]) -> bool {
    let verify = if preaudit::is_preaudit(signature) { preaudit::verify } else { verify_sr25519 };
    verify(signature, message, key)
}

fn verify_sr25519(signature: &[u8; 64], message: &[u8], key: &[u8; 32]) -> bool {
    sr25519::Public(*key).verify(message, &sr25519::Signature(*signature))
}

/// Links each version of a scheme's check. Its batch form uses the last, and checks at once.
fn link_scheme<T: HostState, const S: usize, const P: usize>(
    linker: &mut Linker<T>,
    scheme: &str,
    fuel: u64,
    versions: &[Verify<S, P>],
) -> Result<()> {
    let single =
        (1..).zip(versions).map(|(version, verify)| (format!("verify_version_{version}"), verify, false));
    let batched = versions.last().map(|verify| ("batch_verify_version_1".to_owned(), verify, true));
    for (name, &verify, in_batch) in single.chain(batched) {
        let call = move |mut caller: Caller<'_, T>, signature: u32, message: Span, key: u32| -> Result<u32> {
            caller.charge(fuel)?;
            let (signature, key) = (caller.array(signature)?, caller.array(key)?);
            let holds = verify(&signature, caller.read(message, MESSAGE_FUEL_PER_BYTE)?, &key);
            if in_batch && let Some(all_hold) = &mut caller.memory_and_guest()?.1.batch {
                *all_hold &= holds;
            }
            Ok(holds.into())
        };
        linker.func_wrap(ENV, &format!("ext_crypto_{scheme}_{name}"), call)?;
    }
    Ok(())
}

fn link_batch_bounds<T: HostState>(linker: &mut Linker<T>) -> Result<()> {
    linker.func_wrap(ENV, "ext_crypto_start_batch_verify_version_1", |mut caller: Caller<'_, T>| {
        caller.charge(0)?;
        match caller.memory_and_guest()?.1.batch.replace(true) {
            Some(_) => Err(fault("a batch of signatures is already open")),
            None => Ok(()),
        }
    })?;
    linker.func_wrap(ENV, "ext_crypto_finish_batch_verify_version_1", |mut caller: Caller<'_, T>| {
        caller.charge(0)?;
        let all_hold = caller.memory_and_guest()?.1.batch.take();
        all_hold.map(u32::from).ok_or_else(|| fault("no batch of signatures is open"))
    })?;
    Ok(())
}

fn link_recovery<T: HostState>(linker: &mut Linker<T>) -> Result<()> {
    for (version, scalars) in [(1, Scalars::Reduced), (2, Scalars::Strict)] {
        for (name, compressed) in [("recover", false), ("recover_compressed", true)] {
            let call = move |mut caller: Caller<'_, T>, signature: u32, digest: u32| {
                caller.charge(SECP256K1_FUEL)?;
                let mut signature = caller.array::<65>(signature)?;
                // Ethereum counts recovery ids from 27.
                signature[64] = signature[64].checked_sub(27).unwrap_or(signature[64]);
                let key = ecdsa::recover(&signature, &caller.array(digest)?, scalars);
                // A SCALE `Result` of a byte array. The long form of a key goes without its tag byte.
                let answer = match key.map(|key| key.to_encoded_point(compressed)) {
                    Ok(point) => [&[0], &point.as_bytes()[usize::from(!compressed)..]].concat(),
                    Err(error) => Err::<(), _>(error).encode(),
                };
                caller.write_span(&answer)
            };
            linker.func_wrap(ENV, &format!("ext_crypto_secp256k1_ecdsa_{name}_version_{version}"), call)?;
        }
    }
    Ok(())
}
