//! Session keys: which ones a runtime wants is its own affair.

use super::{WasmRuntime, host::KeySource, instance::Program, rejected, version::SESSION_KEYS};
use baton_primitives::{
    crypto::{KeyType, SecretUri},
    runtime::{Result, SessionKey, SessionKeys},
    state::State,
};

const GENERATE: &str = "SessionKeys_generate_session_keys";

/// The arguments of the transaction that registers a validator's keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GeneratedKeys {
    /// The public keys in the runtime's order.
    pub keys: Vec<u8>,
    /// The keys' signatures of their owner; empty for runtimes that ask for none.
    pub proof: Vec<u8>,
}

impl WasmRuntime {
    /// Derives all of the runtime's session keys from `uri`, for the account `owner`, and puts the sr25519 and
    /// GRANDPA keys into the keystore. Keeping `uri` over a restart is the caller's duty.
    pub fn generate_session_keys(
        &self,
        state: &mut dyn State,
        uri: SecretUri,
        owner: &[u8],
    ) -> Result<GeneratedKeys> {
        let (generated, KeySource { uri, roles }) = generate(&self.program(state)?, state, uri, owner)?;
        for role in roles {
            self.keystore.insert(role, &uri).map_err(rejected)?;
        }
        Ok(generated)
    }
}

pub(super) fn generate(
    program: &Program,
    state: &mut dyn State,
    uri: SecretUri,
    owner: &[u8],
) -> Result<(GeneratedKeys, KeySource)> {
    let mut instance = program.instance()?;
    instance.host().keys = Some(KeySource { uri, roles: Vec::new() });
    let no_seed = None::<()>;
    let (keys, proof) = match program.api_version(SESSION_KEYS) {
        ..2 => (instance.query(state, GENERATE, no_seed)?, Vec::new()),
        _ => instance.query(state, GENERATE, (owner, no_seed))?,
    };
    let source = instance.host().keys.take().expect("host functions only borrow it");
    Ok((GeneratedKeys { keys, proof }, source))
}

pub(super) fn decode(
    program: &Program,
    state: &mut dyn State,
    encoded: &[u8],
) -> Result<Option<Vec<SessionKey>>> {
    let keys: Option<Vec<(Vec<u8>, [u8; 4])>> =
        program.query(state, "SessionKeys_decode_session_keys", encoded)?;
    Ok(keys.map(|keys| keys.into_iter().map(|(key, role)| (KeyType(role), key)).collect()))
}

impl SessionKeys for WasmRuntime {
    fn decode_session_keys(&self, state: &mut dyn State, encoded: &[u8]) -> Result<Option<Vec<SessionKey>>> {
        decode(&self.program(state)?, state, encoded)
    }
}
