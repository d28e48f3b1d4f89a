//! The runtime interface, answered from the state.

mod by_name;
mod parachain_host;

use crate::{
    LAYOUT, Rules, SessionKeys, authorship, block, finality, sessions,
    transaction::{self, Body},
};
use baton_primitives::{
    Block, Extrinsic, Hash, babe, codec,
    crypto::{KeyType, sr25519},
    grandpa,
    runtime::{
        self, AuthorityDiscoveryApi, BabeApi, BlockBuilder, BlockRequest, Core, GrandpaApi, Offence,
        OffenceApi, Result, Runtime, RuntimeVersion, TaggedTransactionQueue, TransactionSource,
        ValidTransaction,
    },
    state::State,
};
use std::collections::BTreeSet;

/// The APIs that [`Core::call`] answers, with the versions whose formats it follows.
const APIS: [(&str, u32); 6] = [
    ("Core", 4),
    ("AccountNonceApi", 1),
    ("BabeApi", 2),
    ("GrandpaApi", 3),
    ("ParachainHost", 11),
    ("AuthorityDiscoveryApi", 1),
];

/// The built-in relay runtime.
#[derive(Clone, Copy, Debug, Default)]
pub struct BuiltIn;

impl Runtime for BuiltIn {}

fn api_id(name: &str) -> [u8; 8] {
    let mut id = [0; 8];
    id.copy_from_slice(blake2b_simd::Params::new().hash_length(8).hash(name.as_bytes()).as_bytes());
    id
}

impl Core for BuiltIn {
    fn version(&self, state: &mut dyn State) -> Result<RuntimeVersion> {
        Ok(RuntimeVersion {
            spec_name: "baton".into(),
            impl_name: "baton-built-in".into(),
            authoring_version: 1,
            spec_version: Rules::named_by(state)?.0,
            impl_version: 0,
            apis: APIS.iter().map(|(name, version)| (api_id(name), *version)).collect(),
            transaction_version: 1,
            layout: LAYOUT,
        })
    }

    fn execute_block(&self, state: &mut dyn State, block: &Block) -> Result<()> {
        block::execute(state, block)
    }

    fn call(&self, state: &mut dyn State, method: &str, arguments: &[u8]) -> Result<Vec<u8>> {
        by_name::call(state, method, arguments)
    }
}

impl BlockBuilder for BuiltIn {
    fn build_block(&self, state: &mut dyn State, request: BlockRequest) -> Result<Block> {
        block::build(state, request)
    }
}

impl BabeApi for BuiltIn {
    fn babe_configuration(&self, state: &mut dyn State) -> Result<babe::Configuration> {
        authorship::configuration(state)
    }
}

impl GrandpaApi for BuiltIn {
    fn grandpa_authorities(&self, state: &mut dyn State) -> Result<grandpa::AuthorityList> {
        finality::VOTERS.load(state)
    }
}

impl OffenceApi for BuiltIn {
    fn prove_key_ownership(&self, _: &mut dyn State, _: &Offence) -> Result<Option<Vec<u8>>> {
        // The state keeps the keys of every session that can be punished, so there is nothing to prove.
        Ok(Some(Vec::new()))
    }

    fn report_offence(&self, _: &mut dyn State, offence: &Offence, _: &[u8]) -> Result<Option<Extrinsic>> {
        Ok(Some(Body::Report(offence.clone()).to_extrinsic()))
    }
}

impl AuthorityDiscoveryApi for BuiltIn {
    fn discovery_keys(&self, state: &mut dyn State) -> Result<Vec<sr25519::Public>> {
        let seats = sessions::sitting(state)?.into_iter().chain(sessions::QUEUED.load(state)?);
        let mut seen = BTreeSet::new();
        Ok(seats.map(|seat| seat.keys.discovery).filter(|key| seen.insert(*key)).collect())
    }
}

impl runtime::SessionKeys for BuiltIn {
    fn decode_session_keys(
        &self,
        _: &mut dyn State,
        encoded: &[u8],
    ) -> Result<Option<Vec<(KeyType, Vec<u8>)>>> {
        let keys = codec::decode::<SessionKeys>(encoded).ok();
        Ok(keys.map(|keys| keys.by_role().map(|(role, key)| (role, key.to_vec())).into()))
    }
}

impl TaggedTransactionQueue for BuiltIn {
    fn validate_transaction(
        &self,
        state: &mut dyn State,
        at: Hash,
        _: TransactionSource,
        transaction: &Extrinsic,
    ) -> Result<ValidTransaction> {
        transaction::validate(state, at, transaction)
    }
}
