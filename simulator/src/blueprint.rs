//! What the simulator needs to know of a chain and of its nodes.

use baton_erasure::Coder;
use baton_executor::Validator;
use baton_messages::PeerId;
use baton_orchestrator::{Changes, Config, Edges, Overseer};
use baton_primitives::{
    BlockNumber, Extrinsic, Hash, ParaId, Timestamp, crypto::Keystore, runtime::Runtime, state::State,
};
use baton_transport_quic::Link;
use std::{net::SocketAddr, sync::Arc, time::Duration};

/// What a node is there for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It holds the session keys of this development validator, who need not be in the set.
    Validator(usize),
    Collator(ParaId),
    Follower,
    /// A follower that starts by warp sync.
    WarpFollower,
    /// Mines without any key.
    Miner,
    /// Checks included candidates, and reports invalid ones with the bond that the scenario gives it.
    Fisherman,
}

#[derive(Clone)]
pub struct ChainFacts {
    pub genesis: Hash,
    pub slot_duration: Duration,
    /// The wall-clock time at which a run begins.
    pub start: Timestamp,
    pub paras: Vec<ParaId>,
    pub runtime: Arc<dyn Runtime>,
    pub coder: Coder,
    pub validator: Arc<dyn Validator>,
}

/// A simulated computer, ready for a node.
#[non_exhaustive]
pub struct Machine {
    pub role: Role,
    pub edges: Edges,
    pub link: Link,
    pub overseer: Config,
    pub node_key_seed: [u8; 32],
    pub address: SocketAddr,
    pub bootnodes: Vec<(PeerId, SocketAddr)>,
}

/// A call that someone makes during a run. Validators go by their development index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Errand {
    /// One of the funded accounts that are no validators pays another.
    Transfer {
        user: usize,
    },
    Chill(usize),
    ForceChill(usize),
    ForceChange {
        last_finalized: BlockNumber,
    },
}

pub trait Blueprint: Send + Sync {
    fn chain(&self) -> ChainFacts;

    /// The session keys of a development validator.
    fn keystore(&self, validator: usize) -> Keystore;

    /// Starts a node, or says why it cannot start.
    fn launch(&self, machine: Machine, changes: &Changes) -> Result<Overseer, String>;

    /// The development validators that have been slashed on the chain up to this state.
    fn slashed(&self, state: &mut dyn State) -> Vec<usize>;

    /// For how many slots from its first block the chain schedules no paras. A run with paras skips them.
    fn slots_without_paras(&self) -> u64 {
        0
    }

    /// The transaction for an errand, on top of this state; `None` if the chain has no such call.
    fn transaction(&self, _errand: Errand, _state: &mut dyn State) -> Option<Extrinsic> {
        None
    }
}
