use crate::{AvailabilityRecovery, Buses};
use baton_erasure::{Code, Coder, Encoded};
use baton_messages::{wire::*, *};
use baton_orchestrator::{Edges, Harness};
use baton_primitives::{
    ChunkIndex, CoreIndex, ValidatorIndex,
    crypto::{ed25519, sr25519::Public},
    parachain::*,
};
use futures::FutureExt;
use parity_scale_codec::Encode;
use std::{collections::BTreeSet, sync::Arc, time::Duration};

const SLOT: Duration = Duration::from_millis(600);
const CORE: CoreIndex = CoreIndex(1);
const BACKERS: [u8; 3] = [4, 5, 6];

fn data(seed: u8) -> AvailableData {
    AvailableData {
        pov: Pov((0..5000u32).map(|at| (at % 251) as u8 ^ seed).collect()),
        validation_data: Default::default(),
    }
}

fn encode(data: &AvailableData) -> Encoded {
    Coder::new(Code::Matrix).encode(10, data).unwrap()
}

/// Validators 6 to 9 hold the systematic chunks of [`CORE`].
fn session() -> Arc<Session> {
    let keys: Vec<_> = (0..10).map(|at| Public([at; 32])).collect();
    let info = SessionInfo { validators: keys.clone(), discovery_keys: keys, ..Default::default() };
    Arc::new(Session { info, features: NodeFeatures([true; 4].into_iter().collect()), ..Default::default() })
}

enum Peer {
    Hangs,
    Empty,
    HasData(AvailableData),
    HasChunk,
    ForgesChunk,
    /// One more than there are validators.
    HasSurplusChunk,
}

#[derive(Default)]
struct Seen {
    took: Duration,
    requests: usize,
    asked_for_chunks: BTreeSet<u8>,
    faults: Vec<(u8, &'static str)>,
}

/// A node that recovers a candidate with the hashes of `data(0)` and the root of `chunks`.
struct Node {
    harness: Harness,
    chunks: Encoded,
    stored: Option<AvailableData>,
    session: Arc<Session>,
}

impl Node {
    fn new(chunks: Encoded) -> Self {
        let harness = Harness::start::<RecoveryMessage, _>(&Edges::in_memory(), |wiring| {
            let buses = Buses { network: wiring.sender(), store: wiring.sender() };
            AvailabilityRecovery::new(Coder::new(Code::Matrix), SLOT, buses, wiring.edges())
        });
        Self { harness, chunks, stored: None, session: session() }
    }

    fn ask(&self) -> impl Future<Output = Recovered> + Unpin + use<> {
        let descriptor = CandidateDescriptor {
            pov_hash: data(0).pov.hash(),
            persisted_validation_data_hash: data(0).validation_data.hash(),
            erasure_root: self.chunks.root(),
            ..Default::default()
        };
        let receipt = Box::new(CandidateReceipt { descriptor, ..Default::default() });
        let holders = BACKERS.map(|at| ValidatorIndex(at.into())).to_vec();
        let question = |reply| RecoveryMessage::Recover {
            receipt,
            session: self.session.clone(),
            core: Some(CORE),
            holders,
            reply,
        };
        self.harness.sender().ask(SLOT * 100, question).map(Result::unwrap)
    }

    fn response(&self, peer: Peer, request: Request) -> Vec<u8> {
        let chunk = |validator| self.chunks.chunk(session().chunk_index(validator, CORE));
        match (peer, request) {
            (Peer::HasData(data), Request::AvailableData(_)) => Some(data).encode(),
            (Peer::HasChunk, Request::Chunk(request)) => chunk(request.validator).encode(),
            (Peer::ForgesChunk, Request::Chunk(request)) => chunk(request.validator)
                .map(|chunk| ErasureChunk { index: ChunkIndex(chunk.index.0 ^ 1), ..chunk })
                .encode(),
            (Peer::HasSurplusChunk, Request::Chunk(_)) => self.chunks.chunk(ChunkIndex(10)).encode(),
            _ => None::<()>.encode(),
        }
    }

    async fn recover(&self, peers: impl Fn(u8) -> Peer) -> (Recovered, Seen) {
        let (mut answer, mut seen, mut hanging) = (self.ask(), Seen::default(), Vec::new());
        loop {
            seen.took += Duration::from_millis(2);
            self.harness.advance(Duration::from_millis(2)).await;
            for message in self.harness.sent() {
                let AvailabilityStoreMessage::Data { reply, .. } = message else { panic!("{message:?}") };
                reply.send(self.stored.clone());
            }
            for message in self.harness.sent() {
                match message {
                    NetworkMessage::Request {
                        to: Recipient::Authority(Public(key)), request, reply, ..
                    } => {
                        seen.requests += 1;
                        seen.asked_for_chunks.extend(matches!(request, Request::Chunk(_)).then_some(key[0]));
                        match peers(key[0]) {
                            Peer::Hangs => hanging.push(reply),
                            peer => {
                                reply.send(Ok((ed25519::Public(key), self.response(peer, request).into())))
                            }
                        }
                    }
                    NetworkMessage::Report(peer, fault) => seen.faults.push((peer.0[0], fault.reason)),
                    other => panic!("{other:?}"),
                }
            }
            if let Some(recovered) = (&mut answer).now_or_never() {
                return (recovered, seen);
            }
        }
    }
}

#[test]
fn our_own_copy_is_used_only_if_it_is_the_right_data() {
    Harness::run(async {
        for (stored, requests) in [(data(0), 0), (data(1), 1)] {
            let node = Node { stored: Some(stored), ..Node::new(encode(&data(0))) };
            let (recovered, seen) = node.recover(|_| Peer::HasData(data(0))).await;
            assert_eq!((recovered, seen.requests), (Recovered::Data(data(0)), requests));
        }
    });
}

#[test]
fn askers_share_one_recovery_and_its_result() {
    Harness::run(async {
        let node = Node::new(encode(&data(0)));
        let concurrent = node.ask();
        assert_eq!(node.recover(|_| Peer::HasData(data(0))).await.1.requests, 1);
        assert_eq!(concurrent.await, Recovered::Data(data(0)));
        assert_eq!(node.ask().await, Recovered::Data(data(0)));
    });
}

#[test]
fn without_whole_data_the_systematic_chunks_suffice() {
    Harness::run(async {
        let (recovered, seen) = Node::new(encode(&data(0))).recover(|_| Peer::HasChunk).await;
        assert_eq!(recovered, Recovered::Data(data(0)));
        assert_eq!(seen.asked_for_chunks, BTreeSet::from([6, 7, 8, 9]));
    });
}

#[test]
fn hanging_backers_and_a_forger_cost_less_than_a_slot() {
    Harness::run(async {
        let peers = |peer| match peer {
            4..=6 | 8 => Peer::Hangs,
            7 => Peer::ForgesChunk,
            _ => Peer::HasChunk,
        };
        let (recovered, seen) = Node::new(encode(&data(0))).recover(peers).await;
        assert_eq!((recovered, seen.faults), (Recovered::Data(data(0)), vec![(7, "bad_chunk_proof")]));
        assert!(seen.took < SLOT, "{:?}", seen.took);
    });
}

#[test]
fn too_few_chunks_give_no_verdict_and_a_retry_succeeds() {
    Harness::run(async {
        let node = Node::new(encode(&data(0)));
        let peers = |peer| match peer {
            0..=2 => Peer::HasChunk,
            3..=6 => Peer::Hangs,
            _ => Peer::Empty,
        };
        assert_eq!(node.recover(peers).await.0, Recovered::Unavailable);
        let (recovered, _) = node.recover(|peer| if peer < 4 { Peer::HasChunk } else { Peer::Empty }).await;
        assert_eq!(recovered, Recovered::Data(data(0)));
    });
}

#[test]
fn other_data_blames_the_peer_and_not_the_candidate() {
    Harness::run(async {
        let (recovered, mut seen) = Node::new(encode(&data(0))).recover(|_| Peer::HasData(data(1))).await;
        seen.faults.sort();
        assert_eq!(recovered, Recovered::Unavailable);
        assert_eq!(seen.faults, BACKERS.map(|backer| (backer, "wrong_available_data")));
    });
}

#[test]
fn a_bad_encoding_shows_from_whole_data_and_from_chunks() {
    Harness::run(async {
        let garbage = Coder::new(Code::Matrix).encode_bytes(10, &[0xff; 4000]).unwrap();
        let (recovered, seen) = Node::new(garbage.clone()).recover(|_| Peer::HasData(data(0))).await;
        assert_eq!((recovered, seen.faults), (Recovered::BadEncoding, vec![]));
        let (recovered, seen) = Node::new(garbage).recover(|_| Peer::HasChunk).await;
        assert_eq!((recovered, seen.faults), (Recovered::BadEncoding, vec![]));
    });
}

#[test]
fn a_root_over_a_surplus_chunk_is_a_bad_encoding_and_not_missing_data() {
    Harness::run(async {
        let node = Node::new(Coder::new(Code::Matrix).encode(11, &data(0)).unwrap());
        let peers = |peer| if peer == 6 { Peer::HasSurplusChunk } else { Peer::HasChunk };
        assert_eq!(node.recover(peers).await.0, Recovered::BadEncoding);
    });
}

/// Two forks can seat different validators under one index, and a checker of one must not get the other's finding.
#[test]
fn a_bad_encoding_for_another_set_is_not_remembered_for_the_candidates_own() {
    Harness::run(async {
        let mut node = Node::new(encode(&data(0)));
        Arc::make_mut(&mut node.session).info.validators.pop();
        assert_eq!(node.recover(|_| Peer::HasData(data(0))).await.0, Recovered::BadEncoding);
        node.session = session();
        assert_eq!(node.recover(|_| Peer::HasData(data(0))).await.0, Recovered::Data(data(0)));
    });
}
