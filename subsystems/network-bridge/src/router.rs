//! Which subsystem gets what from the network.

use baton_messages::{
    AccountabilityMessage, ApprovalMessage, AvailabilityDistributionMessage, AvailabilityStoreMessage,
    BackingMessage, Bus, ChainMessage, CollatorMessage, DisputeMessage, DuplicateMessage, GrandpaMessage,
    Incoming, PeerId, PoolMessage, Received, SyncMessage,
    wire::{Gossip, Notice, Request},
};
use baton_orchestrator::{Delivery, Sender, Wiring};
use baton_primitives::crypto::sr25519::Public;
use baton_transport_quic::Responder;

/// Keeps a bounded queue of messages from holding an unbounded number of items.
const GOSSIP_PER_MESSAGE: usize = 256;

pub(crate) struct Router {
    pub(crate) sync: Sender<SyncMessage>,
    accountability: Sender<AccountabilityMessage>,
    approvals: Sender<ApprovalMessage>,
    availability_store: Sender<AvailabilityStoreMessage>,
    backing: Sender<BackingMessage>,
    bitfields: Sender<AvailabilityDistributionMessage>,
    chain: Sender<ChainMessage>,
    collator: Sender<CollatorMessage>,
    disputes: Sender<DisputeMessage>,
    duplicates: Sender<DuplicateMessage>,
    grandpa: Sender<GrandpaMessage>,
    pool: Sender<PoolMessage>,
}

impl Router {
    pub(crate) fn new(wiring: &Wiring) -> Self {
        Self {
            sync: wiring.sender(),
            accountability: wiring.sender(),
            approvals: wiring.sender(),
            availability_store: wiring.sender(),
            backing: wiring.sender(),
            bitfields: wiring.sender(),
            chain: wiring.sender(),
            collator: wiring.sender(),
            disputes: wiring.sender(),
            duplicates: wiring.sender(),
            grandpa: wiring.sender(),
            pool: wiring.sender(),
        }
    }

    pub(crate) fn notice(&self, peer: PeerId, notice: Notice) -> Delivery {
        macro_rules! to {
            ($sender:ident, $variant:path, $message:ident) => {
                self.$sender.send_from(peer, $variant(Received { peer, message: $message }))
            };
        }
        match notice {
            Notice::ChainStatus(status) => to!(sync, SyncMessage::Status, status),
            Notice::Block(block) => to!(sync, SyncMessage::Block, block),
            Notice::VoterStatus(status) => to!(grandpa, GrandpaMessage::Status, status),
            Notice::Advertisement(offer) => to!(backing, BackingMessage::Advertisement, offer),
            Notice::Transactions(transactions) => to!(pool, PoolMessage::Transactions, transactions),
            Notice::Duplicate(notice) => to!(duplicates, DuplicateMessage::Notice, notice),
            Notice::Conflict(conflict) => to!(accountability, AccountabilityMessage::Conflict, conflict),
            _ => Delivery::Dropped,
        }
    }

    pub(crate) fn request(
        &self,
        peer: PeerId,
        authority: Option<Public>,
        request: Request,
        responder: Responder,
    ) -> Delivery {
        macro_rules! to {
            ($sender:ident, $variant:path, $request:ident) => {
                self.$sender
                    .send_from(peer, $variant(Incoming { peer, authority, request: $request, responder }))
            };
        }
        match request {
            Request::Blocks(request) => to!(chain, ChainMessage::BlocksRequest, request),
            Request::Justification(request) => to!(chain, ChainMessage::JustificationRequest, request),
            Request::WarpSteps(request) => to!(chain, ChainMessage::WarpStepsRequest, request),
            Request::TrieNodes(request) => to!(chain, ChainMessage::TrieNodesRequest, request),
            Request::CatchUp(request) => to!(grandpa, GrandpaMessage::CatchUpRequest, request),
            Request::Collation(request) => to!(collator, CollatorMessage::CollationRequest, request),
            Request::Chunk(request) => {
                to!(availability_store, AvailabilityStoreMessage::ChunkRequest, request)
            }
            Request::AvailableData(request) => {
                to!(availability_store, AvailabilityStoreMessage::DataRequest, request)
            }
            Request::Dispute(request) => to!(disputes, DisputeMessage::DisputeRequest, request),
            _ => Delivery::Dropped,
        }
    }

    /// Hands each subsystem its messages together, so that it can verify them as a batch. Returns how many were shed.
    pub(crate) fn gossip(&self, deliveries: impl Iterator<Item = Received<Gossip>>) -> usize {
        let (mut votes, mut statements, mut bitfields, mut approvals) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let mut unrouted = 0;
        for Received { peer, message } in deliveries {
            match message {
                Gossip::Vote(message) => votes.push(Received { peer, message }),
                Gossip::Statement(message) => statements.push(Received { peer, message }),
                Gossip::Bitfield(message) => bitfields.push(Received { peer, message }),
                Gossip::Approval(message) => approvals.push(Received { peer, message }),
                _ => unrouted += 1,
            }
        }
        unrouted
            + send_all(&self.grandpa, votes, GrandpaMessage::Votes)
            + send_all(&self.backing, statements, BackingMessage::Statements)
            + send_all(&self.bitfields, bitfields, AvailabilityDistributionMessage::Gossip)
            + send_all(&self.approvals, approvals, ApprovalMessage::Gossip)
    }
}

/// Returns how many were shed. The usual batch fits in one message, and is not copied.
fn send_all<T, M: Bus>(
    sender: &Sender<M>,
    items: Vec<Received<T>>,
    wrap: fn(Vec<Received<T>>) -> M,
) -> usize {
    let shed = |count, delivery| if delivery == Delivery::Dropped { count } else { 0 };
    match items.len() {
        0 => 0,
        count @ ..=GOSSIP_PER_MESSAGE => shed(count, sender.send(wrap(items))),
        count => {
            // Only so much at once can fill a queue, so each part counts as its first sender's, and gives way to others.
            let mut items = items.into_iter();
            let send_part = |_| {
                let part: Vec<_> = items.by_ref().take(GOSSIP_PER_MESSAGE).collect();
                shed(part.len(), sender.send_from(part[0].peer, wrap(part)))
            };
            (0..count.div_ceil(GOSSIP_PER_MESSAGE)).map(send_part).sum()
        }
    }
}
