//! ed25519 under the ZIP-215 rules, by which single and batch verification agree.

use super::{SecretUri, UriError};
use crate::hash::fixed_bytes;
use ed25519_zebra::{SigningKey, VerificationKey, VerificationKeyBytes, batch};
use zeroize::Zeroizing;

fixed_bytes!(Public, 32);
fixed_bytes!(Signature, 64);

/// An ed25519 signature to check.
pub type Claim = super::Claim<Public, Signature>;

impl Public {
    pub fn verify(&self, message: &[u8], signature: &Signature) -> bool {
        VerificationKey::try_from(self.0).is_ok_and(|key| key.verify(&signature.0.into(), message).is_ok())
    }
}

/// A secret key. It is wiped when dropped and cannot be printed.
pub struct Pair {
    secret: Zeroizing<SigningKey>,
    public: Public,
}

impl Pair {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let secret = Zeroizing::new(SigningKey::from(*seed));
        Self { public: Public(VerificationKey::from(&*secret).into()), secret }
    }

    pub fn from_uri(uri: &SecretUri) -> Result<Self, UriError> {
        Ok(Self::from_seed(&*uri.hashed_seed("Ed25519HDKD")?))
    }

    pub fn public(&self) -> Public {
        self.public
    }

    pub fn sign(&self, message: &[u8]) -> Signature {
        Signature(self.secret.sign(message).into())
    }
}

/// Whether every claim holds.
pub fn verify_all(claims: &[Claim]) -> bool {
    if let [claim] = claims {
        return claim.public.verify(&claim.message, &claim.signature);
    }
    let mut verifier = batch::Verifier::new();
    for claim in claims {
        let signature = ed25519_zebra::Signature::from(claim.signature.0);
        verifier.queue((VerificationKeyBytes::from(claim.public.0), signature, &claim.message));
    }
    // The coefficients must be unpredictable. They do not affect the verdict, so a replay stays exact.
    verifier.verify(rand::rngs::OsRng).is_ok()
}

/// Whether each claim holds, checked as a batch.
pub fn verify_each(claims: &[Claim]) -> Vec<bool> {
    let mut verdicts = Vec::with_capacity(claims.len());
    super::bisect(claims, &verify_all, &mut verdicts);
    verdicts
}
