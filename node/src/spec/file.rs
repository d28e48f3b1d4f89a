//! The JSON form of a chain spec.

use super::{
    ChainSpec, ChainType, Consensus, FastClock, GenesisSource, SpecError,
    substrate::{self, RawGenesis},
};
use baton_erasure::Code;
use baton_primitives::text;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::{io::Read, ops::RangeInclusive, path::Path};

const FORMAT_VERSION: u32 = 1;
/// Published specs have a few megabytes, and a device such as `/dev/zero` has no end.
const MAX_FILE_BYTES: u64 = 1024 * 1024 * 1024;
const CLOCK_SLOT_MS: RangeInclusive<u64> = 100..=60_000;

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
    #[serde(default)]
    consensus: Consensus,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    properties: Map<String, Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    clock: Option<FastClock>,
    genesis: FileGenesis,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum FileGenesis {
    BuiltIn(Box<baton_runtime::Genesis>),
    Raw(RawGenesis),
}

pub(super) fn read_bounded(path: &Path) -> Result<Vec<u8>, SpecError> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match read.map_err(SpecError::new)? as u64 {
        ..=MAX_FILE_BYTES => Ok(bytes),
        _ => Err(SpecError::new("it is larger than 1 GiB")),
    }
}

impl ChainSpec {
    /// Reads a spec file; the error names it.
    pub fn read(path: &Path) -> Result<Self, SpecError> {
        let in_file =
            |error: &dyn std::fmt::Display| SpecError(format!("chain spec {}: {error}", path.display()));
        Self::parse(&read_bounded(path).map_err(|error| in_file(&error))?).map_err(|error| in_file(&error))
    }

    /// Reads Baton's form or Substrate's raw one, in any Unicode encoding.
    pub fn parse(file: &[u8]) -> Result<Self, SpecError> {
        let text = text::decode_file(file).map_err(SpecError::new)?;
        Self::parse_text(&text).map_err(|error| match super::locate::line_of(&text, &error.0) {
            Some(line) => SpecError(format!("line {line}: {error}")),
            None => error,
        })
    }

    fn parse_text(text: &str) -> Result<Self, SpecError> {
        let Version { format_version } = serde_json::from_str(text).map_err(SpecError::new)?;
        if let Some(newer) = format_version.filter(|version| *version > FORMAT_VERSION) {
            return Err(SpecError(format!(
                "it has format version {newer}, which is newer than this release reads"
            )));
        }
        if format_version.is_none() {
            return substrate::parse(text);
        }
        let file: File = serde_json::from_str(text).map_err(SpecError::new)?;
        if let Some(clock) = file.clock {
            if file.chain_type != ChainType::Development {
                return Err(SpecError::new(
                    "clock: only a chain whose chainType is Development may have one",
                ));
            }
            if !CLOCK_SLOT_MS.contains(&clock.slot_ms.get()) {
                let (least, most) = CLOCK_SLOT_MS.into_inner();
                return Err(SpecError(format!("clock.slotMs: use {least} to {most}")));
            }
        }
        let bootnodes = file.boot_nodes.iter().map(|bootnode| bootnode.parse()).collect::<Result<_, _>>();
        let genesis = match file.genesis {
            FileGenesis::BuiltIn(genesis) => {
                genesis.validate().map_err(|error| SpecError(format!("genesis.builtIn.{error}")))?;
                GenesisSource::BuiltIn(genesis)
            }
            FileGenesis::Raw(raw) => raw.into_source()?,
        };
        Ok(Self {
            name: file.name.trim().into(),
            id: checked_id(&file.id)?,
            chain_type: file.chain_type,
            bootnodes: bootnodes.map_err(|error| SpecError(format!("bootNodes: {error}")))?,
            erasure_code: file.erasure_code,
            consensus: file.consensus,
            properties: file.properties,
            clock: file.clock,
            unsupported: Vec::new(),
            genesis,
        })
    }

    pub fn to_json(&self) -> String {
        let genesis = match &self.genesis {
            GenesisSource::BuiltIn(genesis) => FileGenesis::BuiltIn(genesis.clone()),
            GenesisSource::Raw(state) => FileGenesis::Raw(RawGenesis::of(state)),
        };
        let file = File {
            format_version: FORMAT_VERSION,
            name: self.name.clone(),
            id: self.id.clone(),
            chain_type: self.chain_type,
            boot_nodes: self.bootnodes.iter().map(ToString::to_string).collect(),
            erasure_code: self.erasure_code,
            consensus: self.consensus.clone(),
            properties: self.properties.clone(),
            clock: self.clock,
            genesis,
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
