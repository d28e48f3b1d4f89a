use crate::{AvailabilityStore, blob::NAME_PREFIX};
use baton_erasure::{Code, Coder, verify_chunk};
use baton_messages::{AvailabilityStoreMessage as Message, wire::*, *};
use baton_orchestrator::{Clock, Compute, Edges, Harness, Job, Work, Workers};
use baton_primitives::{
    Bytes, ChunkIndex, CoreIndex, Hash, Slot, ValidatorIndex, codec, crypto::sr25519::Public, parachain::*,
    text::from_hex,
};
use baton_store::{Batch, Disk, DiskError, Files, MemoryDatabase, MemoryFiles};
use futures::{FutureExt, channel::oneshot, future::BoxFuture};
use parity_scale_codec::Encode;
use std::{sync::Arc, time::Duration};

const SLOT: Duration = Duration::from_secs(1);
const RETENTION: u32 = 1000;
const VALIDATORS: usize = 10;
const CORE: CoreIndex = CoreIndex(1);

fn session() -> Arc<Session> {
    let info = SessionInfo { validators: vec![Default::default(); VALIDATORS], ..Default::default() };
    Arc::new(Session { info, features: NodeFeatures([true; 4].into_iter().collect()), ..Default::default() })
}

fn candidate(seed: u8) -> (CandidateReceipt, AvailableData) {
    let data = AvailableData { pov: Pov(vec![seed; 5000].into()), validation_data: Default::default() };
    let erasure_root = Coder::new(Code::Polkadot).encode(VALIDATORS, &data).unwrap().root();
    (
        CandidateReceipt {
            descriptor: CandidateDescriptor { erasure_root, ..Default::default() },
            ..Default::default()
        },
        data,
    )
}

struct Node {
    harness: Harness,
    first_slot: Slot,
}

impl Node {
    fn start(edges: &Edges) -> Self {
        let harness = Harness::start::<Message, _>(edges, |wiring| {
            AvailabilityStore::new(Coder::new(Code::Polkadot), SLOT, wiring.edges())
                .with_retention(RETENTION.into())
        });
        Self { harness, first_slot: Slot::at(edges.clock.now(), SLOT) }
    }

    /// With an empty database.
    fn on_files(files: &Arc<MemoryFiles>) -> Self {
        let mut edges = Edges::in_memory();
        edges.disk = Disk::new(Arc::new(MemoryDatabase::default()), files.clone());
        Self::start(&edges)
    }

    async fn ask<T: Send + 'static>(&self, question: impl FnOnce(Reply<T>) -> Message) -> T {
        self.harness.sender().ask(SLOT, question).await.unwrap()
    }

    async fn store(&self, (receipt, data): (CandidateReceipt, AvailableData)) -> Result<(), StoreError> {
        self.ask(|reply| Message::StoreData {
            receipt: Box::new(receipt),
            session: session(),
            core: CORE,
            data,
            reply,
        })
        .await
    }

    async fn holds(&self, seed: u8) -> bool {
        self.ask(|reply| Message::HasChunk {
            candidate: candidate(seed).0.hash(),
            validator: ValidatorIndex(0),
            reply,
        })
        .await
    }

    async fn chunk(&self, candidate: CandidateHash, validator: u32) -> Option<ErasureChunk> {
        self.ask(|reply| Message::Chunk { candidate, validator: ValidatorIndex(validator), reply }).await
    }

    async fn served_data(&self, candidate: CandidateHash) -> Option<AvailableData> {
        let ((responder, response), request) = (oneshot::channel(), GetAvailableData { candidate });
        self.harness.send(Message::DataRequest(Incoming {
            peer: PeerId::default(),
            authority: None,
            request,
            responder,
        }));
        codec::decode(&response.await.unwrap()).unwrap()
    }

    fn block(&self, height: u32, includes: &[u8]) -> Arc<RelayBlock> {
        let place = |&seed| PlacedCandidate {
            receipt: candidate(seed).0,
            head: HeadData::default(),
            core: CORE,
            group: Default::default(),
        };
        let context = BlockContext { included: includes.iter().map(place).collect(), ..Default::default() };
        let block = Harness::block(height, Slot(self.first_slot.0 + u64::from(height)), context);
        self.harness.signal_block(&block, true, &[]);
        block
    }

    async fn import_empty_blocks(&self, heights: std::ops::RangeInclusive<u32>) {
        heights.for_each(|height| drop(self.block(height, &[])));
        self.harness.advance(Duration::from_millis(1)).await;
    }

    fn metric(&self, name: &str) -> f64 {
        self.harness.edges().metrics.value(name, &[])
    }
}

#[test]
fn after_a_restart_one_read_serves_every_chunk_and_the_data() {
    Harness::run(async {
        let (edges, (receipt, data)) = (Edges::in_memory(), candidate(1));
        assert_eq!(Node::start(&edges).store(candidate(1)).await, Ok(()));
        let node = Node::start(&edges);
        let chunks =
            futures::future::join_all((0..10).map(|validator| node.chunk(receipt.hash(), validator))).await;
        for (validator, chunk) in chunks.into_iter().map(Option::unwrap).enumerate() {
            assert_eq!(chunk.index, session().chunk_index(ValidatorIndex::at(validator), CORE));
            assert!(verify_chunk(receipt.descriptor.erasure_root, &chunk));
        }
        assert_eq!(node.chunk(receipt.hash(), 10).await, None);
        assert_eq!(node.served_data(receipt.hash()).await, Some(data));
        assert_eq!(node.metric("baton_availability_blob_reads_total"), 1.0);
    });
}

/// Each job takes a second, so requests pile up behind it.
struct SlowDisk(Clock);

impl Workers for SlowDisk {
    fn submit(&self, _: Work, job: Job) -> BoxFuture<'static, ()> {
        self.0.sleep(Duration::from_secs(1)).map(|()| job()).boxed()
    }
}

#[test]
fn guests_leave_room_for_validators_among_the_readers() {
    Harness::run(async {
        let mut edges = Edges::in_memory();
        assert_eq!(Node::start(&edges).store(candidate(1)).await, Ok(()));
        edges.compute = Compute::new(SlowDisk(edges.clock.clone()));
        let (node, request) = (Node::start(&edges), GetAvailableData { candidate: candidate(1).0.hash() });
        let ask = |authority| {
            let (responder, response) = oneshot::channel();
            node.harness.send(Message::DataRequest(Incoming {
                peer: PeerId::default(),
                authority,
                request,
                responder,
            }));
            response
        };
        let guests: Vec<_> = (0..500).map(|_| ask(None)).collect();
        assert!(ask(Some(Default::default())).await.is_ok());
        let served = futures::future::join_all(guests).await.into_iter().flatten().count();
        assert_eq!(served, crate::reads::MAX_WAITING_GUESTS);
    });
}

/// On a slow disk with the data of 41 candidates, none of it cached.
async fn node_with_old_candidates() -> Node {
    let mut edges = Edges::in_memory();
    let node = Node::start(&edges);
    for seed in 0..=40 {
        assert_eq!(node.store(candidate(seed)).await, Ok(()));
    }
    edges.compute = Compute::new(SlowDisk(edges.clock.clone()));
    Node::start(&edges)
}

/// `from` is a validator, or a guest.
fn request_chunk(node: &Node, from: Option<u8>, candidate: CandidateHash) -> oneshot::Receiver<Bytes> {
    let (responder, response) = oneshot::channel();
    node.harness.send(Message::ChunkRequest(Incoming {
        peer: PeerId::default(),
        authority: from.map(|key| Public([key; 32])),
        request: GetChunk { candidate, validator: ValidatorIndex(0) },
        responder,
    }));
    response
}

#[test]
fn a_peer_that_asks_for_many_old_candidates_delays_a_validator_by_one_turn() {
    for flooder in [Some(1), None] {
        Harness::run(async {
            let node = node_with_old_candidates().await;
            let _flood: Vec<_> =
                (1..=40).map(|seed| request_chunk(&node, flooder, candidate(seed).0.hash())).collect();
            assert!(request_chunk(&node, Some(2), candidate(0).0.hash()).await.is_ok());
            let reads = node.metric("baton_availability_blob_reads_total");
            assert!(reads <= 6.0, "it took {reads} reads");
        });
    }
}

#[test]
fn one_validator_cannot_take_all_the_room_among_the_readers() {
    Harness::run(async {
        let (node, old) = (node_with_old_candidates().await, candidate(1).0.hash());
        let mut flood = Vec::new();
        for _ in 0..40 {
            flood.extend((0..100).map(|_| request_chunk(&node, Some(1), old)));
            node.harness.advance(Duration::from_millis(1)).await;
        }
        assert!(request_chunk(&node, Some(2), candidate(0).0.hash()).await.is_ok());
    });
}

#[test]
fn data_with_a_wrong_root_is_served_whole_and_never_as_chunks() {
    Harness::run(async {
        let (node, (mut receipt, data)) = (Node::start(&Edges::in_memory()), candidate(1));
        receipt.descriptor.erasure_root = Hash::default();
        assert_eq!(node.store((receipt.clone(), data.clone())).await, Err(StoreError::WrongErasureRoot));
        assert_eq!(node.served_data(receipt.hash()).await, Some(data));
        assert_eq!(node.chunk(receipt.hash(), 0).await, None);
    });
}

#[test]
fn a_chunk_survives_the_loss_of_the_index_and_is_not_served_once_damaged() {
    Harness::run(async {
        let (files, (receipt, data)) = (Arc::new(MemoryFiles::default()), candidate(1));
        let chunk = Coder::new(Code::Polkadot).encode(VALIDATORS, &data).unwrap().chunks().next().unwrap();
        let (candidate, validator) = (receipt.hash(), ValidatorIndex(0));
        let store = |reply| Message::StoreChunk { candidate, validator, chunk: chunk.clone(), reply };
        assert_eq!(Node::on_files(&files).ask(store).await, Ok(()));
        for junk in
            [format!("{NAME_PREFIX}junk"), "chunks-junk".into(), format!("chunks-{}", Hash::default())]
        {
            files.write(&junk, &[b"junk"], true).unwrap();
        }

        let node = Node::on_files(&files);
        node.harness.advance(SLOT).await;
        assert_eq!(node.chunk(candidate, 0).await, Some(chunk));
        let [name] = &files.list().unwrap()[..] else { panic!("the junk should be gone") };
        let mut bytes = files.read(name).unwrap().unwrap().to_vec();
        bytes[100] ^= 1;
        files.write(name, &[&bytes], true).unwrap();
        assert_eq!(node.chunk(candidate, 0).await, None);
        assert!(!node.holds(1).await);
        assert_eq!(node.metric("baton_availability_damaged_blobs_total"), 1.0);
    });
}

#[test]
fn chunks_that_come_together_share_a_file_but_not_its_damage_or_their_expiry() {
    Harness::run(async {
        let (files, seeds) = (Arc::new(MemoryFiles::default()), 1..=40);
        let chunk_of = |seed| {
            Coder::new(Code::Polkadot)
                .encode(VALIDATORS, &candidate(seed).1)
                .unwrap()
                .chunks()
                .next()
                .unwrap()
        };
        let node = Node::on_files(&files);
        let store = |seed| {
            let (candidate, validator, chunk) = (candidate(seed).0.hash(), ValidatorIndex(0), chunk_of(seed));
            node.ask(move |reply| Message::StoreChunk { candidate, validator, chunk, reply })
        };
        assert_eq!(futures::future::join_all(seeds.clone().map(store)).await, vec![Ok(()); 40]);
        let mut stored: Vec<_> = files
            .list()
            .unwrap()
            .into_iter()
            .map(|name| (files.read(&name).unwrap().unwrap().to_vec(), name))
            .collect();
        assert_eq!(stored.len(), 2, "the first chunk alone, then the rest");

        // The last chunk is damaged, and the index is lost.
        stored.sort_by_key(|(bytes, _)| bytes.len());
        let (mut bytes, name) = stored.pop().unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        files.write(&name, &[&bytes], true).unwrap();
        let node = Node::on_files(&files);
        node.harness.advance(Duration::from_millis(1)).await;
        assert_eq!(node.metric("baton_availability_damaged_blobs_total"), 1.0);
        for seed in seeds {
            assert_eq!(node.chunk(candidate(seed).0.hash(), 0).await, (seed < 40).then(|| chunk_of(seed)));
        }

        node.harness.signal_finality(node.block(1, &[7]).id, &[]);
        node.import_empty_blocks(2..=700).await;
        assert_eq!(
            (node.holds(6).await, node.chunk(candidate(7).0.hash(), 0).await),
            (false, Some(chunk_of(7)))
        );
        assert_eq!(files.list().unwrap(), [name]);
        node.import_empty_blocks(701..=RETENTION + 2).await;
        assert_eq!(files.list().unwrap(), [""; 0]);
    });
}

#[test]
fn data_is_kept_by_what_became_of_its_candidate() {
    Harness::run(async {
        let files = Arc::new(MemoryFiles::default());
        let (node, [never_included, on_fork, finalized]) = (Node::on_files(&files), [1, 2, 3]);
        for seed in [never_included, on_fork, finalized] {
            node.store(candidate(seed)).await.unwrap();
        }
        let (winner, fork) = (node.block(1, &[finalized]), node.block(2, &[on_fork, finalized]));
        let held = async || {
            [node.holds(never_included).await, node.holds(on_fork).await, node.holds(finalized).await]
        };
        node.import_empty_blocks(3..=600).await;
        assert_eq!(held().await, [true, true, true]);
        node.import_empty_blocks(601..=601).await;
        assert_eq!(held().await, [false, true, true]);
        // Finality stalls for longer than the retention.
        node.import_empty_blocks(602..=2500).await;
        node.harness.signal_finality(winner.id, &[fork.id.hash]);
        node.import_empty_blocks(2501..=3100).await;
        assert_eq!(held().await, [false, true, true]);
        node.import_empty_blocks(3101..=2500 + RETENTION).await;
        assert_eq!(held().await, [false, false, true]);
        node.import_empty_blocks(3501..=3501).await;
        assert_eq!(held().await, [false, false, false]);
        assert!(files.list().unwrap().is_empty());
    });
}

#[test]
fn a_block_finalized_unseen_may_have_included_what_we_hold() {
    Harness::run(async {
        let node = Node::start(&Edges::in_memory());
        node.store(candidate(1)).await.unwrap();
        node.harness.signal_finality(Harness::block(1, Slot(1), BlockContext::default()).id, &[]);
        node.import_empty_blocks(2..=RETENTION).await;
        assert!(node.holds(1).await);
        node.import_empty_blocks(RETENTION + 1..=RETENTION + 1).await;
        assert!(!node.holds(1).await);
    });
}

/// The released data directories are those of a lone validator, which stores no chunk.
#[test]
fn a_chunk_as_the_first_release_stores_it_is_served_and_expires() {
    let (bundle, hash) =
        ("90cc0bcbd4eeed1c014fb4a1b9ee2cd58e4b94b37b35cc58b51fdb6bf34a71f6", "07".repeat(32));
    let file = format!("0377fbb6 35000000 7bcd714f {hash} 02000000 146368756e6b 03000000 041470726f6f66");
    let expiry = "58d4496b00000000";
    let entries = [
        ("availability/cursor", String::new(), expiry.into()),
        ("availability/bundles", bundle.into(), "01000000".into()),
        ("availability/entries", hash.clone(), format!("{expiry} 04 00 02000000 {bundle} 04000000 3d000000")),
        ("availability/expiries", format!("{expiry} {hash}"), String::new()),
    ];
    let bytes = |hex: &str| from_hex(&format!("0x{}", hex.replace(' ', ""))).unwrap();
    let entries = entries
        .map(|(table, key, value)| ([table.encode(), bytes(&key)].concat(), Some(bytes(&value).into())));
    for index in [Batch(entries.into()), Batch::default()] {
        Harness::run(async {
            let (mut edges, files) = (Edges::in_memory(), Arc::new(MemoryFiles::default()));
            edges.disk = Disk::new(Arc::new(MemoryDatabase::default()), files.clone());
            edges.disk.db.write(index).unwrap();
            files.write(&format!("chunks-0x{bundle}"), &[&bytes(&file)], true).unwrap();
            let node = Node::start(&edges);
            node.harness.advance(Duration::from_millis(1)).await;
            let chunk =
                ErasureChunk { chunk: "chunk".into(), index: ChunkIndex(3), proof: vec!["proof".into()] };
            assert_eq!(node.chunk(CandidateHash([7; 32]), 2).await, Some(chunk));
            node.import_empty_blocks(1..=601).await;
            assert_eq!(files.list().unwrap(), [""; 0]);
        });
    }
}

/// It is full, and its one file cannot be read.
struct BrokenDisk;

impl Files for BrokenDisk {
    fn read(&self, _: &str) -> Result<Option<Bytes>, DiskError> {
        Err(DiskError::Io("a bad sector".into()))
    }

    fn write(&self, _: &str, _: &[&[u8]], _: bool) -> Result<(), DiskError> {
        Err(DiskError::Full)
    }

    fn append(&self, _: &str, _: &[u8]) -> Result<(), DiskError> {
        Err(DiskError::Full)
    }

    fn remove(&self, _: &str) -> Result<(), DiskError> {
        Err(DiskError::Full)
    }

    fn list(&self) -> Result<Vec<String>, DiskError> {
        Ok(vec![format!("chunks-{}", Hash::default())])
    }
}

#[test]
fn an_unreadable_file_is_passed_over_but_a_full_disk_is_fatal_and_the_write_is_not_acknowledged() {
    Harness::run(async {
        let mut edges = Edges::in_memory();
        edges.disk = Disk::new(Arc::new(MemoryDatabase::default()), Arc::new(BrokenDisk));
        let node = Node::start(&edges);
        node.harness.advance(SLOT).await;
        assert!(matches!(node.store(candidate(1)).await, Err(StoreError::Unavailable(_))));
        assert!(edges.fatal.reason().unwrap().contains("the disk is full"));
    });
}
