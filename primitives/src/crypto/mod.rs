//! Keys and signatures, compatible with Substrate's.

pub mod ed25519;
mod keystore;
pub mod sr25519;
pub mod ss58;
mod uri;

pub use keystore::{KeyType, Keystore};
pub use uri::{DEVELOPMENT_PHRASE, SecretUri, UriError, development_uri};

/// Which of `items` verify, given a check that only says whether all of a slice do.
///
/// A failed batch names no culprit, so it is halved until the bad items stand alone.
fn bisect<T>(items: &[T], all_verify: &impl Fn(&[T]) -> bool, verdicts: &mut Vec<bool>) {
    if items.is_empty() || all_verify(items) {
        verdicts.extend(items.iter().map(|_| true));
    } else if items.len() == 1 {
        verdicts.push(false);
    } else {
        let (left, right) = items.split_at(items.len() / 2);
        bisect(left, all_verify, verdicts);
        bisect(right, all_verify, verdicts);
    }
}

/// A signature to check, with its key and message.
#[derive(Clone, Debug)]
pub struct Claim<Public, Signature> {
    pub public: Public,
    pub message: Vec<u8>,
    pub signature: Signature,
}
