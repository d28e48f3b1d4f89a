//! The structures of parachain consensus.

pub mod assignment;
mod candidate;
mod checking;
mod dispute;
mod host;
mod statement;
mod validation;

pub use candidate::*;
pub use checking::*;
pub use dispute::*;
pub use host::*;
pub use statement::*;
pub use validation::*;

use crate::{BlockNumber, DigestItem, EngineId};
use parity_scale_codec::{Decode, Encode};

pub const ENGINE: EngineId = *b"POL1";

/// What the runtime tells nodes.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum ConsensusLog {
    /// Treat the candidates in this chain up to this height as approved.
    #[codec(index = 3)]
    ForceApprove(BlockNumber),
    /// Abandon this chain's block at this height, and its descendants.
    #[codec(index = 4)]
    Revert(BlockNumber),
}

impl ConsensusLog {
    pub fn to_item(&self) -> DigestItem {
        DigestItem::Consensus(ENGINE, self.encode())
    }
}
