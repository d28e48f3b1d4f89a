//! How gossip reaches a subsystem under load.

use super::*;
use baton_primitives::parachain::{CommittedReceipt, ValidationCode};

const MOMENT: Duration = Duration::from_millis(1);
const BURST: usize = 6;

/// Has a peer send `messages`, one to a notification and `at_once` in each moment.
async fn stream(messages: Vec<Gossip>, at_once: usize) -> Harness {
    let wires = Wires::new(0.0);
    let node = network(&wires, 1, 1).await.remove(0);
    let sender = wires.plug(peer(9), address(9)).transport;
    sender.dial(address(0), None);
    node.send(NetworkMessage::Join(messages[0].topic()));
    for together in messages.chunks(at_once) {
        node.advance(MOMENT).await;
        for message in together {
            let items = vec![GossipItem::Message(Hop::Relay, message.encode().into())];
            let batch = GossipBatch { stance: Stance::default(), items };
            sender.notify(peer(0), message.topic().protocol(), batch.encode().into()).unwrap();
        }
    }
    node.advance(MOMENT).await;
    node
}

fn bitfields(count: usize) -> Vec<Gossip> {
    (0..count).map(|number| message(0, number)).collect()
}

fn delivered_bitfields(node: &Harness) -> Vec<Vec<Gossip>> {
    let batch = |message| match message {
        AvailabilityDistributionMessage::Gossip(batch) => {
            batch.into_iter().map(|it| Gossip::Bitfield(it.message)).collect()
        }
        other => panic!("{other:?}"),
    };
    node.sent().into_iter().map(batch).collect()
}

#[test]
fn a_steady_stream_arrives_whole_and_in_order_in_few_batches() {
    Harness::run(async {
        let node = stream(bitfields(96), 1).await;
        node.advance(SLOT / 60).await;
        let batches = delivered_bitfields(&node);
        assert_eq!(batches.concat(), bitfields(96));
        // 96 ms are 12 sixtieths of a slot, rounded up.
        assert_eq!(batches.len(), BURST + 12);
    });
}

#[test]
fn a_flood_is_not_held_to_the_pace() {
    Harness::run(async {
        // A turn takes 128 notifications, and a full batch leaves in two messages.
        let count = BURST * 128 + 3 * 512;
        let batches = delivered_bitfields(&stream(bitfields(count), count).await);
        assert_eq!(Vec::from_iter(batches.iter().map(Vec::len)), [vec![128; BURST], vec![256; 6]].concat());
    });
}

#[test]
fn large_statements_are_not_held_to_the_pace() {
    let seconding = |(validator, code_bytes)| {
        let mut receipt: CommittedReceipt = Decode::decode(&mut &[0; 512][..]).unwrap();
        receipt.commitments.new_validation_code = Some(ValidationCode(vec![0; code_bytes].into()));
        let statement = Statement::Seconded(Box::new(receipt));
        Gossip::Statement(SignedStatement {
            relay_parent: GENESIS,
            statement,
            validator,
            signature: zeroed(),
        })
    };
    for (last_bytes, batches) in [(0, BURST), (1 << 20, BURST + 1)] {
        let sizes = [vec![0; BURST], vec![last_bytes]].concat();
        let statements = (0..).map(ValidatorIndex).zip(sizes).map(seconding).collect();
        let delivered = Harness::run(async { stream(statements, 1).await.sent::<BackingMessage>().len() });
        assert_eq!(delivered, batches);
    }
}
