//! The real sync subsystem alone. This program plays the chain, the network and the clock.

use baton::{
    Harness,
    messages::{
        ChainMessage, NetworkMessage, Position, Received, SyncMessage,
        wire::{ChainStatus, Request},
    },
    orchestrator::Edges,
    primitives::{BlockId, Hash, crypto::ed25519::Public},
    subsystems::sync::{Buses, ChainSync},
};
use std::time::Duration;

pub(crate) fn main() {
    Harness::run(async {
        let sync = Harness::start::<SyncMessage, _>(&Edges::in_memory(), |w| {
            let buses = Buses {
                network: w.sender(),
                chain: w.sender(),
                author: w.sender(),
                accountability: w.sender(),
            };
            ChainSync::new(Duration::from_secs(6), buses, w.edges())
        });

        // A peer announces a block, and our chain answers that it is at genesis.
        let best = BlockId { hash: Hash::of(b"a block"), number: 3 };
        let message = ChainStatus { best, ..ChainStatus::default() };
        sync.send(SyncMessage::Status(Received { peer: Public([1; 32]), message }));
        sync.advance(Duration::from_secs(1)).await;
        for question in sync.sent() {
            if let ChainMessage::Position(reply) = question {
                reply.send(Position { status: ChainStatus::default(), locator: Vec::new() });
            }
        }

        let wanted = sync.expect(|message| match message {
            NetworkMessage::Request { request: Request::Blocks(request), .. } => Some(request.head),
            _ => None,
        });
        assert_eq!(wanted.await, best.hash);
    });
}
