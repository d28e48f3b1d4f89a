//! The protocols of the transport, their limits, and what network bridges say to each other.

use super::{MAX_NOTICE_PAYLOAD_BYTES, Notice, Request, Topic};
use crate::PeerId;
use baton_primitives::{
    Bytes, Hash, Timestamp,
    crypto::{ed25519, sr25519},
};
use baton_transport_quic::{ProtocolId, ProtocolKind, ProtocolLimits};
use parity_scale_codec::{Decode, Encode};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// The ids of the protocols. Traffic that must not wait for other traffic has its own.
pub mod protocol {
    use super::ProtocolId;

    /// [`Discovery`](super::Discovery) messages.
    pub const DISCOVERY: ProtocolId = ProtocolId(0);
    /// [`GossipBatch`](super::GossipBatch)es of votes.
    pub const VOTES: ProtocolId = ProtocolId(1);
    /// Batches of backing statements, which can hold validation code.
    pub const STATEMENTS: ProtocolId = ProtocolId(2);
    /// Batches of all other gossip, and of subscriptions and repair.
    pub const GOSSIP: ProtocolId = ProtocolId(3);
    /// Small [`Notice`](super::Notice)s.
    pub const NOTICES: ProtocolId = ProtocolId(4);
    /// Notices of blocks and of chain status, which stay in order.
    pub const SYNC: ProtocolId = ProtocolId(5);
    pub const TRANSACTIONS: ProtocolId = ProtocolId(6);

    pub const BLOCKS: ProtocolId = ProtocolId(16);
    /// Requests for justifications and completed rounds.
    pub const FINALITY: ProtocolId = ProtocolId(17);
    /// Requests for collations and available data.
    pub const POV: ProtocolId = ProtocolId(18);
    pub const CHUNKS: ProtocolId = ProtocolId(19);
    pub const DISPUTES: ProtocolId = ProtocolId(20);
}

/// The largest batch of gossip, unless it is a single statement.
pub const MAX_GOSSIP_BATCH_BYTES: usize = 64 * KIB;

/// Every protocol that a node speaks.
pub fn protocols() -> Vec<ProtocolLimits> {
    let notification = |id, max_message_bytes, messages_per_second, bytes_per_second| ProtocolLimits {
        id,
        kind: ProtocolKind::Notification,
        max_message_bytes,
        messages_per_second,
        bytes_per_second,
    };
    let request = |id, max_message_bytes, messages_per_second, max_response_bytes| ProtocolLimits {
        kind: ProtocolKind::Request { max_response_bytes },
        ..notification(id, max_message_bytes, messages_per_second, MIB)
    };
    let largest_notice = MAX_NOTICE_PAYLOAD_BYTES + 256 * KIB;
    vec![
        notification(protocol::DISCOVERY, 64 * KIB, 32, 512 * KIB),
        notification(protocol::VOTES, MAX_GOSSIP_BATCH_BYTES, 2000, 2 * MIB),
        notification(protocol::STATEMENTS, 6 * MIB, 2000, 8 * MIB),
        notification(protocol::GOSSIP, MAX_GOSSIP_BATCH_BYTES, 4000, 4 * MIB),
        notification(protocol::NOTICES, KIB, 500, 256 * KIB),
        notification(protocol::SYNC, largest_notice, 500, 16 * MIB),
        notification(protocol::TRANSACTIONS, largest_notice, 500, 4 * MIB),
        request(protocol::BLOCKS, 4 * KIB, 100, 16 * MIB),
        request(protocol::FINALITY, KIB, 50, 8 * MIB),
        request(protocol::POV, KIB, 200, 16 * MIB),
        request(protocol::CHUNKS, KIB, 1000, 16 * MIB),
        request(protocol::DISPUTES, 4 * KIB, 200, KIB),
    ]
}

impl Notice {
    pub fn protocol(&self) -> ProtocolId {
        match self {
            Self::ChainStatus(_) | Self::Block(_) => protocol::SYNC,
            Self::VoterStatus(_) | Self::Advertisement(_) => protocol::NOTICES,
            Self::Transactions(_) | Self::Duplicate(_) | Self::Conflict(_) => protocol::TRANSACTIONS,
        }
    }
}

impl Request {
    pub fn protocol(&self) -> ProtocolId {
        match self {
            Self::Blocks(_) | Self::WarpSteps(_) | Self::TrieNodes(_) => protocol::BLOCKS,
            Self::Justification(_) | Self::CatchUp(_) => protocol::FINALITY,
            Self::Collation(_) | Self::AvailableData(_) => protocol::POV,
            Self::Chunk(_) => protocol::CHUNKS,
            Self::Dispute(_) => protocol::DISPUTES,
        }
    }
}

impl Topic {
    pub fn protocol(&self) -> ProtocolId {
        match self {
            Self::Grandpa(..) => protocol::VOTES,
            Self::Backing(_) => protocol::STATEMENTS,
            Self::Bitfields(_) | Self::Approvals(_) => protocol::GOSSIP,
        }
    }
}

/// The first half of the hash of an encoded gossip message: too long to find two messages that share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct MessageId(pub u128);

impl MessageId {
    pub fn of(encoded: &[u8]) -> Self {
        let hash = Hash::of(encoded).0;
        Self(u128::from_le_bytes(std::array::from_fn(|at| hash[at])))
    }
}

/// What one node has for another after one turn.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct GossipBatch {
    pub stance: Stance,
    pub items: Vec<GossipItem>,
}

/// How the sender sees the receiver. Every batch repeats it, so no single one has to arrive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Stance {
    /// They share a row or a column of the grid.
    pub neighbour: bool,
    /// The sender wants every message of its topics, whatever the grid says.
    pub wants_feed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum GossipItem {
    /// An encoded [`Gossip`](super::Gossip).
    Message(Hop, Bytes),
    Join(Topic),
    Leave(Topic),
    /// Answered with `Have` if the receiver holds something else.
    Summary(Summary),
    /// In the order of publication. Answered with `Want`.
    Have(Topic, Vec<MessageId>),
    Want(Topic, Vec<MessageId>),
}

/// How a message travels, which tells the receiver where to pass it on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Hop {
    /// From its origin along a row; it goes on along the column.
    Row,
    /// From its origin along a column; it goes on along the row.
    Column,
    /// The second and last step through the grid.
    Relay,
    /// From an origin that is outside the grid; the receiver spreads it as its own.
    Entry,
    Feed,
    Repair,
}

/// What the sender holds of a topic.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Summary {
    pub topic: Topic,
    pub occasion: Occasion,
    pub count: u32,
    /// Sums of message ids: one for all, or one for each of 16 buckets.
    pub sums: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Occasion {
    /// Also stands for a `Join`, in case that was lost.
    Recent,
    Old,
    /// The reply to a summary, which gets none in return.
    Answer,
}

/// How nodes learn where the authorities are.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Discovery {
    /// The hash of the sender's inventory. Answered with `Inventory` if the receiver's differs.
    Digest(Hash),
    /// When each record that the sender holds was issued. Answered with `Want`.
    Inventory(Vec<(sr25519::Public, Timestamp)>),
    Want(Vec<sr25519::Public>),
    Records(Vec<SharedRecord>),
}

/// A socket address; IPv4 is mapped into IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Address {
    ip: [u8; 16],
    port: u16,
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        Self { ip: ip.octets(), port: address.port() }
    }
}

impl From<Address> for SocketAddr {
    fn from(address: Address) -> Self {
        Self::new(Ipv6Addr::from(address.ip).to_canonical(), address.port)
    }
}

/// Which node is an authority, and where it listens.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct AddressRecord {
    pub authority: sr25519::Public,
    pub peer: PeerId,
    /// Empty if the node does not know how it is reached.
    pub addresses: Vec<Address>,
    /// Of two records of one authority, the later wins.
    pub issued: Timestamp,
}

impl AddressRecord {
    /// What both keys sign.
    pub fn payload(&self, genesis: Hash) -> Vec<u8> {
        (b"baton address record", genesis, self).encode()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct SharedRecord {
    pub record: AddressRecord,
    pub by_authority: sr25519::Signature,
    /// Keeps an authority from claiming another's node.
    pub by_node: ed25519::Signature,
    /// Where the node was last seen, for a record without addresses. Unsigned: a wrong one fails the handshake.
    pub seen_at: Option<Address>,
}
