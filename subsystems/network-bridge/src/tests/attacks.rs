//! Attempts to keep honest authorities from finding each other.

use super::*;
use crate::actor::RECORDS;

fn without_address(node: u8) -> Config {
    config(node, ([0; 4], 1).into())
}

#[test]
fn a_false_sighting_does_not_keep_two_validators_apart() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let stranger = wires.plug(peer(9), address(9)).transport;
        let nodes = [1, 2].map(|node| {
            launch(&edges(node), without_address(node), wires.plug(peer(node), address(node)), 3)
        });
        nodes[0].advance(SLOT).await;
        for (victim, other) in [(1, 2), (2, 1)] {
            // The record that the other has issued, as any of its peers gets it.
            let issued = RECORDS.get(&*nodes[usize::from(other) - 1].edges().disk.db, &key(other));
            let record = SharedRecord { seen_at: Some(address(66).into()), ..issued.unwrap().unwrap() };
            stranger.dial(address(victim), None);
            let records = Discovery::Records(vec![record]).encode();
            stranger.notify(peer(victim), protocol::DISCOVERY, records.into()).unwrap();
        }
        nodes[0].advance(SLOT).await;
        let _bootnode = start(&wires, 0, 3);
        nodes[0].advance(20 * SLOT).await;
        for node in &nodes {
            assert_eq!(authorities(node).await, 2);
        }
    });
}

#[test]
fn a_discarded_fork_with_later_sessions_does_not_hide_the_authorities() {
    Harness::run(async {
        let nodes = network(&Wires::new(0.0), 3, 2).await;
        let import = |block: &RelayBlock| {
            let (block, deactivated) = (Arc::new(block.clone()), Vec::new());
            let leaves = Arc::new(ActiveLeaves { block, activated: true, deactivated, voters: voters() });
            nodes.iter().for_each(|node| node.signal(Signal::ActiveLeaves(leaves.clone())));
        };
        // While the others were down, a faulty author has begun a session in each epoch on a private fork.
        let mut fork: Vec<_> = (1..=20).map(|number| block(number, 0..2)).collect();
        fork.iter_mut().for_each(|block| block.id.hash = Hash::of_encoded(&block.id.number));
        fork.iter().for_each(import);
        let (block_id, discarded) = (block(1, 0..2).id, fork.iter().map(|block| block.id.hash).collect());
        let finalized =
            Arc::new(Finalized { block: block_id, newly_final: Vec::new(), discarded, voters: voters() });
        nodes.iter().for_each(|node| node.signal(Signal::BlockFinalized(finalized.clone())));
        import(&block(2, 0..3));
        nodes[0].advance(8 * SLOT).await;
        for node in &nodes {
            assert_eq!(authorities(node).await, 2);
        }
    });
}

#[test]
fn a_flood_of_notices_does_not_keep_another_peers_out_of_a_full_queue() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let node = start(&wires, 0, 1);
        let [flooder, honest] = [8, 9].map(|it| wires.plug(peer(it), address(it)).transport);
        for (sender, count) in [(&flooder, 2000), (&honest, 1), (&flooder, 2000)] {
            sender.dial(address(0), None);
            let status = Bytes::from(Notice::ChainStatus(ChainStatus::default()).encode());
            (0..count).for_each(|_| sender.notify(peer(0), protocol::SYNC, status.clone()).unwrap());
            node.advance(SLOT).await;
        }
        let queued = node.sent::<SyncMessage>();
        assert!(queued.len() <= 768);
        assert!(queued.iter().any(|it| matches!(it, SyncMessage::Status(status) if status.peer == peer(9))));
    });
}

#[test]
fn input_waits_while_the_answers_to_it_fill_the_bridges_queue() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let node = start(&wires, 0, 1);
        let stranger = wires.plug(peer(9), address(9)).transport;
        stranger.dial(address(0), None);
        let status = Bytes::from(Notice::ChainStatus(ChainStatus::default()).encode());
        node.advance(SLOT).await;
        stranger.notify(peer(0), protocol::SYNC, status).unwrap();
        (0..16_000).for_each(|_| node.send(NetworkMessage::Leave(Topic::Backing(GENESIS))));
        node.expect(|message| matches!(message, SyncMessage::Status(_)).then_some(())).await;
        let labels = [("subsystem", "network-bridge")];
        assert!(node.edges().metrics.value("baton_subsystem_queue_depth", &labels) <= 1024.0);
    });
}

#[test]
fn a_flood_of_gossip_does_not_keep_another_peers_notice_out_of_a_full_queue() {
    Harness::run(async {
        let wires = Wires::new(0.0);
        let node = start(&wires, 0, 1);
        let [flooder, honest] = [8, 9].map(|it| wires.plug(peer(it), address(it)).transport);
        [&flooder, &honest].iter().for_each(|it| it.dial(address(0), None));
        let vote = |number| {
            let mut vote: GrandpaVote = zeroed();
            vote.vote.target.number = number;
            Gossip::Vote(vote)
        };
        node.send(NetworkMessage::Join(vote(0).topic()));
        node.advance(SLOT).await;
        let items = (0..200_000).map(|number| GossipItem::Message(Hop::Relay, vote(number).encode().into()));
        let flood = GossipBatch { items: items.collect(), ..GossipBatch::default() };
        flooder.notify(peer(0), protocol::STATEMENTS, flood.encode().into()).unwrap();
        node.advance(SLOT).await;
        let status = Notice::VoterStatus(zeroed());
        // More than a shedding of the flood can have left room for.
        (0..200).for_each(|_| honest.notify(peer(0), status.protocol(), status.encode().into()).unwrap());
        node.advance(SLOT).await;
        let queued = node.sent::<GrandpaMessage>();
        assert_eq!(queued.iter().filter(|it| matches!(it, GrandpaMessage::Status(_))).count(), 200);
    });
}
