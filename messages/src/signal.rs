//! What the overseer broadcasts to every subsystem.

use baton_primitives::{
    BlockId, CoreIndex, GroupIndex, Hash, Header, ParaId, Slot, ValidatorIndex,
    babe::Randomness,
    crypto::sr25519::Public,
    grandpa::{SetId, VoterSet},
    parachain::{
        CandidateReceipt, ExtraChecking, OccupiedCore, OnChainVotes, PlacedCandidate, Session, SigningContext,
    },
};
use parity_scale_codec::{Decode, Encode};
use std::sync::Arc;

/// A message never reaches its receiver before a signal that its sender had seen.
///
/// A subsystem that starts or restarts first gets `BlockFinalized` for the last finalized block, then
/// `ActiveLeaves` for that block and for every known block above it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Signal {
    ActiveLeaves(Arc<ActiveLeaves>),
    BlockFinalized(Arc<Finalized>),
    /// The last thing that a subsystem handles.
    Shutdown,
}

impl actix::Message for Signal {
    type Result = ();
}

/// A block was imported.
///
/// Every block is signalled once, unless it is finalized or discarded first. Parents come before their children,
/// except that a block whose runtime calls are slow comes late and holds up no other.
#[derive(Clone, Debug)]
pub struct ActiveLeaves {
    pub block: Arc<RelayBlock>,
    /// Whether the block is now a leaf that authors may build on, so that it is worth working on.
    pub activated: bool,
    /// Leaves that now have a child or are abandoned. Finality ends leaves too: see [`Finalized::discarded`].
    pub deactivated: Vec<Hash>,
    pub voters: Arc<Voters>,
}

#[derive(Clone, Debug)]
pub struct Finalized {
    pub block: BlockId,
    /// The blocks that became final, oldest first, ending with `block`. Empty at start and after a warp.
    pub newly_final: Vec<BlockId>,
    /// The blocks of other forks, which can never be final.
    pub discarded: Vec<Hash>,
    pub voters: Arc<Voters>,
}

/// The GRANDPA set that is in office.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Voters {
    pub id: SetId,
    pub set: VoterSet,
    /// The block that its first round builds on.
    pub base: BlockId,
}

/// An imported block, with what the runtime says about it.
#[derive(Clone, Debug)]
pub struct RelayBlock {
    pub id: BlockId,
    pub header: Header,
    /// Zero for genesis.
    pub slot: Slot,
    /// The seed of approval assignments; absent if the block has no VRF.
    pub story: Option<Randomness>,
    pub context: BlockContext,
}

/// The runtime's answers that most subsystems need, fetched once for each block.
#[derive(Clone, Debug, Default)]
pub struct BlockContext {
    /// The session of the block's children. Statements and bitfields on this block are signed in it. Where the
    /// runtime has no parachains yet, it has no validators.
    pub session: Arc<Session>,
    /// The session of `included` and `backed`: that of the parent's children.
    pub own_session: Arc<Session>,
    /// By core index.
    pub cores: Vec<Core>,
    /// Candidates that became available in this block, in the order of their cores. They need approval.
    pub included: Vec<PlacedCandidate>,
    pub backed: Vec<PlacedCandidate>,
    pub timed_out: Vec<CandidateReceipt>,
    pub votes: OnChainVotes,
    pub extra_checking: ExtraChecking,
    /// Indices in `session`.
    pub disabled: Vec<ValidatorIndex>,
    /// The discovery keys of the current and next authorities.
    pub authorities: Arc<Vec<Public>>,
}

/// An availability core after some block.
#[derive(Clone, Debug)]
pub struct Core {
    pub index: CoreIndex,
    /// The candidate that waits here to become available.
    pub occupied: Option<OccupiedCore>,
    /// The para that a child block can back here, once `occupied` is available.
    pub next_para: Option<ParaId>,
    /// The group that backs that para on this block.
    pub group: GroupIndex,
}

impl RelayBlock {
    /// What statements and bitfields on this block are signed under.
    pub fn signing_context(&self) -> SigningContext {
        SigningContext { session: self.context.session.index, relay_parent: self.id.hash }
    }
}
