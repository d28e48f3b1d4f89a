//! Strangers that claim another finalized fork, so that a true claim is not looked into.

use crate::{support::SLOT, voting::voter_key};
use baton::{
    Harness,
    messages::{AccountabilityMessage, Finalized, NetworkMessage, PeerInfo, Recipient, Signal, Voters},
    orchestrator::Edges,
    primitives::{
        BlockId,
        crypto::{ed25519::Public, sr25519},
        grandpa::{SetId, VoterSet},
    },
    subsystems::accountability::{Accountability, Buses},
};
use std::sync::Arc;

#[test]
fn an_authority_is_asked_while_silent_strangers_hold_every_inquiry() {
    const AUTHORITY: u8 = 100;
    Harness::run(async {
        let node = Harness::start::<AccountabilityMessage, _>(&Edges::in_memory(), |wiring| {
            Accountability::new(16, SLOT, Buses { network: wiring.sender() }, wiring.edges())
        });
        let (block, set) = (BlockId::default(), VoterSet::new(&[(voter_key(0).public(), 1)]).unwrap());
        let voters = Arc::new(Voters { id: SetId(0), set, base: block });
        let finalized = Finalized { block, newly_final: Vec::new(), discarded: Vec::new(), voters };
        node.signal(Signal::BlockFinalized(Arc::new(finalized)));
        let describe = |id| PeerInfo {
            peer: Public([id; 32]),
            address: ([127, 0, 0, 1], id.into()).into(),
            authority: (id == AUTHORITY).then_some(sr25519::Public([id; 32])),
        };
        let mut unanswered = Vec::new();
        for _ in 0..12 {
            (0..=AUTHORITY).for_each(|id| node.send(AccountabilityMessage::Diverged(Public([id; 32]))));
            node.advance(SLOT / 4).await;
            for message in node.sent() {
                match message {
                    NetworkMessage::Peers(reply) => reply.send((0..=AUTHORITY).map(describe).collect()),
                    NetworkMessage::Request { to, reply, .. } => unanswered.push((to, reply)),
                    _ => {}
                }
            }
        }
        assert!(unanswered.iter().any(|(to, _)| *to == Recipient::Peer(Public([AUTHORITY; 32]))));
        assert!(unanswered.len() <= 14, "{} requests are open", unanswered.len());
    });
}
