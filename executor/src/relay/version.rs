//! What a runtime says about itself.

use baton_primitives::{runtime::RuntimeVersion, trie::Layout};
use parity_scale_codec::Decode;

pub(super) const CORE: &str = "Core";
pub(super) const PARACHAIN_HOST: &str = "ParachainHost";
pub(super) const SESSION_KEYS: &str = "SessionKeys";

/// The APIs that a node calls, with the oldest version of each that has all it needs.
pub(super) const REQUIRED_APIS: [(&str, u32); 8] = [
    (CORE, 2),
    ("BlockBuilder", 4),
    ("BabeApi", 2),
    ("GrandpaApi", 3),
    (PARACHAIN_HOST, 5),
    ("AuthorityDiscoveryApi", 1),
    (SESSION_KEYS, 1),
    ("TaggedTransactionQueue", 3),
];

pub(super) fn api_id(name: &str) -> [u8; 8] {
    let mut id = [0; 8];
    id.copy_from_slice(blake2b_simd::Params::new().hash_length(8).hash(name.as_bytes()).as_bytes());
    id
}

/// Zero if the API is absent.
pub(super) fn api_version(apis: &[([u8; 8], u32)], name: &str) -> u32 {
    let wanted = api_id(name);
    apis.iter().find(|(id, _)| *id == wanted).map_or(0, |(_, version)| *version)
}

/// The version in the module's custom sections.
pub(super) fn embedded(wasm: &[u8]) -> Option<RuntimeVersion> {
    decode(&crate::host::embedded_version(wasm)?).filter(|version| !version.apis.is_empty())
}

/// The structure grew with the `Core` API, whose version it holds.
pub(super) fn decode(mut encoded: &[u8]) -> Option<RuntimeVersion> {
    let input = &mut encoded;
    let (spec_name, impl_name, authoring_version, spec_version, impl_version) = Decode::decode(input).ok()?;
    let apis = Vec::decode(input).ok()?;
    let core = api_version(&apis, CORE);
    let transaction_version = if core >= 3 { u32::decode(input).ok()? } else { 1 };
    // Values above 1 change other things than the layout.
    let layout = if core >= 4 && u8::decode(input).ok()? > 0 { Layout::V1 } else { Layout::V0 };
    Some(RuntimeVersion {
        spec_name,
        impl_name,
        authoring_version,
        spec_version,
        impl_version,
        apis,
        transaction_version,
        layout,
    })
}
