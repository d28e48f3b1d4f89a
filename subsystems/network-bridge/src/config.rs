//! What the bridge is started with.

use baton_messages::PeerId;
use baton_primitives::{Hash, crypto::ed25519};
use std::{fmt, net::SocketAddr, str::FromStr, sync::Arc, time::Duration};

pub(crate) const TICKS_PER_SLOT: u64 = 4;

#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    pub genesis: Hash,
    /// The key that the transport runs under.
    pub node_key: Arc<ed25519::Pair>,
    /// Sets the pace of repair and of reconnection.
    pub slot_duration: Duration,
    /// Where others reach this node; the first four that can be dialled are announced. With none, peers pass on
    /// the address that they see.
    pub public_addresses: Vec<SocketAddr>,
    pub bootnodes: Vec<Bootnode>,
    /// How many peers that are neither authorities nor bootnodes may stay connected.
    pub max_guests: usize,
}

impl Config {
    pub fn new(genesis: Hash, node_key_seed: &[u8; 32], slot_duration: Duration) -> Self {
        Self {
            genesis,
            node_key: Arc::new(ed25519::Pair::from_seed(node_key_seed)),
            slot_duration,
            public_addresses: Vec::new(),
            bootnodes: Vec::new(),
            max_guests: 200,
        }
    }

    pub(crate) fn tick(&self) -> Duration {
        (self.slot_duration / TICKS_PER_SLOT as u32)
            .clamp(Duration::from_millis(50), Duration::from_millis(1500))
    }
}

/// A node to connect to first, written `IP:PORT` or `NODE_KEY@IP:PORT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bootnode {
    pub address: SocketAddr,
    /// Without it, whoever answers is accepted.
    pub peer: Option<PeerId>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BootnodeError {
    #[error("{0:?} is not an IP address with a port; a bootnode is IP:PORT or NODE_KEY@IP:PORT")]
    Address(String),
    #[error("the node key before the @ is unusable: {0}")]
    Key(String),
}

impl FromStr for Bootnode {
    type Err = BootnodeError;

    fn from_str(text: &str) -> Result<Self, BootnodeError> {
        let (peer, address) =
            text.split_once('@').map_or((None, text), |(peer, address)| (Some(peer), address));
        let peer = peer.map(|peer| peer.trim().parse::<PeerId>()).transpose();
        Ok(Self {
            peer: peer.map_err(|error| BootnodeError::Key(error.to_string()))?,
            address: address.trim().parse().map_err(|_| BootnodeError::Address(address.into()))?,
        })
    }
}

impl fmt::Display for Bootnode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.peer {
            Some(peer) => write!(f, "{peer}@{}", self.address),
            None => self.address.fmt(f),
        }
    }
}
