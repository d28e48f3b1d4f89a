//! The tests play a runtime whose transactions are three bytes: account, nonce and priority.

use crate::{
    Buses, TransactionPool,
    pool::{Limits, Pool, Refusal},
};
use baton_messages::{wire::Notice, *};
use baton_orchestrator::{Edges, Harness};
use baton_primitives::{
    Block, BlockId, Bytes, Extrinsic, Hash, Header, Slot, babe,
    grandpa::VoterSet,
    runtime::{Offence, RuntimeError, ValidTransaction},
};
use baton_store::{Batch, Blocks, Database, Disk, DiskError, MemoryDatabase, MemoryFiles};
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

const SLOT: Duration = Duration::from_millis(1200);
const PRIVATE_ACCOUNT: u8 = 8;
const REPORTING_ACCOUNT: u8 = 9;

fn transaction(account: u8, nonce: u8, priority: u8) -> Extrinsic {
    Extrinsic(vec![account, nonce, priority].into())
}

fn validate(transaction: &Extrinsic, on_chain: &[Extrinsic]) -> Result<ValidTransaction, RuntimeError> {
    let [account, nonce, priority] = transaction.0[..] else {
        return Err(RuntimeError::Rejected("malformed".into()));
    };
    let next = on_chain.iter().filter(|other| other.0[0] == account).count() as u8;
    if nonce < next {
        return Err(RuntimeError::Rejected(format!("nonce {nonce} is used up")));
    }
    Ok(ValidTransaction {
        priority: priority.into(),
        requires: (nonce > next).then(|| vec![account, nonce - 1]).into_iter().collect(),
        provides: vec![vec![account, nonce]],
        longevity: 64,
        propagate: account != PRIVATE_ACCOUNT,
    })
}

fn insert(pool: &mut Pool, transaction: &Extrinsic) -> Result<(), Refusal> {
    pool.insert(transaction.hash(), transaction.clone(), validate(transaction, &[]).unwrap(), 0)
}

fn ready(pool: &Pool) -> Vec<Extrinsic> {
    pool.ready().cloned().collect()
}

#[test]
fn priority_orders_what_the_tags_allow() {
    let mut pool = Pool::default();
    let all = [transaction(1, 1, 9), transaction(1, 0, 1), transaction(2, 0, 5), transaction(3, 1, 7)];
    all.iter().for_each(|it| insert(&mut pool, it).unwrap());
    assert_eq!(ready(&pool), [2, 1, 0].map(|index| all[index].clone()));
    pool.include(all[1].hash(), 1);
    assert_eq!(ready(&pool), [0, 2].map(|index| all[index].clone()));
    pool.finalize(1);
    assert_eq!((ready(&pool).len(), pool.len()), (2, 3));
    pool.finalize(65);
    assert_eq!((pool.len(), pool.bytes, pool.waiting), (0, 0, 0));
}

#[test]
fn only_a_higher_priority_replaces() {
    let (mut pool, first) = (Pool::default(), transaction(1, 0, 5));
    insert(&mut pool, &first).unwrap();
    assert_eq!(insert(&mut pool, &transaction(1, 0, 4)), Err(Refusal::Outranked(first.hash())));
    insert(&mut pool, &transaction(1, 0, 6)).unwrap();
    assert_eq!(ready(&pool), [transaction(1, 0, 6)]);
}

#[test]
fn a_full_pool_evicts_only_for_something_better() {
    for limits in [Limits { count: 2, bytes: 1000 }, Limits { count: 1000, bytes: 14 }] {
        let mut pool = Pool::with_limits(limits);
        insert(&mut pool, &transaction(1, 0, 5)).unwrap();
        insert(&mut pool, &transaction(2, 0, 3)).unwrap();
        assert_eq!(insert(&mut pool, &transaction(3, 0, 3)), Err(Refusal::Full));
        insert(&mut pool, &transaction(4, 0, 4)).unwrap();
        assert_eq!(ready(&pool), [transaction(1, 0, 5), transaction(4, 0, 4)]);
    }
}

fn voters() -> Arc<Voters> {
    let set = VoterSet::new(&[(Default::default(), 1)]).unwrap();
    Arc::new(Voters { id: Default::default(), set, base: BlockId::default() })
}

struct Node {
    harness: Harness,
    blocks: Blocks,
    genesis: BlockId,
}

impl Node {
    async fn start(disk: &Disk) -> Self {
        let mut edges = Edges::in_memory();
        edges.disk = disk.clone();
        let harness = Harness::start::<PoolMessage, _>(&edges, |wiring| {
            TransactionPool::new(
                SLOT,
                Buses { network: wiring.sender(), runtime: wiring.sender() },
                wiring.edges(),
            )
            .with_epoch_slots(1000)
        });
        let node = Self { harness, blocks: Blocks::new(disk), genesis: Header::default().id() };
        node.store(&Block { header: Header::default(), extrinsics: vec![] });
        node.finalize(node.genesis).await;
        node
    }

    fn store(&self, block: &Block) {
        let mut batch = Batch::default();
        self.blocks.put(&mut batch, block).unwrap();
        self.blocks.set_best(&mut batch, block.header.id());
        self.harness.edges().disk.db.write(batch).unwrap();
    }

    /// Imports a block as the best.
    async fn extend(&self, parent: BlockId, extrinsics: &[Extrinsic]) -> BlockId {
        let extrinsics_root = Hash::of_encoded(&extrinsics);
        let header = Header {
            parent_hash: parent.hash,
            number: parent.number + 1,
            extrinsics_root,
            ..Header::default()
        };
        self.store(&Block { header: header.clone(), extrinsics: extrinsics.into() });
        let id = header.id();
        let block =
            Arc::new(RelayBlock { id, header, slot: Slot(0), story: None, context: Default::default() });
        let update = ActiveLeaves { block, activated: true, deactivated: vec![], voters: voters() };
        self.harness.signal(Signal::ActiveLeaves(Arc::new(update)));
        self.run(1).await;
        id
    }

    async fn finalize(&self, block: BlockId) {
        let update = Finalized { block, newly_final: vec![], discarded: vec![], voters: voters() };
        self.harness.signal(Signal::BlockFinalized(Arc::new(update)));
        self.run(1).await;
    }

    /// Plays the runtime for some quarters of a slot.
    async fn run(&self, quarters: u32) {
        for _ in 0..quarters * 5 {
            self.harness.advance(SLOT / 20).await;
            for message in self.harness.sent() {
                match message {
                    RuntimeApiMessage::ValidateTransaction { at, transaction, reply, .. } => {
                        let block = |hash: &Hash| self.blocks.block(hash).unwrap();
                        let chain =
                            std::iter::successors(block(&at), |child| block(&child.header.parent_hash));
                        reply.send(validate(
                            &transaction,
                            &chain.flat_map(|it| it.extrinsics).collect::<Vec<_>>(),
                        ));
                    }
                    RuntimeApiMessage::OffenceReport { reply, .. } => {
                        reply.send(Ok(Some(transaction(REPORTING_ACCOUNT, 0, 9))))
                    }
                    other => panic!("asked {other:?}"),
                }
            }
        }
    }

    async fn submit(&self, transaction: &Extrinsic) -> Result<Hash, String> {
        let answer = self
            .harness
            .sender()
            .ask(SLOT, |reply| PoolMessage::Submit { transaction: transaction.clone(), reply });
        self.run(1).await;
        answer.await.unwrap()
    }

    async fn ready(&self, parent: BlockId) -> Vec<Extrinsic> {
        self.harness
            .sender()
            .ask(SLOT, |reply| PoolMessage::Ready { parent: parent.hash, reply })
            .await
            .unwrap()
    }

    fn gossiped(&self) -> Vec<Extrinsic> {
        let carried = |message| {
            if let NetworkMessage::Notify(_, Notice::Transactions(all)) = message { all } else { vec![] }
        };
        self.harness.sent().into_iter().flat_map(carried).collect()
    }

    fn metric(&self, name: &str) -> f64 {
        self.harness.edges().metrics.value(name, &[])
    }
}

#[test]
fn a_client_gets_the_hash_or_the_runtimes_reason() {
    Harness::run(async {
        let (node, paid) = (Node::start(&Disk::in_memory()).await, transaction(1, 0, 1));
        assert_eq!(node.submit(&paid).await, Ok(paid.hash()));
        assert_eq!(node.submit(&paid).await, Ok(paid.hash()));
        node.extend(node.genesis, &[paid]).await;
        assert_eq!(node.submit(&transaction(1, 0, 2)).await, Err("nonce 0 is used up".into()));
    });
}

#[test]
fn an_abandoned_block_loses_no_transaction() {
    Harness::run(async {
        let (node, paid) = (Node::start(&Disk::in_memory()).await, [transaction(1, 0, 1)]);
        node.submit(&paid[0]).await.unwrap();
        let abandoned = node.extend(node.genesis, &paid).await;
        assert_eq!((node.ready(abandoned).await, node.ready(node.genesis).await), (vec![], paid.to_vec()));
        let survivor = node.extend(node.genesis, &[]).await;
        node.finalize(survivor).await;
        assert_eq!(node.ready(survivor).await, paid);
        node.finalize(node.extend(survivor, &paid).await).await;
        assert_eq!(node.metric("baton_pool_transactions"), 0.0);
    });
}

#[test]
fn a_transaction_that_turns_invalid_is_dropped_only_when_that_is_final() {
    Harness::run(async {
        let node = Node::start(&Disk::in_memory()).await;
        node.submit(&transaction(1, 0, 1)).await.unwrap();
        let rival = node.extend(node.genesis, &[transaction(1, 0, 2)]).await;
        let next = node.extend(rival, &[]).await;
        assert_eq!((node.ready(next).await, node.metric("baton_pool_transactions")), (vec![], 1.0));
        node.finalize(rival).await;
        node.extend(next, &[]).await;
        assert_eq!(node.metric("baton_pool_transactions"), 0.0);
    });
}

#[test]
fn gossip_is_checked_and_flooded_once_and_repeated_while_it_waits() {
    Harness::run(async {
        let (node, public) = (Node::start(&Disk::in_memory()).await, [transaction(1, 0, 1)]);
        let message = vec![public[0].clone(), transaction(PRIVATE_ACCOUNT, 0, 1), Extrinsic(vec![0].into())];
        for _ in 0..2 {
            node.harness.send(PoolMessage::Transactions(Received {
                peer: PeerId::default(),
                message: message.clone(),
            }));
            node.run(1).await;
        }
        assert_eq!(
            (node.gossiped(), node.metric("baton_pool_refused_transactions_total")),
            (public.to_vec(), 1.0)
        );
        node.run(16).await;
        assert_eq!(node.gossiped(), public);
        node.extend(node.genesis, &public).await;
        node.run(16).await;
        assert_eq!(node.gossiped(), []);
    });
}

/// The last thing that one stranger sends is the honest transaction, which is the first to be dropped.
#[test]
fn strangers_that_fill_the_intake_make_room_for_another_peer() {
    for (count, bytes) in [(2047, 8), (5, 1 << 20)] {
        Harness::run(async {
            let (node, honest) = (Node::start(&Disk::in_memory()).await, transaction(1, 0, 1));
            let hear = |peer, message| {
                let peer = baton_primitives::crypto::ed25519::Public([peer; 32]);
                node.harness.send(PoolMessage::Transactions(Received { peer, message }));
            };
            for stranger in 1..=8 {
                let junk = (0..count).map(|nth: u32| {
                    let mut junk = [&[stranger][..], &nth.to_le_bytes()].concat();
                    junk.resize(bytes, 0);
                    Extrinsic(junk.into())
                });
                hear(stranger, junk.chain((stranger == 1).then(|| honest.clone())).collect());
            }
            hear(9, vec![honest.clone()]);
            node.run(1).await;
            assert_eq!(node.ready(node.genesis).await, [honest]);
        });
    }
}

#[test]
fn an_offence_is_pursued_across_a_restart_until_its_report_is_final() {
    let (disk, report) = (Disk::in_memory(), [transaction(REPORTING_ACCOUNT, 0, 9)]);
    Harness::run(async {
        let node = Node::start(&disk).await;
        for slot in 0..10 {
            let (first, second) = Default::default();
            let proof =
                babe::EquivocationProof { offender: Default::default(), slot: Slot(slot), first, second };
            node.harness.send(PoolMessage::ReportOffence {
                offence: Offence::Babe(Box::new(proof)),
                at: node.genesis.hash,
            });
        }
        node.harness.advance(SLOT).await;
        assert_eq!(node.metric("baton_pool_offence_reports"), 4.0);
    });
    Harness::run(async {
        let node = Node::start(&disk).await;
        node.run(8).await;
        assert_eq!(node.ready(node.genesis).await, report);
        let block = node.extend(node.genesis, &report).await;
        node.run(16).await;
        assert_eq!(node.metric("baton_pool_offence_reports"), 4.0);
        node.finalize(block).await;
        node.run(8).await;
        assert_eq!(node.metric("baton_pool_offence_reports"), 0.0);
    });
    assert_eq!(Harness::run(async { Node::start(&disk).await.metric("baton_pool_offence_reports") }), 0.0);
}

#[test]
fn proofs_that_cannot_be_punished_do_not_crowd_out_one_about_a_real_block() {
    let disk = Disk::in_memory();
    Harness::run(async {
        let node = Node::start(&disk).await;
        let real = Blocks::new(&disk).header(&node.genesis.hash).unwrap().unwrap();
        let invented = Header { number: 77, ..Header::default() };
        let offence = |slot, first: &Header| {
            let (first, second) = (first.clone(), invented.clone());
            let proof =
                babe::EquivocationProof { offender: Default::default(), slot: Slot(slot), first, second };
            Offence::Babe(Box::new(proof))
        };
        for (slot, first) in (100..110).map(|slot| (slot, &invented)).chain([(5, &real), (200, &invented)]) {
            node.harness
                .send(PoolMessage::ReportOffence { offence: offence(slot, first), at: node.genesis.hash });
        }
        node.harness.advance(SLOT).await;
        let kept = crate::reports::OFFENCES.all(&*disk.db).unwrap();
        assert!(kept.len() == 4 && kept.iter().any(|(_, (it, _))| *it == offence(5, &real)));
    });
}

#[test]
fn old_proofs_against_many_former_keys_do_not_crowd_out_a_later_one() {
    let disk = Disk::in_memory();
    Harness::run(async {
        let node = Node::start(&disk).await;
        let offence = |key: u64, slot| {
            let offender = baton_primitives::crypto::sr25519::Public(Hash::of_encoded(&key).0);
            let (first, second) = Default::default();
            Offence::Babe(Box::new(babe::EquivocationProof { offender, slot: Slot(slot), first, second }))
        };
        let decoys = |keys: std::ops::Range<u64>| keys.map(|key| (key, [7, u64::MAX][key as usize % 2]));
        for (key, slot) in decoys(0..1024).chain([(5000, 100)]).chain(decoys(1024..2200)) {
            node.harness
                .send(PoolMessage::ReportOffence { offence: offence(key, slot), at: node.genesis.hash });
            node.harness.advance(SLOT / 10_000).await;
        }
        let kept = crate::reports::OFFENCES.all(&*disk.db).unwrap();
        assert!(kept.len() == 1024 && kept.iter().any(|(_, (it, _))| *it == offence(5000, 100)));
    });
}

#[derive(Default)]
struct CountsFlushes(MemoryDatabase, AtomicUsize);

impl Database for CountsFlushes {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, DiskError> {
        self.0.get(key)
    }

    fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>, DiskError> {
        self.0.scan(prefix)
    }

    fn write(&self, batch: Batch) -> Result<(), DiskError> {
        self.0.write(batch)
    }

    fn flush(&self) -> Result<(), DiskError> {
        self.1.fetch_add(1, Relaxed);
        Ok(())
    }
}

#[test]
fn the_first_proof_in_a_slot_is_flushed_at_once_and_the_rest_together() {
    let db = Arc::new(CountsFlushes::default());
    Harness::run(async {
        let node = Node::start(&Disk::new(db.clone(), Arc::new(MemoryFiles::default()))).await;
        for slot in 0..100 {
            let (offender, first, second) = Default::default();
            let offence = Offence::Babe(Box::new(babe::EquivocationProof {
                offender,
                slot: Slot(slot),
                first,
                second,
            }));
            node.harness.send(PoolMessage::ReportOffence { offence, at: node.genesis.hash });
        }
        for (pause, flushes) in [(SLOT / 1000, 1), (3 * SLOT, 2)] {
            node.harness.advance(pause).await;
            assert_eq!(db.1.load(Relaxed), flushes);
        }
    });
}
