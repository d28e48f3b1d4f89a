//! Disputes against a backer, about candidates that no block has shown.

use super::*;
use crate::spam_slots::SPAM_SLOTS;

impl Node {
    async fn judging() -> Self {
        let node = Self::start_with(US, &Disk::in_memory(), true);
        node.import(empty_block(1, 0)).await;
        node
    }

    async fn serve(&self, data: AvailableData) {
        let pick = |message| match message {
            NetworkMessage::Request { request: Request::AvailableData(_), reply, .. } => Some(reply),
            _ => None,
        };
        self.0.expect(pick).await.send(Ok((PeerId::default(), Some(data).encode().into())));
    }
}

#[test]
fn an_accusation_gets_our_vote_once_we_can_serve_its_data() {
    let invalid = || Validity::Invalid("it trapped".into());
    for (validity, storing, ours) in [
        (invalid(), Ok(()), Some(false)),
        (Validity::Valid, Ok(()), Some(true)),
        (Validity::Valid, Err(StoreError::WrongErasureRoot), Some(false)),
        (invalid(), Err(StoreError::Unavailable("the disk is slow".into())), None),
    ] {
        Harness::run(async {
            let node = Node::judging().await;
            node.hear(1, &[3], false).await;
            node.serve(AvailableData { pov: Pov(vec![1].into()), ..data() }).await;
            node.serve(data()).await;
            node.validate(validity).await;
            let pick = |message| match message {
                AvailabilityStoreMessage::StoreData { reply, .. } => Some(reply),
                _ => None,
            };
            node.0.expect(pick).await.send(storing);
            node.settle().await;
            let sent = node.deliver(&[]).await;
            let votes = sent.first().into_iter().flat_map(|it| [&it.valid, &it.invalid]);
            let sent: Vec<_> = votes.filter(|vote| vote.validator.0 == US).map(|it| (**it).clone()).collect();
            assert_eq!(sent, Vec::from_iter(ours.map(|valid| explicit(1, US, valid))));
        });
    }
}

#[test]
fn a_conviction_frees_the_accusers_slots_and_ends_the_work_on_that_backer() {
    Harness::run(async {
        let node = Node::judging().await;
        let accuse = |candidate, backer| {
            node.request(3, candidate, backing(candidate, backer), explicit(candidate, 3, false))
        };
        for candidate in 0..SPAM_SLOTS as u32 {
            assert_eq!(accuse(candidate, 0).await, Some(DisputeReceipt::Acknowledged));
        }
        assert_eq!(accuse(100, 1).await, Some(DisputeReceipt::NotNow));

        node.hear(0, &[1, 4, 5, 6], false).await;
        node.0.advance(SLOT * 20).await;
        let work = node.metric("baton_dispute_participations_total");
        assert_eq!(accuse(101, 0).await, Some(DisputeReceipt::Acknowledged));
        assert_eq!(accuse(102, 0).await, Some(DisputeReceipt::NotNow), "the backer's own slots are full");
        let (receipt, opposing) = (Box::new(receipt(103)), vec![backing(103, 0)]);
        node.0.send(DisputeMessage::FoundInvalid {
            receipt,
            session: SessionIndex(0),
            core: CoreIndex(0),
            opposing,
        });
        node.0.advance(SLOT * 20).await;
        assert_eq!(
            (node.metric("baton_dispute_participations_total"), node.deliver(&[]).await),
            (work, vec![])
        );
        for candidate in 200..200 + SPAM_SLOTS as u32 {
            assert_eq!(accuse(candidate, 1).await, Some(DisputeReceipt::Acknowledged));
        }
    });
}

/// Of 31 validators, eight faulty ones accuse a ninth, and have served the data to validator 20 alone.
#[test]
fn no_number_of_accusers_hides_the_voter_that_has_the_data() {
    Harness::run(async {
        let node = Node::start_with(US, &Disk::in_memory(), true);
        node.import(seating(empty_block(1, 0), 0..31)).await;
        for accuser in 3..11 {
            node.request(accuser, 1, backing(1, 0), explicit(1, accuser, false)).await.unwrap();
        }
        node.request(20, 1, explicit(1, 20, true), explicit(1, 3, false)).await.unwrap();
        let mut asked = Vec::new();
        for _ in 0..400 {
            node.0.advance(SLOT / 50).await;
            for message in node.0.sent() {
                if let NetworkMessage::Request { to, request: Request::AvailableData(_), reply, .. } = message
                {
                    asked.push(to);
                    reply.send(Ok((PeerId::default(), None::<AvailableData>.encode().into())));
                }
            }
        }
        assert!(asked.contains(&Recipient::Authority(pair(20).public())), "{} requests", asked.len());
    });
}

/// Otherwise the one honest holder is ever harder to find among the voters, and the dispute never concludes.
#[test]
fn a_voter_in_a_confirmed_dispute_keeps_the_data_of_a_candidate_without_chunks() {
    Harness::run(async {
        let (node, mut backed) = (Node::judging().await, block(2));
        backed.context.included.clear();
        node.import(backed).await;
        node.hear(2, &[3], false).await;
        node.serve(data()).await;
        let pick = |message| match message {
            ValidationMessage::Validate { purpose: Purpose::Dispute, reply, .. } => Some(reply),
            _ => None,
        };
        node.0.expect(pick).await.send(Validity::Invalid("it trapped".into()));
        let pick = |message| match message {
            AvailabilityStoreMessage::StoreData { reply, .. } => Some(reply),
            _ => None,
        };
        node.0.expect(pick).await.send(Ok(()));
        node.settle().await;
        assert_eq!(node.deliver(&[]).await[0].invalid.validator.0, US);
    });
}

/// The holders answer no request of the hearing, and then serve the recovery.
#[test]
fn data_that_came_by_recovery_is_kept_before_we_vote_too() {
    Harness::run(async {
        let (node, mut backed) = (Node::judging().await, block(2));
        backed.context.included.clear();
        node.import(backed).await;
        node.hear(2, &[3], false).await;
        while !node.0.sent::<NetworkMessage>().is_empty() {
            node.0.advance(SLOT / 6).await;
        }
        node.check(Validity::Invalid("it trapped".into())).await;
        assert_eq!(node.deliver(&[]).await, []);
        assert!(matches!(node.0.sent()[..], [AvailabilityStoreMessage::StoreData { .. }]));
    });
}

#[test]
fn a_long_pause_between_checks_ends_once_finality_waits() {
    Harness::run(async {
        let (node, mut backed) = (Node::start(US, &Disk::in_memory()), block(2));
        backed.context.included.clear();
        node.import(backed).await;
        node.hear(2, &[3], false).await;
        for doublings in 0..6 {
            node.recover(Recovered::Unavailable).await;
            node.0.advance(SLOT / 2 * (1 << doublings)).await;
        }
        node.recover(Recovered::Unavailable).await;
        let mut including = empty_block(3, 0);
        including.context.included = block(2).context.included;
        node.import(including).await;
        node.0.advance(SLOT * 4).await;
        assert_eq!(node.0.sent::<RecoveryMessage>().len(), 1);
    });
}
