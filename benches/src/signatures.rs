use crate::{seed, table::row};
use baton_primitives::crypto::sr25519::{self, Claim, Pair};
use sp_core::{
    Pair as _,
    sr25519::{Pair as TheirPair, Public, Signature},
};

/// A bitfield of 200 cores with its session and relay parent.
const MESSAGE_BYTES: usize = 63;

pub(crate) fn compare() {
    let claim = |index| {
        let (pair, message) = (Pair::from_seed(&seed(index)), vec![index as u8; MESSAGE_BYTES]);
        Claim { public: pair.public(), signature: pair.sign(&message), message }
    };
    let claims: Vec<_> = (0..1000).map(claim).collect();
    let verify = |it: &Claim| {
        TheirPair::verify(&Signature::from_raw(it.signature.0), &it.message, &Public::from_raw(it.public.0))
    };
    row(
        "Verify 1,000 signed bitfields",
        "`sp-core` 43, one by one",
        || sr25519::verify_each(&claims),
        || {
            assert!(claims.iter().all(verify));
            vec![true; claims.len()]
        },
    );
}
