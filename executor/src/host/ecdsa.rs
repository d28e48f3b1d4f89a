//! Recoverable secp256k1 signatures: r, s and a recovery id.

use k256::{
    FieldBytes, Scalar, U256,
    ecdsa::{RecoveryId, Signature, VerifyingKey},
    elliptic_curve::{PrimeField, ops::Reduce},
};
use parity_scale_codec::Encode;

/// What becomes of an r or s that is not below the group order.
#[derive(Clone, Copy)]
pub(super) enum Scalars {
    /// Version 1 of the host functions takes it modulo the order.
    Reduced,
    Strict,
}

/// In the order that guests expect.
#[derive(Encode)]
pub(super) enum Malformed {
    Scalar,
    RecoveryId,
    Signature,
}

pub(super) fn recover(
    signature: &[u8; 65],
    digest: &[u8; 32],
    scalars: Scalars,
) -> Result<VerifyingKey, Malformed> {
    let id = RecoveryId::from_byte(signature[64]).ok_or(Malformed::RecoveryId)?;
    let scalar = |start: usize| {
        let bytes = FieldBytes::from(std::array::from_fn::<u8, 32, _>(|offset| signature[start + offset]));
        match scalars {
            Scalars::Reduced => Ok(<Scalar as Reduce<U256>>::reduce_bytes(&bytes)),
            Scalars::Strict => Option::from(Scalar::from_repr(bytes)).ok_or(Malformed::Scalar),
        }
    };
    let parsed = Signature::from_scalars(scalar(0)?, scalar(32)?).map_err(|_| Malformed::Signature)?;
    // Substrate takes a high s and k256 does not. Negating s and the nonce point gives the same key.
    let (parsed, id) = match parsed.normalize_s() {
        Some(low) => (low, RecoveryId::new(!id.is_y_odd(), id.is_x_reduced())),
        None => (parsed, id),
    };
    VerifyingKey::recover_from_prehash(digest, &parsed, id).map_err(|_| Malformed::Signature)
}

pub(super) fn verify(signature: &[u8; 65], digest: &[u8; 32], key: &[u8; 33], scalars: Scalars) -> bool {
    recover(signature, digest, scalars).is_ok_and(|signer| signer.to_encoded_point(true).as_bytes() == key)
}
