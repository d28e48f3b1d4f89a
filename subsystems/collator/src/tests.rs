use crate::{Buses, CollatorActor};
use baton_erasure::{Code, Coder};
use baton_messages::{wire::*, *};
use baton_orchestrator::{Edges, Harness};
use baton_primitives::{
    CoreIndex, GroupIndex, Hash, ParaId, Slot, ValidatorIndex, codec, crypto::sr25519::Public, parachain::*,
};
use futures::channel::oneshot;
use parking_lot::Mutex;
use std::{sync::Arc, time::Duration};

const SLOT: Duration = Duration::from_millis(500);

struct Fixed;

impl Collator for Fixed {
    fn collate(&mut self, _: &PersistedValidationData) -> Option<Collation> {
        Some(Collation { pov: Pov(vec![3; 100].into()), result: ValidationResult::default() })
    }
}

fn validation_data(max_pov_size: u32) -> PersistedValidationData {
    PersistedValidationData { max_pov_size, ..Default::default() }
}

/// Our para is on core 1, which validators 0 and 1 back.
async fn collate(v2: bool, max_pov_size: u32) -> (Harness, Hash) {
    let harness = Harness::start::<CollatorMessage, _>(&Edges::in_memory(), |wiring| {
        let buses = Buses { network: wiring.sender(), runtime: wiring.sender() };
        CollatorActor::new(
            ParaId(1),
            Arc::new(Mutex::new(Fixed)),
            Coder::new(Code::Matrix),
            SLOT,
            buses,
            wiring.edges(),
        )
    });
    let keys: Vec<_> = (0..4).map(|seed| Public([seed; 32])).collect();
    let validator_groups = [[0, 1], [2, 3]].map(|group| group.map(ValidatorIndex).to_vec()).to_vec();
    let info = SessionInfo {
        validators: keys.clone(),
        discovery_keys: keys,
        validator_groups,
        ..Default::default()
    };
    let session = Arc::new(Session {
        info,
        features: NodeFeatures([v2; 4].into_iter().collect()),
        ..Default::default()
    });
    let core = |at| Core {
        index: CoreIndex(at),
        occupied: None,
        next_para: Some(ParaId(at)),
        group: GroupIndex(1 - at),
    };
    let block = Harness::block(
        1,
        Slot(1),
        BlockContext { session, cores: vec![core(0), core(1)], ..Default::default() },
    );
    harness.signal_block(&block, true, &[]);
    let pick = |message| match message {
        RuntimeApiMessage::ValidationInputs { para: ParaId(1), reply, .. } => Some(reply),
        _ => None,
    };
    harness.expect(pick).await.send(Ok(Some((validation_data(max_pov_size), CodeHash::default()))));
    harness.advance(SLOT / 2).await;
    (harness, block.id.hash)
}

async fn fetch(harness: &Harness, relay_parent: Hash, core: u32) -> Option<(CommittedReceipt, Pov)> {
    fetch_as(harness, None, relay_parent, core).await
}

async fn fetch_as(
    harness: &Harness,
    authority: Option<Public>,
    relay_parent: Hash,
    core: u32,
) -> Option<(CommittedReceipt, Pov)> {
    let (responder, response) = oneshot::channel();
    let request = GetCollation(Advertisement { relay_parent, core: CoreIndex(core) });
    harness.send(CollatorMessage::CollationRequest(Incoming {
        peer: PeerId::default(),
        authority,
        request,
        responder,
    }));
    codec::decode(&response.await.unwrap()).unwrap()
}

#[test]
fn serves_a_candidate_in_the_form_that_the_session_wants() {
    for v2 in [false, true] {
        Harness::run(async {
            let (harness, leaf) = collate(v2, 100).await;
            let (CommittedReceipt { descriptor, .. }, pov) = fetch(&harness, leaf, 1).await.unwrap();
            assert_eq!(descriptor.version() != DescriptorVersion::V1, v2);
            assert!(descriptor.fits(CoreIndex(1), Default::default(), v2));
            assert_eq!((descriptor.relay_parent, descriptor.pov_hash), (leaf, pov.hash()));
            let data = AvailableData { pov, validation_data: validation_data(100) };
            assert_eq!(descriptor.erasure_root, Coder::new(Code::Matrix).encode(4, &data).unwrap().root());
            assert_eq!(fetch(&harness, leaf, 0).await, None);
        });
    }
}

#[test]
fn advertises_to_its_group_again_until_the_leaf_ends() {
    Harness::run(async {
        let (harness, leaf) = collate(true, 100).await;
        let sent = harness.sent::<NetworkMessage>();
        assert_eq!(sent.len(), 3);
        let group = [0, 1].map(|seed| Recipient::Authority(Public([seed; 32])));
        assert!(
            sent.iter().all(|it| matches!(it, NetworkMessage::Notify(Audience::Only(to), _) if *to == group))
        );

        harness.signal_block(&Harness::block(2, Slot(2), BlockContext::default()), true, &[leaf]);
        harness.advance(SLOT * 20).await;
        assert!(harness.sent::<NetworkMessage>().is_empty());
        assert!(fetch(&harness, leaf, 1).await.is_some());
        harness.signal_block(&Harness::block(4, Slot(4), BlockContext::default()), true, &[]);
        assert_eq!(fetch(&harness, leaf, 1).await, None);
    });
}

#[test]
fn an_oversized_block_is_counted_and_not_offered() {
    Harness::run(async {
        let (harness, _) = collate(true, 99).await;
        assert!(harness.sent::<NetworkMessage>().is_empty());
        assert_eq!(harness.edges().metrics.value("baton_collations_failed_total", &[]), 1.0);
    });
}

#[test]
fn only_the_backing_group_is_served_without_limit() {
    Harness::run(async {
        let (harness, leaf) = collate(true, 100).await;
        for nth in 0..10 {
            let outsider = (nth % 2 == 0).then_some(Public([3; 32]));
            let is_served = fetch_as(&harness, outsider, leaf, 1).await.is_some();
            assert_eq!(is_served, nth < crate::actor::MAX_COPIES_FOR_OTHERS);
            assert!(fetch_as(&harness, Some(Public([1; 32])), leaf, 1).await.is_some());
        }
    });
}
