//! Substrate's raw chain specs, as they are published.

use super::{ChainSpec, ChainType, GenesisSource, SpecError, checked_id};
use baton_chain::GenesisState;
use baton_primitives::{
    Bytes,
    text::{from_hex, to_hex},
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::{collections::BTreeMap, sync::Arc};

/// These change which blocks are valid, so a chain that uses them cannot run without them.
const UNSUPPORTED: [&str; 3] = ["codeSubstitutes", "forkBlocks", "badBlocks"];

type HexEntries = BTreeMap<String, String>;

/// serde also reads it from a list of its two fields, which is the old form.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct RawGenesis {
    top: HexEntries,
    #[serde(default)]
    children_default: BTreeMap<String, HexEntries>,
}

impl RawGenesis {
    pub(super) fn of(state: &GenesisState) -> Self {
        let in_hex = |entries: &BTreeMap<Vec<u8>, Bytes>| {
            entries.iter().map(|(key, value)| (to_hex(key), to_hex(value))).collect()
        };
        let children = state.children.iter().map(|(name, entries)| (to_hex(name), in_hex(entries)));
        Self { top: in_hex(&state.main), children_default: children.collect() }
    }

    pub(super) fn into_source(self) -> Result<GenesisSource, SpecError> {
        let bytes = |key: &str, text: &str| {
            from_hex(text).map_err(|error| SpecError(format!("genesis.raw, at the key {key:.80}: {error}")))
        };
        let entries = |entries: &HexEntries| -> Result<_, SpecError> {
            entries
                .iter()
                .map(|(key, value)| Ok((bytes(key, key)?, Bytes::from(bytes(key, value)?))))
                .collect()
        };
        let children = self.children_default.iter().map(|(name, it)| Ok((bytes(name, name)?, entries(it)?)));
        let children = children.collect::<Result<_, SpecError>>()?;
        Ok(GenesisSource::Raw(Arc::new(GenesisState { main: entries(&self.top)?, children })))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct File {
    name: String,
    id: String,
    #[serde(default)]
    chain_type: Value,
    #[serde(default)]
    boot_nodes: Vec<String>,
    properties: Option<Map<String, Value>>,
    genesis: Genesis,
    /// Telemetry, among others.
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Deserialize)]
struct Genesis {
    raw: Option<RawGenesis>,
}

pub(super) fn parse(text: &str) -> Result<ChainSpec, SpecError> {
    let file: File = serde_json::from_str(text).map_err(SpecError::new)?;
    let raw = file.genesis.raw.ok_or_else(|| {
        SpecError::new(
            "it has neither Baton's formatVersion nor genesis.raw; convert a Substrate spec to its raw form",
        )
    })?;
    // A multiaddress names a libp2p node, which Baton cannot talk to.
    let bootnodes = file.boot_nodes.iter().filter(|address| !address.trim_start().starts_with('/'));
    let bootnodes = bootnodes.map(|address| address.parse()).collect::<Result<_, _>>();
    let is_used = |key: &&str| match file.rest.get(*key) {
        Some(Value::Array(items)) => !items.is_empty(),
        Some(Value::Object(items)) => !items.is_empty(),
        _ => false,
    };
    Ok(ChainSpec {
        consensus: Default::default(),
        name: file.name.trim().into(),
        id: checked_id(&file.id)?,
        chain_type: ChainType::deserialize(&file.chain_type).unwrap_or_default(),
        bootnodes: bootnodes.map_err(|error| SpecError(format!("bootNodes: {error}")))?,
        erasure_code: None,
        properties: file.properties.unwrap_or_default(),
        clock: None,
        unsupported: UNSUPPORTED.into_iter().filter(is_used).collect(),
        genesis: raw.into_source()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn spec(raw: Value) -> Result<ChainSpec, SpecError> {
        let file = json!({
            "name": "Example", "id": "example", "chainType": { "Custom": "x" }, "properties": null,
            "bootNodes": ["/dns/example.org/tcp/30333/p2p/x", "127.0.0.1:30333"],
            "telemetryEndpoints": [["wss://example.org", 0]], "badBlocks": null, "genesis": { "raw": raw },
        });
        ChainSpec::parse(file.to_string().as_bytes())
    }

    #[test]
    fn both_raw_forms_load_without_their_libp2p_bootnodes() {
        let (top, children) = (json!({ "0x01": "0x02" }), json!({ "0x03": { "0x04": "0x05" } }));
        let new = spec(json!({ "top": top, "childrenDefault": children })).unwrap();
        assert_eq!(spec(json!([top, children])).unwrap(), new);
        assert_eq!(new.bootnodes, ["127.0.0.1:30333".parse().unwrap()]);
        assert_eq!(ChainSpec::parse(new.to_json().as_bytes()).unwrap(), new);
        assert_eq!(new.load().err().unwrap().to_string(), "the state has no :code");
    }

    #[test]
    fn bad_hex_is_refused_with_its_key() {
        let refusal = spec(json!({ "top": { "0x01": "0xzz" } })).unwrap_err().to_string();
        assert!(refusal.contains("at the key 0x01"), "{refusal}");
    }
}
