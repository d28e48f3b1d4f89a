use crate::{AvailabilityDistribution, Buses};
use baton_erasure::{Code, Coder, Encoded};
use baton_messages::{AvailabilityDistributionMessage as Message, wire::*, *};
use baton_orchestrator::{Edges, Harness};
use baton_primitives::{
    ChunkIndex, CoreIndex, GroupIndex, Slot, ValidatorIndex,
    crypto::{
        KeyType, SecretUri, development_uri, ed25519,
        sr25519::{Pair, Public},
    },
    parachain::*,
};
use parity_scale_codec::Encode;
use std::{sync::Arc, time::Duration};

const SLOT_MS: u32 = 600;

fn uri(validator: u32) -> SecretUri {
    development_uri(validator as usize).parse().unwrap()
}

fn chunks() -> Encoded {
    Coder::new(Code::Matrix).encode_bytes(5, &(0..=255).collect::<Vec<u8>>()).unwrap()
}

/// Core 0 is free. Validators 1 to 4 backed the candidate on core 1.
fn block(slot: Slot) -> Arc<RelayBlock> {
    let info = SessionInfo {
        validators: (0..5).map(|at| Pair::from_uri(&uri(at)).public()).collect(),
        discovery_keys: (0..5).map(|at| Public([at; 32])).collect(),
        validator_groups: vec![(1..5).map(ValidatorIndex).collect()],
        ..Default::default()
    };
    let occupied = OccupiedCore {
        next_up_on_available: None,
        occupied_since: 1,
        time_out_at: 9,
        next_up_on_time_out: None,
        availability: Default::default(),
        group_responsible: GroupIndex(0),
        candidate_hash: CandidateHash([1; 32]),
        descriptor: CandidateDescriptor { erasure_root: chunks().root(), ..Default::default() },
    };
    let core = |at, occupied| Core { index: CoreIndex(at), occupied, next_para: None, group: GroupIndex(at) };
    let (session, cores) =
        (Arc::new(Session { info, ..Default::default() }), vec![core(0, None), core(1, Some(occupied))]);
    Harness::block(1, slot, BlockContext { session, cores, ..Default::default() })
}

fn start(is_validator: bool, activated: bool) -> (Harness, Arc<RelayBlock>) {
    let (edges, slot_duration) = (Edges::in_memory(), Duration::from_millis(SLOT_MS.into()));
    if is_validator {
        edges.keystore.insert(KeyType::PARA, &uri(0)).unwrap();
    }
    let harness = Harness::start::<Message, _>(&edges, move |wiring| {
        let buses = Buses { network: wiring.sender(), store: wiring.sender() };
        AvailabilityDistribution::new(slot_duration, buses, wiring.edges())
    });
    let block = block(Slot::at(edges.clock.now(), slot_duration));
    harness.signal_block(&block, activated, &[]);
    (harness, block)
}

#[derive(Default)]
struct Seen {
    stored: Vec<ErasureChunk>,
    /// With the millisecond.
    published: Vec<(u32, SignedBitfield)>,
    faults: Vec<(u8, &'static str)>,
}

/// Plays the store and the network for one slot. A backer that has no answer hangs.
async fn play(harness: &Harness, answer: impl Fn(u8) -> Option<ErasureChunk>) -> Seen {
    let (mut seen, mut hanging) = (Seen::default(), Vec::new());
    for millisecond in 0..SLOT_MS {
        harness.advance(Duration::from_millis(1)).await;
        for message in harness.sent() {
            match message {
                AvailabilityStoreMessage::HasChunk { reply, .. } => reply.send(false),
                AvailabilityStoreMessage::StoreChunk { chunk, reply, .. } => {
                    seen.stored.push(chunk);
                    reply.send(Ok(()));
                }
                other => panic!("{other:?}"),
            }
        }
        for message in harness.sent() {
            match message {
                NetworkMessage::Request { to: Recipient::Authority(Public(key)), reply, .. } => {
                    match answer(key[0]) {
                        None => hanging.push(reply),
                        chunk => reply.send(Ok((ed25519::Public(key), chunk.encode().into()))),
                    }
                }
                NetworkMessage::Report(peer, fault) => seen.faults.push((peer.0[0], fault.reason)),
                NetworkMessage::Publish(all) => {
                    seen.published.extend(all.into_iter().map(|gossip| match gossip {
                        Gossip::Bitfield(gossip) => (millisecond, gossip.bitfield),
                        other => panic!("{other:?}"),
                    }))
                }
                _ => {}
            }
        }
    }
    seen
}

fn signed(block: &RelayBlock, validator: u32, key: u32, bits: &[bool]) -> SignedBitfield {
    let bits = bits.iter().copied().collect();
    SignedBitfield::sign(
        bits,
        &block.signing_context(),
        ValidatorIndex(validator),
        &Pair::from_uri(&uri(key)),
    )
}

#[test]
fn gets_past_bad_backers_and_signs_before_the_deadline() {
    Harness::run(async {
        let (harness, block) = start(true, true);
        let ours = chunks().chunk(ChunkIndex(0));
        let seen = play(&harness, |backer| match backer {
            1 => None,
            2 => ours.clone().map(|chunk| ErasureChunk { chunk: vec![0; 128].into(), ..chunk }),
            3 => chunks().chunk(ChunkIndex(3)),
            _ => ours.clone(),
        })
        .await;
        assert_eq!(seen.faults, [(2, "bad_chunk_proof"), (3, "wrong_chunk_index")]);
        assert_eq!(seen.stored, [ours.unwrap()]);
        let [(at, bitfield)] = &seen.published[..] else { panic!("{:?}", seen.published) };
        assert_eq!(*bitfield, signed(&block, 0, 0, &[false, true]));
        assert!(*at < SLOT_MS / 4);
    });
}

#[test]
fn a_large_chunk_is_checked_as_a_small_one_is() {
    Harness::run(async {
        let (harness, _) = start(true, true);
        let ours = chunks().chunk(ChunkIndex(0));
        let forged = ours.clone().map(|chunk| ErasureChunk { chunk: vec![0; 1 << 20].into(), ..chunk });
        let seen = play(&harness, |backer| if backer == 1 { forged.clone() } else { ours.clone() }).await;
        assert_eq!((seen.faults, seen.stored), (vec![(1, "bad_chunk_proof")], vec![ours.unwrap()]));
    });
}

#[test]
fn at_the_deadline_it_vouches_only_for_what_it_holds() {
    Harness::run(async {
        let (harness, block) = start(true, true);
        let seen = play(&harness, |_| None).await;
        let [(at, bitfield)] = &seen.published[..] else { panic!("{:?}", seen.published) };
        assert_eq!(*bitfield, signed(&block, 0, 0, &[false, false]));
        assert!(at.abs_diff(SLOT_MS / 2) <= 1);
    });
}

#[test]
fn a_shunned_candidate_gets_no_bit_of_ours_and_none_in_our_blocks() {
    Harness::run(async {
        let (harness, block) = start(true, true);
        let (relay_parent, early) = (block.id.hash, signed(&block, 1, 1, &[false, true]));
        let message = BitfieldGossip { relay_parent, bitfield: early };
        harness.send(Message::Gossip(vec![Received { peer: PeerId::default(), message }]));
        harness.send(Message::Shun { candidates: vec![CandidateHash([1; 32])], backers: Vec::new() });
        let seen = play(&harness, |_| chunks().chunk(ChunkIndex(0))).await;
        assert_eq!((seen.stored.len(), seen.published.len()), (1, 2));
        let offered =
            harness.sender().ask(Duration::from_secs(1), |reply| Message::Bitfields { relay_parent, reply });
        assert_eq!(offered.await.unwrap(), [signed(&block, 0, 0, &[false, false])]);
    });
}

#[test]
fn fetches_without_signing_if_the_block_is_no_leaf_or_signing_is_off() {
    for activated in [false, true] {
        Harness::run(async {
            let (harness, _) = start(true, activated);
            harness.edges().record.set_listening(activated);
            let seen = play(&harness, |_| chunks().chunk(ChunkIndex(0))).await;
            assert_eq!((seen.stored.len(), seen.published.len()), (1, 0));
            assert_eq!(
                harness.edges().metrics.value("baton_bitfield_duties_total", &[]),
                f64::from(activated)
            );
        });
    }
}

#[test]
fn a_node_without_keys_collects_one_sound_bitfield_for_each_validator() {
    Harness::run(async {
        let (harness, block) = start(false, true);
        let relay_parent = block.id.hash;
        let all = [
            signed(&block, 3, 3, &[false, true]),
            signed(&block, 1, 1, &[false, true]),
            signed(&block, 1, 1, &[false, false]),
            signed(&block, 9, 2, &[false, true]),
            signed(&block, 2, 2, &[true, true]),
            signed(&block, 2, 2, &[false]),
            signed(&block, 2, 4, &[false, true]),
        ];
        let received = |(bitfield, peer)| Received {
            peer: ed25519::Public([peer; 32]),
            message: BitfieldGossip { relay_parent, bitfield },
        };
        harness.send(Message::Gossip(all.clone().into_iter().zip(0..).map(received).collect()));
        let seen = play(&harness, |_| panic!("it has no chunk to fetch")).await;
        let malformed = "malformed_bitfield";
        assert_eq!(
            seen.faults,
            [(3, "bitfield_of_outsider"), (4, malformed), (5, malformed), (6, "bad_bitfield_signature")]
        );
        assert_eq!(seen.published.len(), 2);
        let collected =
            harness.sender().ask(Duration::from_secs(1), |reply| Message::Bitfields { relay_parent, reply });
        assert_eq!(collected.await.unwrap(), [all[1].clone(), all[0].clone()]);
    });
}
