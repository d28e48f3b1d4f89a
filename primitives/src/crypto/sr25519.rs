//! sr25519 signatures and VRFs.
//!
//! A nonce is derived from the secret key and the whole transcript, as in ed25519, with no fresh randomness.
//! So a run replays from its seed, and signing a statement again after a restart gives the same bytes.

use super::SecretUri;
use crate::hash::fixed_bytes;
use parity_scale_codec::{Decode, Encode};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use schnorrkel::{
    ExpansionMode, Keypair, MiniSecretKey, PublicKey,
    context::{SigningTranscript, attach_rng},
    derive::{ChainCode, Derivation},
    signing_context, vrf,
};
use std::collections::BTreeMap;

pub use merlin::Transcript;

const CONTEXT: &[u8] = b"substrate";
/// Two keys for each validator of the largest set, in two sessions. Decompressing one is a sixth of a batched check.
const MAX_REMEMBERED_KEYS: usize = 4096;

fixed_bytes!(Public, 32);
fixed_bytes!(Signature, 64);

/// An sr25519 signature to check.
pub type Claim = super::Claim<Public, Signature>;

/// A VRF output with the 64-byte proof that headers carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct VrfSignature {
    pub pre_output: [u8; 32],
    pub proof: [u8; 64],
}

/// A VRF output with the 96-byte proof that can be checked in batches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct BatchableVrf {
    pub pre_output: [u8; 32],
    pub proof: [u8; 96],
}

/// A VRF's input and output together, from which randomness is drawn.
#[derive(Clone)]
pub struct VrfOutput(vrf::VRFInOut);

impl VrfOutput {
    /// 16 or 32 bytes of randomness under `context`.
    pub fn bytes<B: Default + AsMut<[u8]>>(&self, context: &[u8]) -> B {
        self.0.make_bytes(context)
    }

    pub fn pre_output(&self) -> [u8; 32] {
        *self.0.as_output_bytes()
    }
}

impl Public {
    fn point(&self) -> Option<PublicKey> {
        PublicKey::from_bytes(&self.0).ok()
    }

    /// The same as [`Self::point`], for keys that come again and again, as those of validators do.
    fn remembered_point(&self) -> Option<PublicKey> {
        static POINTS: Mutex<BTreeMap<Public, PublicKey>> = Mutex::new(BTreeMap::new());
        if let Some(point) = POINTS.lock().get(self) {
            return Some(*point);
        }
        let point = self.point()?;
        let mut points = POINTS.lock();
        if points.len() >= MAX_REMEMBERED_KEYS {
            points.clear();
        }
        points.insert(*self, point);
        Some(point)
    }

    pub fn verify(&self, message: &[u8], signature: &Signature) -> bool {
        let signature = schnorrkel::Signature::from_bytes(&signature.0).ok();
        self.point()
            .zip(signature)
            .is_some_and(|(key, sig)| key.verify_simple(CONTEXT, message, &sig).is_ok())
    }

    /// The output, if `signature` proves it for `input`.
    pub fn verify_vrf(&self, input: Transcript, signature: &VrfSignature) -> Option<VrfOutput> {
        let proof = vrf::VRFProof::from_bytes(&signature.proof).ok()?;
        let (output, _) =
            self.point()?.vrf_verify(input, &vrf::VRFPreOut(signature.pre_output), &proof).ok()?;
        Some(VrfOutput(output))
    }

    /// The output that `pre_output` claims for `input`, without checking any proof.
    pub fn claimed_vrf_output(&self, input: Transcript, pre_output: [u8; 32]) -> Option<VrfOutput> {
        vrf::VRFPreOut(pre_output).attach_input_hash(&self.point()?, input).ok().map(VrfOutput)
    }
}

/// A secret key. It is wiped when dropped and cannot be printed.
pub struct Pair(Keypair);

/// Shows the public half alone.
impl std::fmt::Debug for Pair {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Pair").field(&self.public()).finish()
    }
}

fn derived_nonce<T: SigningTranscript>(transcript: T) -> impl SigningTranscript {
    attach_rng(transcript, ChaCha8Rng::from_seed([0; 32]))
}

impl Pair {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let mini = MiniSecretKey::from_bytes(seed).expect("any 32 bytes are a mini secret key");
        Self(mini.expand_to_keypair(ExpansionMode::Ed25519))
    }

    pub fn from_uri(uri: &SecretUri) -> Self {
        let mut secret = Self::from_seed(&uri.seed).0.secret.clone();
        for junction in &uri.path {
            let code = ChainCode(junction.code);
            secret = if junction.hard {
                secret.hard_derive_mini_secret_key(Some(code), b"").0.expand(ExpansionMode::Ed25519)
            } else {
                secret.derived_key_simple(code, []).0
            };
        }
        Self(secret.to_keypair())
    }

    pub fn public(&self) -> Public {
        Public(self.0.public.to_bytes())
    }

    pub fn sign(&self, message: &[u8]) -> Signature {
        Signature(self.0.sign(derived_nonce(signing_context(CONTEXT).bytes(message))).to_bytes())
    }

    /// Evaluates the VRF. Proving costs twice as much, so it is a separate step.
    pub fn vrf(&self, input: Transcript) -> VrfOutput {
        VrfOutput(self.0.vrf_create_hash(input))
    }

    fn proofs(&self, output: &VrfOutput) -> (vrf::VRFProof, vrf::VRFProofBatchable) {
        self.0.dleq_proove(derived_nonce(Transcript::new(b"VRF")), &output.0, vrf::KUSAMA_VRF)
    }

    pub fn prove_vrf(&self, output: &VrfOutput) -> VrfSignature {
        VrfSignature { pre_output: output.pre_output(), proof: self.proofs(output).0.to_bytes() }
    }

    pub fn prove_batchable_vrf(&self, output: &VrfOutput) -> BatchableVrf {
        BatchableVrf { pre_output: output.pre_output(), proof: self.proofs(output).1.to_bytes() }
    }
}

/// Whether every claim holds.
pub fn verify_all(claims: &[Claim]) -> bool {
    if let [claim] = claims {
        return claim.public.verify(&claim.message, &claim.signature);
    }
    let keys: Option<Vec<_>> = claims.iter().map(|claim| claim.public.remembered_point()).collect();
    let signatures: Option<Vec<_>> =
        claims.iter().map(|claim| schnorrkel::Signature::from_bytes(&claim.signature.0).ok()).collect();
    let context = signing_context(CONTEXT);
    let transcripts = claims.iter().map(|claim| context.bytes(&claim.message));
    keys.zip(signatures)
        .is_some_and(|(keys, sigs)| schnorrkel::verify_batch(transcripts, &sigs, &keys, false).is_ok())
}

/// Whether each claim holds, checked as a batch.
pub fn verify_each(claims: &[Claim]) -> Vec<bool> {
    let mut verdicts = Vec::with_capacity(claims.len());
    super::bisect(claims, &verify_all, &mut verdicts);
    verdicts
}

/// The output of each VRF whose proof holds, checked as a batch.
pub fn verify_each_vrf(claims: Vec<(Public, Transcript, BatchableVrf)>) -> Vec<Option<VrfOutput>> {
    let parsed: Vec<_> = claims
        .into_iter()
        .map(|(public, input, signature)| {
            let key = public.remembered_point()?;
            let output = vrf::VRFPreOut(signature.pre_output).attach_input_hash(&key, input).ok()?;
            Some((key, output, vrf::VRFProofBatchable::from_bytes(&signature.proof).ok()?))
        })
        .collect();
    let all_verify = |batch: &[Option<(PublicKey, vrf::VRFInOut, vrf::VRFProofBatchable)>]| {
        let parts: Option<(Vec<_>, Vec<_>, Vec<_>)> = batch.iter().cloned().collect();
        parts.is_some_and(|(keys, outputs, proofs)| {
            vrf::dleq_verify_batch(&outputs, &proofs, &keys, vrf::KUSAMA_VRF).is_ok()
        })
    };
    let mut verdicts = Vec::with_capacity(parsed.len());
    super::bisect(&parsed, &all_verify, &mut verdicts);
    parsed
        .into_iter()
        .zip(verdicts)
        .map(|(claim, holds)| claim.filter(|_| holds).map(|c| VrfOutput(c.1)))
        .collect()
}
