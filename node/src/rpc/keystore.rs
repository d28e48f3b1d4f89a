//! The `author_*` methods that handle keys. Only the operator may call them.

use super::{
    Context, Hex, RpcResult, bad_params, failed,
    methods::{EXECUTE, Registered, Registry},
};
use crate::keys;
use baton_primitives::{
    codec,
    crypto::{KeyType, Keystore, SecretUri},
    text::to_hex,
};
use baton_runtime::{AccountId, SessionKeys};
use jsonrpsee::types::Params;
use parity_scale_codec::Encode;
use rand::{RngCore, rngs::OsRng};
use serde_json::{Value, json};
use zeroize::Zeroizing;

type Method = fn(&Context, Params<'_>) -> RpcResult<Value>;

pub(super) fn register(methods: &mut Registry) -> Registered {
    let all: [(&[&str], Method); 5] = [
        (&["author_rotateKeys"], rotate),
        (&["author_proveSessionKeys"], prove),
        (&["author_insertKey"], insert),
        (&["author_hasKey"], has_key),
        (&["author_hasSessionKeys"], has_session_keys),
    ];
    all.into_iter().try_for_each(|(names, method)| {
        methods.method(names, move |caller, params| async move {
            caller.require_operator()?;
            caller.run(EXECUTE, move |context| method(context, params)).await
        })
    })
}

fn role(name: &str) -> Option<KeyType> {
    KeyType::SESSION.into_iter().find(|role| role.0 == name.as_bytes())
}

impl Context {
    /// The file comes first, so that no key is in use that a restart would lose.
    fn keep_key(&self, role: KeyType, uri: &str) -> RpcResult<()> {
        keys::insert(&self.node.key_dir, role, uri, self.node.chain_type.into()).map_err(failed)?;
        if self.node.validator {
            self.wiring.edges().keystore.insert(role, &uri.parse().map_err(failed)?).map_err(failed)?;
        }
        Ok(())
    }

    fn holds_key(&self, role: KeyType, public: &[u8]) -> bool {
        self.wiring.edges().keystore.public_keys(role).iter().any(|held| held == public)
            || keys::is_stored(&self.node.key_dir, role, public)
    }
}

fn rotate(context: &Context, _: Params<'_>) -> RpcResult<Value> {
    let mut seed = Zeroizing::new([0; 32]);
    OsRng.fill_bytes(&mut *seed);
    let text = Zeroizing::new(to_hex(seed.as_slice()));
    let uri: SecretUri = text.parse().map_err(failed)?;
    let public = match &context.chain.wasm {
        Some(wasm) => {
            wasm.generate_session_keys(&mut context.chain.state_or_best(None)?, uri, &[])
                .map_err(failed)?
                .keys
        }
        None => SessionKeys::from_uri(&uri).map_err(failed)?.encode(),
    };
    KeyType::SESSION.into_iter().try_for_each(|role| context.keep_key(role, &text))?;
    Ok(json!(Hex(public)))
}

/// The proof with which an account registers this node's keys in the built-in runtime.
fn prove(context: &Context, params: Params<'_>) -> RpcResult<Value> {
    let (Hex(encoded), owner): (_, AccountId) = params.parse()?;
    let keys: SessionKeys = codec::decode(&encoded).map_err(bad_params)?;
    let mut proof = keys.prove(&context.wiring.edges().keystore, &owner);
    // A node that does not validate keeps its keys on disk alone.
    if proof.is_none() && keys.by_role().iter().all(|(role, key)| context.holds_key(*role, key)) {
        let stored = Keystore::default();
        keys::load(&context.node.key_dir, &stored, context.node.chain_type.into()).map_err(failed)?;
        proof = keys.prove(&stored, &owner);
    }
    let proof = proof.ok_or_else(|| bad_params("this node does not hold all of these session keys"))?;
    Ok(json!(Hex(proof.encode())))
}

fn insert(context: &Context, params: Params<'_>) -> RpcResult<Value> {
    // serde's own message could quote the secret.
    let (name, uri, Hex(public)): (String, String, _) =
        params.parse().map_err(|_| bad_params("give a key type, a secret URI and the public key in hex"))?;
    let uri = Zeroizing::new(uri);
    let role = role(&name).ok_or_else(|| bad_params(format!("the key types are {:?}", KeyType::SESSION)))?;
    let derived = uri.parse().and_then(|uri| Keystore::default().insert(role, &uri)).map_err(bad_params)?;
    if derived != *public {
        return Err(bad_params(format!("the secret gives another {role} key, {}", to_hex(derived))));
    }
    context.keep_key(role, &uri).map(|()| Value::Null)
}

fn has_key(context: &Context, params: Params<'_>) -> RpcResult<Value> {
    let (Hex(public), name): (_, String) = params.parse()?;
    Ok(json!(role(&name).is_some_and(|role| context.holds_key(role, &public))))
}

/// Keys of roles that Baton does not play, such as BEEFY, do not count.
fn has_session_keys(context: &Context, params: Params<'_>) -> RpcResult<Value> {
    let (Hex(encoded), state) = (params.one()?, &mut context.chain.state_or_best(None)?);
    let keys = context.chain.runtime.decode_session_keys(state, &encoded).map_err(failed)?;
    let keys = keys.ok_or_else(|| bad_params("these are not session keys of this runtime"))?;
    let mut needed = keys.iter().filter(|(role, _)| KeyType::SESSION.contains(role));
    Ok(json!(needed.all(|(role, public)| context.holds_key(*role, public))))
}
