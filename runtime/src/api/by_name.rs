//! Entry points by their Polkadot names, with SCALE arguments and answers.

use crate::{BuiltIn, authorship, finality, query, screening::rejected, sessions};
use baton_primitives::{
    codec,
    runtime::{AuthorityDiscoveryApi, BabeApi, Core, GrandpaApi, ParachainHost, Result},
    state::State,
};
use parity_scale_codec::{Decode, Encode};

/// An error repeats no more of an unknown name than this.
const MAX_ECHOED_CHARACTERS: usize = 80;

fn answer<A: Decode, R: Encode>(arguments: &[u8], entry: impl FnOnce(A) -> Result<R>) -> Result<Vec<u8>> {
    let arguments = codec::decode(arguments).map_err(|error| rejected!("bad arguments: {error}"))?;
    Ok(entry(arguments)?.encode())
}

pub(super) fn call(state: &mut dyn State, method: &str, input: &[u8]) -> Result<Vec<u8>> {
    match method {
        "Core_version" => answer(input, |()| {
            let v = BuiltIn.version(state)?;
            let versions = (v.authoring_version, v.spec_version, v.impl_version);
            Ok((v.spec_name, v.impl_name, versions, v.apis, v.transaction_version, v.layout))
        }),
        "AccountNonceApi_account_nonce" => answer(input, |who| Ok(query::account(state, &who)?.nonce)),
        "AuthorityDiscoveryApi_authorities" => answer(input, |()| BuiltIn.discovery_keys(state)),
        "BabeApi_configuration" => answer(input, |()| BuiltIn.babe_configuration(state)),
        "BabeApi_current_epoch" => answer(input, |()| authorship::EPOCH.load(state)),
        "BabeApi_next_epoch" => answer(input, |()| authorship::NEXT_EPOCH.load(state)),
        "GrandpaApi_grandpa_authorities" => answer(input, |()| BuiltIn.grandpa_authorities(state)),
        "GrandpaApi_current_set_id" => answer(input, |()| finality::SET_ID.load(state)),
        "ParachainHost_validators" => answer(input, |()| Ok(sessions::current(state)?.info.validators)),
        "ParachainHost_validator_groups" => answer(input, |()| {
            Ok((sessions::current(state)?.info.validator_groups, BuiltIn.group_rotation(state)?))
        }),
        "ParachainHost_node_features" => answer(input, |()| Ok(sessions::current(state)?.features)),
        "ParachainHost_session_index_for_child" => answer(input, |()| BuiltIn.session_index_for_child(state)),
        "ParachainHost_session_info" => {
            answer(input, |index| Ok(BuiltIn.session(state, index)?.map(|session| session.info)))
        }
        "ParachainHost_availability_cores" => answer(input, |()| BuiltIn.availability_cores(state)),
        "ParachainHost_claim_queue" => answer(input, |()| BuiltIn.claim_queue(state)),
        "ParachainHost_persisted_validation_data" => {
            answer(input, |(para, assumption)| BuiltIn.persisted_validation_data(state, para, assumption))
        }
        "ParachainHost_validation_code_hash" => {
            answer(input, |(para, assumption)| BuiltIn.validation_code_hash(state, para, assumption))
        }
        "ParachainHost_validation_code" => answer(input, |(para, assumption)| {
            let hash = BuiltIn.validation_code_hash(state, para, assumption)?;
            hash.map_or(Ok(None), |hash| BuiltIn.validation_code_by_hash(state, hash))
        }),
        "ParachainHost_validation_code_by_hash" => {
            answer(input, |hash| BuiltIn.validation_code_by_hash(state, hash))
        }
        "ParachainHost_check_validation_outputs" => {
            answer(input, |(para, commitments)| BuiltIn.check_validation_outputs(state, para, &commitments))
        }
        "ParachainHost_candidate_events" => answer(input, |()| BuiltIn.candidate_events(state)),
        "ParachainHost_on_chain_votes" => answer(input, |()| BuiltIn.on_chain_votes(state)),
        "ParachainHost_pvfs_require_precheck" => answer(input, |()| BuiltIn.pvfs_require_precheck(state)),
        "ParachainHost_disputes" => answer(input, |()| BuiltIn.disputes(state)),
        "ParachainHost_disabled_validators" => answer(input, |()| BuiltIn.disabled_validators(state)),
        _ => {
            let name: String = method.chars().take(MAX_ECHOED_CHARACTERS).collect();
            Err(rejected!("the built-in runtime has no method {name:?}"))
        }
    }
}
