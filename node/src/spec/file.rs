//! The JSON form of a chain spec.

use super::{ChainSpec, ChainType, GenesisSource, SpecError};
use baton_erasure::Code;
use baton_primitives::text;
use serde::{Deserialize, Serialize};
use std::path::Path;

const FORMAT_VERSION: u32 = 1;

/// Read first, so that a newer file is refused for its version and not for some key that it has.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Version {
    format_version: Option<u32>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct File {
    format_version: u32,
    name: String,
    id: String,
    #[serde(default)]
    chain_type: ChainType,
    #[serde(default)]
    boot_nodes: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    erasure_code: Option<Code>,
    genesis: FileGenesis,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum FileGenesis {
    BuiltIn(Box<baton_runtime::Genesis>),
}

impl ChainSpec {
    /// Reads a spec file; the error names it.
    pub fn read(path: &Path) -> Result<Self, SpecError> {
        let in_file =
            |error: &dyn std::fmt::Display| SpecError(format!("chain spec {}: {error}", path.display()));
        Self::parse(&std::fs::read(path).map_err(|error| in_file(&error))?).map_err(|error| in_file(&error))
    }

    /// Reads JSON in any Unicode encoding.
    pub fn parse(file: &[u8]) -> Result<Self, SpecError> {
        let text = text::decode_file(file).map_err(SpecError::new)?;
        let Version { format_version } = serde_json::from_str(&text).map_err(SpecError::new)?;
        if let Some(newer) = format_version.filter(|version| *version > FORMAT_VERSION) {
            return Err(SpecError(format!(
                "it has format version {newer}, which is newer than this release reads"
            )));
        }
        let file: File = serde_json::from_str(&text).map_err(SpecError::new)?;
        let bootnodes = file.boot_nodes.iter().map(|bootnode| bootnode.parse()).collect::<Result<_, _>>();
        let FileGenesis::BuiltIn(genesis) = file.genesis;
        genesis.validate().map_err(|error| SpecError(format!("genesis.builtIn.{error}")))?;
        Ok(Self {
            name: file.name.trim().into(),
            id: checked_id(&file.id)?,
            chain_type: file.chain_type,
            bootnodes: bootnodes.map_err(|error| SpecError(format!("bootNodes: {error}")))?,
            erasure_code: file.erasure_code,
            genesis: GenesisSource::BuiltIn(genesis),
        })
    }

    pub fn to_json(&self) -> String {
        let GenesisSource::BuiltIn(genesis) = self.genesis.clone();
        let file = File {
            format_version: FORMAT_VERSION,
            name: self.name.clone(),
            id: self.id.clone(),
            chain_type: self.chain_type,
            boot_nodes: self.bootnodes.iter().map(ToString::to_string).collect(),
            erasure_code: self.erasure_code,
            genesis: FileGenesis::BuiltIn(genesis),
        };
        serde_json::to_string_pretty(&file).expect("a spec has only types that JSON has") + "\n"
    }
}

/// The id becomes a folder name, so it must not lead anywhere else.
pub(crate) fn checked_id(id: &str) -> Result<String, SpecError> {
    let id = id.trim();
    let allowed = |character: char| character.is_ascii_alphanumeric() || "-_.".contains(character);
    if id.is_empty() || id.len() > 64 || id.starts_with('.') || !id.chars().all(allowed) {
        return Err(SpecError(format!(
            "id {id:?} is not allowed; use up to 64 letters, digits, '-', '_' and inner '.'"
        )));
    }
    Ok(id.into())
}
