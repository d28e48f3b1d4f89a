//! A development genesis, built by the runtime's own genesis builder.
//!
//! The builder takes the runtime's whole configuration as JSON and refuses fields that it does not know. So this
//! starts from the runtime's default and overwrites only the fields that the default has.

use super::{WasmRuntime, empty_state, instance::Program, keys, rejected, version::PARACHAIN_HOST};
use baton_primitives::{
    Bytes, ParaId, byzantine_threshold,
    crypto::{SecretUri, development_uri, sr25519, ss58},
    parachain::{HeadData, MAX_CODE_BYTES, ValidationCode},
    runtime::Result,
    state::{CHILD_ROOT_PREFIX, CODE_KEY, State, Trie},
    text::to_hex,
};
use serde_json::{Map, Value, json, value::RawValue};
use std::collections::{BTreeMap, BTreeSet};

const MAX_VALIDATORS: usize = 1000;
/// `//Alice` to `//Ferdie` have funds even where they do not validate.
const WELL_KNOWN_ACCOUNTS: usize = 6;
const FUNDS: u64 = 1_000_000_000_000_000_000;
const STAKE: u64 = FUNDS / 100;
const MAX_NEEDED_APPROVALS: usize = 30;
/// The JSON field of each session key.
const KEY_FIELDS: [(&[u8; 4], &str); 7] = [
    (b"gran", "grandpa"),
    (b"babe", "babe"),
    (b"imon", "im_online"),
    (b"para", "para_validator"),
    (b"asgn", "para_assignment"),
    (b"audi", "authority_discovery"),
    (b"beef", "beefy"),
];
/// Without these sections there would be no validators, or no paras.
const REQUIRED_SECTIONS: [&str; 5] = ["babe", "balances", "session", "configuration", "paras"];

type Entries = BTreeMap<Vec<u8>, Bytes>;
type Para = (ParaId, ValidationCode, HeadData);

/// A genesis state, `:code` included.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GenesisEntries {
    pub main: Entries,
    /// By the child trie's name.
    pub children: BTreeMap<Vec<u8>, Entries>,
}

/// The genesis of a chain that runs `code`, in which validator `i` has `development_uri(i)` for its account and all
/// its session keys, and each of `paras` is a parachain with a core. `//Alice` is the sudo key, if there is one.
pub fn development_genesis(
    runtime: &WasmRuntime,
    code: &Bytes,
    validators: usize,
    paras: &[Para],
) -> Result<GenesisEntries> {
    if !(1..=MAX_VALIDATORS).contains(&validators) {
        return Err(rejected(format_args!(
            "a chain takes 1 to {MAX_VALIDATORS} validators, not {validators}"
        )));
    }
    let mut seen = BTreeSet::new();
    if let Some((id, ..)) = paras.iter().find(|(id, ..)| !seen.insert(*id)) {
        return Err(rejected(format_args!("para {id} is listed twice")));
    }
    let state = &mut empty_state();
    state.set(Trie::Main, CODE_KEY, Some(code.clone()));
    runtime.check(state)?;
    let program = runtime.program(state)?;
    let (default, build) = default_config(&program, state)?;
    let config = patched(&default, patch(&program, state, validators, paras)?)?;

    let mut instance = program.instance()?;
    let built: std::result::Result<(), String> = instance.call_typed(state, build, config)?;
    built
        .map_err(|reason| rejected(format_args!("the runtime refuses the development genesis: {reason}")))?;
    // Some builders overwrite the code with their own, empty, field for it.
    state.set(Trie::Main, CODE_KEY, Some(code.clone()));
    let mut genesis = GenesisEntries { main: entries(state, Trie::Main)?, children: BTreeMap::new() };
    genesis.main.retain(|key, _| !key.starts_with(CHILD_ROOT_PREFIX));
    for name in &instance.host().written_children {
        genesis.children.insert(name.clone(), entries(state, Trie::Child(name))?);
    }
    Ok(genesis)
}

/// The default configuration, and the entry point that builds from it. Both generations declare version 1.
fn default_config(program: &Program, state: &mut dyn State) -> Result<(Vec<u8>, &'static str)> {
    let (preset, create) = ("GenesisBuilder_get_preset", "GenesisBuilder_create_default_config");
    if program.exports(preset) {
        let default: Option<_> = program.query(state, preset, None::<()>)?;
        Ok((
            default.ok_or_else(|| rejected("the runtime has no default genesis"))?,
            "GenesisBuilder_build_state",
        ))
    } else if program.exports(create) {
        Ok((program.query(state, create, ())?, "GenesisBuilder_build_config"))
    } else {
        Err(rejected("the runtime has no GenesisBuilder API, so it cannot make a new genesis"))
    }
}

fn uri(index: usize) -> Result<SecretUri> {
    development_uri(index).parse().map_err(rejected)
}

fn address(key: &[u8]) -> String {
    ss58::encode(key, ss58::GENERIC_PREFIX)
}

fn session_keys(program: &Program, state: &mut dyn State, validator: usize) -> Result<Map<String, Value>> {
    let (generated, _) = keys::generate(program, state, uri(validator)?, &[])?;
    let keys = keys::decode(program, state, &generated.keys)?;
    let keys = keys.ok_or_else(|| rejected("the runtime cannot read its own session keys"))?;
    let fields = keys.into_iter().map(|(role, key)| match KEY_FIELDS.iter().find(|(id, _)| **id == role.0) {
        Some((_, field)) => Ok(((*field).to_owned(), address(&key).into())),
        None => Err(rejected(format_args!("the runtime wants a session key of the unknown kind {role}"))),
    });
    fields.collect()
}

/// All that any runtime might need, by section.
fn patch(program: &Program, state: &mut dyn State, validators: usize, paras: &[Para]) -> Result<Value> {
    let account = |index| Ok(address(&sr25519::Pair::from_uri(&uri(index)?).public().0));
    let accounts = (0..validators.max(WELL_KNOWN_ACCOUNTS)).map(account).collect::<Result<Vec<_>>>()?;
    let stashes = &accounts[..validators];
    let mut keys = Vec::new();
    for (index, stash) in stashes.iter().enumerate() {
        keys.push(json!([stash, stash, session_keys(program, state, index)?]));
    }
    let registrations = paras.iter().map(|(id, code, head)| {
        json!([id, {"genesis_head": to_hex(&head.0), "validation_code": to_hex(&code.0), "parachain": true}])
    });
    Ok(json!({
        "babe": {"epochConfig": {"c": [1, 4], "allowed_slots": "PrimaryAndSecondaryVRFSlots"}},
        "balances": {"balances": accounts.iter().map(|account| json!([account, FUNDS])).collect::<Value>()},
        "session": {"keys": keys},
        "staking": {
            "validatorCount": validators,
            "minimumValidatorCount": 1,
            "stakers": stashes.iter().map(|stash| json!([stash, stash, STAKE, "Validator"])).collect::<Value>(),
        },
        "sudo": {"key": accounts[0]},
        "configuration": {"config": host_configuration(program.api_version(PARACHAIN_HOST), validators, paras.len())},
        "paras": {"paras": registrations.collect::<Value>()},
    }))
}

/// The core count is left alone: a runtime adds a core for each parachain of its genesis.
fn host_configuration(api_version: u32, validators: usize, paras: usize) -> Value {
    let validators_per_core = if validators < 15 { 2 } else { 5 };
    let cores = paras.max(validators / validators_per_core).max(1);
    // Backers do not check their own candidate, and all who are down may be among the others.
    let checkers = (validators - validators.div_ceil(cores)).saturating_sub(byzantine_threshold(validators));
    // Bit 1 puts the core into a backed candidate's voter bits, and bit 3 allows version 2 descriptors.
    let features = match api_version {
        ..11 => 0b0000,
        11 => 0b0010,
        _ => 0b1010,
    };
    let scheduling = json!({
        "group_rotation_frequency": 20,
        "paras_availability_period": 4,
        "max_validators_per_core": validators_per_core,
        // One claim beyond the current, under both its names, lets a para follow its pending candidate at once.
        "lookahead": 2,
        "scheduling_lookahead": 2,
    });
    let mut config = json!({
        "max_code_size": MAX_CODE_BYTES,
        "max_pov_size": 5 * 1024 * 1024,
        "max_head_data_size": 32 * 1024,
        "max_upward_queue_count": 8,
        "max_upward_queue_size": 1024 * 1024,
        "max_upward_message_size": 50 * 1024,
        "max_upward_message_num_per_candidate": 5,
        "max_downward_message_size": 1024 * 1024,
        "code_retention_period": 1200,
        "minimum_validation_upgrade_delay": 5,
        "validation_upgrade_delay": 5,
        "n_delay_tranches": 25,
        "needed_approvals": checkers.min(MAX_NEEDED_APPROVALS),
        "relay_vrf_modulo_samples": 2,
        "no_show_slots": 2,
        "node_features": {"bits": 4, "data": [features]},
        "scheduler_params": scheduling,
    });
    // Older runtimes have these beside the other fields.
    if let (Value::Object(config), Value::Object(scheduling)) = (&mut config, scheduling) {
        config.extend(scheduling);
    }
    config
}

/// Sections that are not patched stay text, since they may hold numbers beyond 64 bits.
fn patched(default: &[u8], mut patch: Value) -> Result<Vec<u8>> {
    let malformed = |error| rejected(format_args!("the runtime's default genesis is malformed: {error}"));
    let mut sections: BTreeMap<String, Box<RawValue>> = serde_json::from_slice(default).map_err(malformed)?;
    if let Some(name) = REQUIRED_SECTIONS.iter().find(|name| !sections.contains_key(**name)) {
        return Err(rejected(format_args!("the runtime's genesis has no {name:?} section")));
    }
    for (name, section) in &mut sections {
        let Some(patch) = patch.get_mut(name) else { continue };
        let mut value = serde_json::from_str(section.get()).map_err(malformed)?;
        overwrite(&mut value, patch.take());
        *section = serde_json::value::to_raw_value(&value).map_err(malformed)?;
    }
    serde_json::to_vec(&sections).map_err(malformed)
}

fn overwrite(target: &mut Value, patch: Value) {
    match (target, patch) {
        (Value::Object(target), Value::Object(patch)) => {
            for (field, patch) in patch {
                if let Some(target) = target.get_mut(&field) {
                    overwrite(target, patch);
                }
            }
        }
        (target, patch) => *target = patch,
    }
}

fn entries(state: &dyn State, trie: Trie<'_>) -> Result<Entries> {
    let (mut entries, mut next) = (Entries::new(), Some(Vec::new()));
    while let Some(key) = next {
        next = state.next_key(trie, &key)?;
        entries.extend(state.get(trie, &key)?.map(|value| (key, value)));
    }
    Ok(entries)
}
