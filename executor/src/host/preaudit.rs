//! sr25519 signatures from before schnorrkel's audit, which version 1 of the host function still accepts.
//!
//! They lack the marker in the last bit, and their transcript has other labels.

use baton_primitives::crypto::sr25519::Transcript;
use curve25519_dalek::{RistrettoPoint, Scalar, ristretto::CompressedRistretto};

pub(super) fn is_preaudit(signature: &[u8; 64]) -> bool {
    signature[63] & 0x80 == 0
}

pub(super) fn verify(signature: &[u8; 64], message: &[u8], key: &[u8; 32]) -> bool {
    let ([commitment, response], _) = signature.as_chunks::<32>() else { return false };
    let response = Option::from(Scalar::from_canonical_bytes(*response));
    let Some((point, response)) = CompressedRistretto(*key).decompress().zip(response) else { return false };
    let mut transcript = Transcript::new(b"substrate");
    transcript.append_message(b"sign-bytes", message);
    transcript.append_message(b"proto-name", b"Schnorr-sig");
    transcript.append_message(b"pk", key);
    transcript.append_message(b"no", commitment);
    let mut challenge = [0; 64];
    transcript.challenge_bytes(b"", &mut challenge);
    let challenge = Scalar::from_bytes_mod_order_wide(&challenge);
    RistrettoPoint::vartime_double_scalar_mul_basepoint(&-challenge, &point, &response).compress().0
        == *commitment
}
