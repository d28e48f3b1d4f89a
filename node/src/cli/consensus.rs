//! The flags that choose how a new chain authors and finalizes.

use super::{Failure, Program};
use crate::ChainSpec;
use baton_primitives::authoring::Authoring;

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct ConsensusArgs {
    /// babe, aura or pow; only babe can have parachains [default: babe]
    #[arg(long)]
    pub(crate) authoring: Option<Authoring>,
    /// Finalize nothing by vote: a block counts as final once it is 1,024 deep
    #[arg(long)]
    pub(crate) no_grandpa: bool,
}

impl ConsensusArgs {
    /// How many sample parachains a chain gets unless a number is given.
    pub(crate) fn default_paras(self) -> u16 {
        if self.no_grandpa || self.authoring.is_some_and(|authoring| authoring != Authoring::Babe) {
            0
        } else {
            2
        }
    }

    pub(crate) fn apply(self, spec: &mut ChainSpec, program: &Program) -> Result<(), Failure> {
        spec.set_authoring(self.authoring.unwrap_or_default()).map_err(Failure::unusable)?;
        spec.consensus.grandpa = !self.no_grandpa;
        if let Some(algorithm) = &program.pow_algorithm {
            spec.consensus.pow_algorithm = algorithm.name().into();
        }
        Ok(())
    }
}
