//! The `consensus` section of a spec: which optional subsystems and policies a chain has.

use super::{ChainSpec, GenesisSource, LoadedChain, SpecError};
use baton_chain::Rules;
use baton_primitives::{
    BlockNumber, Slot, Timestamp,
    authoring::Authoring,
    pow::{Algorithm, Blake2b, Difficulty},
};
use parity_scale_codec::Encode;
use serde::{Deserialize, Serialize};
use std::{ops::RangeInclusive, sync::Arc};

/// What each miner of a development network tries in one block time.
pub(crate) const DEVELOPMENT_HASHES_PER_BLOCK: u64 = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Consensus {
    pub grandpa: bool,
    /// Without GRANDPA, the depth at which a block counts as final.
    pub settle_depth_blocks: BlockNumber,
    /// Voters leave this many blocks at the tip alone.
    pub finality_delay_blocks: BlockNumber,
    /// For how many rounds a node keeps the votes that it saw.
    pub vote_window_rounds: u32,
    /// The voting weight that confirms one version of a duplicate block; 0 turns that handling off. The default is
    /// 52 on the built-in runtime, and off on a Wasm one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duplicate_threshold_percent: Option<u8>,
    pub pow_algorithm: String,
    pub pow_initial_difficulty: u64,
    /// Unix time. No block may be of an earlier slot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub launch_time_ms: Option<u64>,
}

impl Default for Consensus {
    fn default() -> Self {
        Self {
            grandpa: true,
            settle_depth_blocks: 1024,
            finality_delay_blocks: 0,
            vote_window_rounds: 1024,
            duplicate_threshold_percent: None,
            pow_algorithm: Blake2b.name().into(),
            pow_initial_difficulty: 1 << 20,
            launch_time_ms: None,
        }
    }
}

fn within(field: &str, value: u64, range: RangeInclusive<u64>) -> Result<(), SpecError> {
    let (least, most) = range.clone().into_inner();
    range
        .contains(&value)
        .then_some(())
        .ok_or_else(|| SpecError(format!("consensus.{field}: {value} is not allowed; use {least} to {most}")))
}

impl ChainSpec {
    /// The optional subsystems and policies, to adjust.
    pub fn consensus(&mut self) -> &mut Consensus {
        &mut self.consensus
    }

    /// Sets how a development chain's blocks are authored. Mining starts at the difficulty of all its validators.
    pub(crate) fn set_authoring(&mut self, authoring: Authoring) -> Result<(), SpecError> {
        match &mut self.genesis {
            GenesisSource::BuiltIn(genesis) if authoring == Authoring::Pow => {
                genesis.authoring = authoring;
                self.consensus.pow_initial_difficulty =
                    DEVELOPMENT_HASHES_PER_BLOCK * genesis.validators.len() as u64;
            }
            GenesisSource::BuiltIn(genesis) => genesis.authoring = authoring,
            GenesisSource::Raw(_) if authoring == Authoring::Babe => {}
            GenesisSource::Raw(_) => return Err(SpecError::new("a Wasm relay runtime authors with babe")),
        }
        Ok(())
    }

    pub(super) fn check_consensus(&self) -> Result<(), SpecError> {
        let consensus = &self.consensus;
        within("settleDepthBlocks", consensus.settle_depth_blocks.into(), 1..=100_000)?;
        within("finalityDelayBlocks", consensus.finality_delay_blocks.into(), 0..=256)?;
        within("voteWindowRounds", consensus.vote_window_rounds.into(), 2..=1 << 20)?;
        within("powInitialDifficulty", consensus.pow_initial_difficulty, 1..=u64::MAX)?;
        let threshold = consensus.duplicate_threshold_percent.filter(|percent| *percent > 0);
        threshold.map_or(Ok(()), |percent| within("duplicateThresholdPercent", percent.into(), 51..=100))?;
        let has_paras = !matches!(&self.genesis, GenesisSource::BuiltIn(genesis) if genesis.paras.is_empty());
        if has_paras && !consensus.grandpa {
            return Err(SpecError::new(
                "consensus.grandpa: parachains are safe only because GRANDPA waits for their approval",
            ));
        }
        Ok(())
    }
}

impl Consensus {
    /// The settings that decide which blocks are valid or final, where they apply. They go into the genesis state,
    /// so that nodes which disagree on them have different chains.
    pub(super) fn commitment(&self, authoring: Authoring) -> Vec<u8> {
        let mining =
            (authoring == Authoring::Pow).then_some((&self.pow_algorithm, self.pow_initial_difficulty));
        let mut commitment = (mining, (!self.grandpa).then_some(self.settle_depth_blocks)).encode();
        // Nothing is added for a spec without one, which keeps its genesis.
        commitment.extend(self.launch_time_ms.iter().flat_map(Encode::encode));
        commitment
    }
}

impl LoadedChain {
    /// `None` where duplicate blocks get no special handling.
    pub(crate) fn duplicate_threshold_percent(&self) -> Option<u8> {
        let threshold = self.consensus.duplicate_threshold_percent.or(self.wasm.is_none().then_some(52));
        // Versions are confirmed by GRANDPA votes, and a miner may have as many blocks as it finds.
        threshold.filter(|percent| *percent > 0 && self.consensus.grandpa && self.authoring != Authoring::Pow)
    }

    pub(crate) fn first_slot(&self) -> Slot {
        Slot::at(Timestamp(self.consensus.launch_time_ms.unwrap_or(0)), self.slot_duration())
    }

    /// Two headers of this size fit in a report that the runtime takes.
    pub(crate) fn max_header_bytes(&self) -> usize {
        if self.wasm.is_some() {
            baton_messages::MAX_HEADER_BYTES
        } else {
            baton_runtime::MAX_REPORTED_HEADER_BYTES
        }
    }

    /// `algorithm` is the one proof-of-work function that this program has.
    pub(crate) fn ledger_config(
        &self,
        algorithm: &Arc<dyn Algorithm>,
    ) -> Result<baton_chain::Config, SpecError> {
        let mut config = baton_chain::Config::default();
        config.finality_delay = self.consensus.finality_delay_blocks;
        config.settle_depth = (!self.consensus.grandpa).then_some(self.consensus.settle_depth_blocks);
        config.max_header_bytes = self.max_header_bytes();
        config.first_slot = self.first_slot();
        config.rules = match self.authoring {
            Authoring::Aura => Rules::Aura,
            Authoring::Pow if algorithm.name() != self.consensus.pow_algorithm => {
                let (asked, own) = (&self.consensus.pow_algorithm, algorithm.name());
                return Err(SpecError(format!(
                    "consensus.powAlgorithm: this program has {own:?}, not {asked:?}"
                )));
            }
            Authoring::Pow => Rules::Pow {
                algorithm: algorithm.clone(),
                initial_difficulty: Difficulty(self.consensus.pow_initial_difficulty),
            },
            _ => Rules::Babe,
        };
        Ok(config)
    }
}
