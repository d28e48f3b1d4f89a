use super::*;
use crate::{
    Buses, CandidateBacking,
    collators::{Collators, Conduct},
};
use baton_orchestrator::Edges;
use baton_primitives::{crypto::KeyType, runtime::Offence};
use parity_scale_codec::Encode;
use std::{collections::BTreeMap, time::Duration};

const SLOT: Duration = Duration::from_millis(500);
const COLLATOR: u8 = 9;

fn validator_edges() -> Edges {
    let edges = Edges::in_memory();
    edges.keystore.insert(KeyType::PARA, &uri(0)).unwrap();
    edges
}

/// The subsystem, with the test as all its neighbours.
struct Node {
    harness: Harness,
    validity: Validity,
    outputs_acceptable: bool,
    storing: Result<(), StoreError>,
    /// The seed of what each peer serves. Other peers hang.
    serves: BTreeMap<u8, u8>,
    hanging: Vec<NetworkMessage>,
    requests: usize,
    validations: usize,
    stored: usize,
    published: Vec<SignedStatement>,
    faults: Vec<(u8, &'static str)>,
}

impl Node {
    fn start(edges: &Edges, serves: &[(u8, u8)]) -> Self {
        let harness = Harness::start::<BackingMessage, _>(edges, |wiring| {
            let (network, runtime, validation) = (wiring.sender(), wiring.sender(), wiring.sender());
            let (store, disputes, pool) = (wiring.sender(), wiring.sender(), wiring.sender());
            CandidateBacking::new(
                SLOT,
                Buses { network, runtime, validation, store, disputes, pool },
                wiring.edges(),
            )
        });
        Self {
            harness,
            validity: Validity::Valid,
            outputs_acceptable: true,
            storing: Ok(()),
            serves: serves.iter().copied().collect(),
            hanging: Vec::new(),
            requests: 0,
            validations: 0,
            stored: 0,
            published: Vec::new(),
            faults: Vec::new(),
        }
    }

    fn on_leaf(edges: &Edges, serves: &[(u8, u8)]) -> Self {
        let node = Self::start(edges, serves);
        node.harness.signal_block(&block(), true, &[]);
        node
    }

    fn advertise(&self) {
        let message = Advertisement { relay_parent: block().id.hash, core: CoreIndex(0) };
        self.harness.send(BackingMessage::Advertisement(Received { peer: peer(COLLATOR), message }));
    }

    fn receive(&self, statements: &[SignedStatement]) {
        let received = statements.iter().map(|message| Received { peer: peer(8), message: message.clone() });
        self.harness.send(BackingMessage::Statements(received.collect()));
    }

    fn own_statements(&self) -> Vec<SignedStatement> {
        self.published.iter().filter(|signed| signed.validator == ValidatorIndex(0)).cloned().collect()
    }

    async fn backed(&self) -> Vec<BackedCandidate> {
        let question = |reply| BackingMessage::Backed { relay_parent: block().id.hash, reply };
        self.harness.sender().ask(SLOT, question).await.unwrap()
    }

    async fn play_slot(&mut self) {
        for _ in 0..250 {
            self.harness.advance(SLOT / 250).await;
            self.harness.sent().into_iter().for_each(|message| self.play_network(message));
            for message in self.harness.sent() {
                match message {
                    RuntimeApiMessage::ValidationInputs { reply, .. } => {
                        reply.send(Ok(Some(Default::default())))
                    }
                    RuntimeApiMessage::CheckOutputs { reply, .. } => reply.send(Ok(self.outputs_acceptable)),
                    other => panic!("{other:?}"),
                }
            }
            for message in self.harness.sent() {
                let ValidationMessage::Validate { reply, .. } = message else { panic!("{message:?}") };
                self.validations += 1;
                reply.send(self.validity.clone());
            }
            for message in self.harness.sent() {
                let AvailabilityStoreMessage::StoreData { reply, .. } = message else {
                    panic!("{message:?}")
                };
                self.stored += 1;
                reply.send(self.storing.clone());
            }
        }
    }

    fn play_network(&mut self, message: NetworkMessage) {
        match message {
            NetworkMessage::Request { to, request, reply, timeout } => {
                self.requests += 1;
                let (Recipient::Peer(ed25519::Public([id, ..])) | Recipient::Authority(Public([id, ..]))) =
                    to;
                let response = match (self.serves.get(&id), &request) {
                    (None, _) => {
                        return self.hanging.push(NetworkMessage::Request { to, request, reply, timeout });
                    }
                    (Some(&seed), Request::Collation(_)) => {
                        Some((candidate(0, seed), data(seed).pov)).encode()
                    }
                    (Some(&seed), _) => Some(data(seed)).encode(),
                };
                reply.send(Ok((peer(id), response.into())));
            }
            NetworkMessage::Publish(all) => {
                self.published.extend(all.into_iter().map(|gossip| match gossip {
                    Gossip::Statement(signed) => signed,
                    other => panic!("{other:?}"),
                }))
            }
            NetworkMessage::Report(peer, fault) => self.faults.push((peer.0[0], fault.reason)),
            _ => {}
        }
    }
}

#[test]
fn an_advertisement_ahead_of_its_block_leads_to_a_backed_candidate() {
    Harness::run(async {
        let mut node = Node::start(&validator_edges(), &[(COLLATOR, 1)]);
        node.advertise();
        node.play_slot().await;
        node.harness.signal_block(&block(), true, &[]);
        node.play_slot().await;
        assert_eq!((node.own_statements(), node.stored), (vec![seconded(0, 1)], 1));
        assert_eq!(node.backed().await, []);
        node.receive(&[valid(2, 1)]);
        node.advertise();
        node.play_slot().await;
        assert_eq!((node.backed().await[0].candidate.clone(), node.requests), (candidate(0, 1), 1));

        node.harness.signal_block(&Harness::block(2, Slot(2), Default::default()), true, &[block().id.hash]);
        assert_eq!(node.backed().await.len(), 1);
        node.harness.signal_block(&Harness::block(4, Slot(4), Default::default()), true, &[]);
        assert_eq!(node.backed().await, []);
        assert!(matches!(node.harness.sent()[..], [NetworkMessage::Leave(Topic::Backing(_))]));
    });
}

#[test]
fn a_candidate_on_offer_twice_is_fetched_and_executed_once() {
    Harness::run(async {
        let mut node = Node::on_leaf(&validator_edges(), &[(COLLATOR, 1), (1, 1)]);
        node.advertise();
        node.receive(&[seconded(1, 1)]);
        node.play_slot().await;
        assert_eq!((node.own_statements(), node.requests, node.validations), (vec![valid(0, 1)], 1, 1));
    });
}

#[test]
fn a_hanging_collator_and_a_lying_seconder_do_not_stop_an_attestation() {
    Harness::run(async {
        let mut node = Node::on_leaf(&validator_edges(), &[(1, 7), (2, 1)]);
        node.advertise();
        node.receive(&[seconded(1, 1)]);
        node.play_slot().await;
        assert_eq!((node.own_statements(), node.validations), (vec![valid(0, 1)], 1));
        assert_eq!(node.faults, [(1, "wrong_available_data")]);
    });
}

#[test]
fn after_a_restart_only_the_same_candidate_is_seconded_again() {
    Harness::run(async {
        let edges = validator_edges();
        for (seed, expected) in [(1, vec![seconded(0, 1)]), (2, vec![]), (1, vec![seconded(0, 1)])] {
            let mut node = Node::on_leaf(&edges, &[(COLLATOR, seed)]);
            node.advertise();
            node.play_slot().await;
            assert_eq!(node.own_statements(), expected);
        }
    });
}

#[test]
fn an_invalid_collation_blames_its_collator_until_a_validator_seconds_it() {
    let invalid_code: fn(&mut Node) = |node| node.validity = Validity::Invalid("it trapped".into());
    let wrong_root: fn(&mut Node) = |node| node.storing = Err(StoreError::WrongErasureRoot);
    for spoil in [invalid_code, wrong_root] {
        Harness::run(async {
            let mut node = Node::on_leaf(&validator_edges(), &[(COLLATOR, 1), (1, 1)]);
            spoil(&mut node);
            node.advertise();
            node.play_slot().await;
            assert_eq!(node.faults, [(COLLATOR, "invalid_collation")]);
            assert!(node.harness.sent::<DisputeMessage>().is_empty());

            node.stored = 0;
            node.receive(&[seconded(1, 1)]);
            node.play_slot().await;
            let sent = node.harness.sent();
            let [DisputeMessage::FoundInvalid { receipt, session, opposing, .. }] = &sent[..] else {
                panic!("{sent:?}")
            };
            let claim = opposing[0]
                .claim(receipt.hash(), *session, &block().context.session.info.validators)
                .unwrap();
            assert!(KEYS[1].public().verify(&claim.message, &claim.signature));
            assert_eq!((node.own_statements(), node.stored, node.faults.len()), (vec![], 1, 1));
        });
    }
}

#[test]
fn local_faults_and_refused_outputs_lead_to_silence() {
    let spoilers: [fn(&mut Node); 4] = [
        |node| node.validity = Validity::CouldNotCheck("the worker died".into()),
        |node| node.storing = Err(StoreError::Unavailable("the disk is slow".into())),
        |node| node.outputs_acceptable = false,
        |node| node.harness.edges().record.set_listening(true),
    ];
    for spoil in spoilers {
        Harness::run(async {
            let mut node = Node::on_leaf(&validator_edges(), &[(1, 1)]);
            spoil(&mut node);
            node.receive(&[seconded(1, 1)]);
            node.play_slot().await;
            assert_eq!((node.own_statements(), node.validations, node.faults.len()), (vec![], 1, 0));
            assert!(node.harness.sent::<DisputeMessage>().is_empty());
        });
    }
}

#[test]
fn double_seconding_is_reported_once_and_a_third_is_not_passed_on() {
    Harness::run(async {
        let mut node = Node::on_leaf(&Edges::in_memory(), &[]);
        node.receive(&[seconded(3, 1), seconded(3, 1), seconded(3, 2), seconded(3, 3)]);
        node.play_slot().await;
        assert_eq!(node.published, [seconded(3, 1), seconded(3, 2)]);
        let sent = node.harness.sent();
        let [PoolMessage::ReportOffence { offence: Offence::Backing(proof), .. }] = &sent[..] else {
            panic!("{sent:?}")
        };
        assert!(proof.holds(&KEYS[3].public()));
    });
}

#[test]
fn a_node_without_keys_tables_sound_statements_and_reports_the_rest() {
    Harness::run(async {
        let mut node = Node::on_leaf(&Edges::in_memory(), &[]);
        let forged = SignedStatement { validator: ValidatorIndex(1), ..valid(2, 1) };
        let misplaced = sign(0, Statement::Seconded(Box::new(candidate(1, 1))));
        node.advertise();
        node.receive(&[valid(6, 1), forged, misplaced, valid(4, 1), seconded(3, 1)]);
        node.play_slot().await;
        assert_eq!(
            node.faults,
            ["statement_of_outsider", "bad_statement_signature", "misplaced_candidate"].map(|it| (8, it))
        );
        assert_eq!((node.published.len(), node.backed().await.len(), node.requests), (2, 1, 0));
    });
}

#[test]
fn a_seconding_by_our_key_that_we_did_not_make_stops_signing() {
    Harness::run(async {
        let mut node = Node::on_leaf(&validator_edges(), &[]);
        node.receive(&[seconded(0, 1)]);
        node.play_slot().await;
        assert!(node.harness.edges().record.may_sign().is_err());
    });
}

#[test]
fn a_flood_of_leaves_keeps_a_bounded_number_of_topics() {
    Harness::run(async {
        let node = Node::start(&Edges::in_memory(), &[]);
        for slot in 0..100 {
            node.harness.signal_block(&Harness::block(1, Slot(slot), block().context.clone()), true, &[]);
        }
        node.harness.advance(SLOT).await;
        let change = |message| if matches!(message, NetworkMessage::Join(_)) { 1 } else { -1 };
        assert_eq!(node.harness.sent().into_iter().map(change).sum::<i32>(), 64);
    });
}

#[test]
fn huge_secondings_are_rationed_and_leave_room_for_ordinary_ones() {
    Harness::run(async {
        let mut node = Node::on_leaf(&Edges::in_memory(), &[]);
        for validator in 1..6 {
            let mut huge = candidate(validator as u32 / 3, validator as u8);
            huge.commitments.head_data = HeadData(vec![0; 5 << 20].into());
            node.receive(&[sign(validator, Statement::Seconded(Box::new(huge)))]);
        }
        node.receive(&[seconded(0, 9)]);
        node.play_slot().await;
        let relayed: Vec<_> = node.published.iter().map(|signed| signed.validator.0).collect();
        assert_eq!(relayed, [1, 2, 3, 0]);
    });
}

#[test]
fn a_large_seconding_uses_up_its_allowance_until_it_is_backed_or_time_has_passed() {
    for (is_backed, slot, relayed) in [(false, 2, 1), (true, 2, 2), (false, 8, 2)] {
        Harness::run(async {
            let mut node = Node::on_leaf(&Edges::in_memory(), &[]);
            let large = |seed| large(1, seed, 4 << 20);
            node.receive(&[sign(3, Statement::Seconded(Box::new(large(1))))]);
            node.play_slot().await;
            let (receipt, head) = (large(1).to_receipt(), HeadData::default());
            let placed = PlacedCandidate { receipt, head, core: CoreIndex(1), group: GroupIndex(1) };
            let child = later_block(2, slot, Vec::from_iter(is_backed.then_some(placed)));
            node.harness.signal_block(&child, true, &[block().id.hash]);
            node.receive(&[seconded_on(&child, large(2))]);
            node.play_slot().await;
            assert_eq!(node.published.len(), relayed);
        });
    }
}

/// It has a child, or the chain has gone on without it, or it was withheld until then.
#[test]
fn a_large_seconding_on_a_past_leaf_takes_no_allowance() {
    for (slot, deactivated, is_withheld) in
        [(2, vec![block().id.hash], false), (3, vec![], false), (3, vec![], true)]
    {
        Harness::run(async {
            let mut node = Node::start(&Edges::in_memory(), &[]);
            let (past, latest) = (block(), later_block(2, slot, Vec::new()));
            for block in if is_withheld { [&latest, &past] } else { [&past, &latest] } {
                node.harness.signal_block(
                    block,
                    true,
                    if block.id == latest.id { &deactivated } else { &[] },
                );
                node.play_slot().await;
            }
            let statements =
                [seconded_large(3, 1, 4 << 20), seconded(4, 1), seconded_on(&latest, large(1, 2, 4 << 20))];
            node.receive(&statements);
            node.play_slot().await;
            let taken = statements.map(|statement| node.published.contains(&statement));
            assert_eq!(taken, [false, true, true], "slot {slot}, withheld: {is_withheld}");
        });
    }
}

fn later_block(number: u32, slot: u64, backed: Vec<PlacedCandidate>) -> Arc<RelayBlock> {
    let (session, cores) = (block().context.session.clone(), block().context.cores.clone());
    Harness::block(number, Slot(slot), BlockContext { session, cores, backed, ..Default::default() })
}

/// By validator 3.
fn seconded_on(block: &RelayBlock, mut candidate: CommittedReceipt) -> SignedStatement {
    candidate.descriptor.relay_parent = block.id.hash;
    let statement = Statement::Seconded(Box::new(candidate));
    let signature = KEYS[3].sign(&statement.compact().payload(&block.signing_context()));
    SignedStatement { relay_parent: block.id.hash, statement, validator: ValidatorIndex(3), signature }
}

fn large(core: u32, seed: u8, bytes: usize) -> CommittedReceipt {
    let mut large = candidate(core, seed);
    large.commitments.head_data = HeadData(vec![0; bytes].into());
    large
}

fn seconded_large(validator: usize, seed: u8, bytes: usize) -> SignedStatement {
    sign(validator, Statement::Seconded(Box::new(large(validator as u32 / 3, seed, bytes))))
}

#[test]
fn a_seconding_without_room_still_proves_double_seconding_once() {
    let (small, huge) = (seconded(3, 1), seconded_large(3, 2, 7 << 20));
    for statements in [[small.clone(), huge.clone(), huge.clone()], [huge.clone(), huge, small.clone()]] {
        Harness::run(async {
            let mut node = Node::on_leaf(&Edges::in_memory(), &[]);
            node.receive(&statements);
            node.play_slot().await;
            assert_eq!(node.published, std::slice::from_ref(&small));
            let sent = node.harness.sent();
            let [PoolMessage::ReportOffence { offence: Offence::Backing(proof), .. }] = &sent[..] else {
                panic!("{} reports", sent.len())
            };
            assert!(proof.holds(&KEYS[3].public()));
        });
    }
}

#[test]
fn a_large_candidate_is_backed_when_only_one_of_its_secondings_finds_room() {
    const BYTES: usize = 5 << 20;
    Harness::run(async {
        let mut member = Node::on_leaf(&validator_edges(), &[(1, 1)]);
        member.receive(&[seconded_large(1, 1, BYTES)]);
        member.play_slot().await;
        let mut author = Node::on_leaf(&Edges::in_memory(), &[]);
        author.receive(&[3, 4, 1].map(|validator| seconded_large(validator, 1, BYTES)));
        author.receive(&member.own_statements());
        author.play_slot().await;
        assert!(author.backed().await.iter().any(|backed| backed.candidate == large(0, 1, BYTES)));
    });
}

#[test]
fn a_collator_that_repeats_a_refused_candidate_loses_credit() {
    Harness::run(async {
        let edges = validator_edges();
        let mut collators = Collators::default();
        collators.note(peer(COLLATOR), Conduct::Valid);
        edges.disk.db.write(collators.writes).unwrap();
        let mut node = Node::on_leaf(&edges, &[(1, 1), (COLLATOR, 1)]);
        node.outputs_acceptable = false;
        node.receive(&[seconded(1, 1)]);
        node.play_slot().await;
        node.advertise();
        node.play_slot().await;
        assert_eq!((node.requests, node.validations), (2, 1));
        assert!(!Collators::load(&*edges.disk.db).unwrap().heard_from(peer(COLLATOR)).is_proven());
    });
}

#[test]
fn a_large_candidate_is_seconded_again_unless_that_is_needless_or_would_be_refused() {
    const BYTES: usize = 4 << 20;
    let attested = sign(0, Statement::Valid(large(0, 1, BYTES).hash()));
    for (others, ours) in [
        (vec![], vec![seconded_large(0, 1, BYTES), attested.clone()]),
        (vec![seconded_large(2, 1, BYTES)], vec![attested.clone()]),
        (vec![seconded_large(3, 1, 5 << 20), seconded_large(4, 1, 5 << 20)], vec![attested]),
    ] {
        Harness::run(async {
            let mut node = Node::on_leaf(&validator_edges(), &[(1, 1)]);
            node.receive(&[others, vec![seconded_large(1, 1, BYTES)]].concat());
            node.play_slot().await;
            assert!(node.own_statements() == ours);
        });
    }
}

/// An empty message is one byte on the wire and 24 in memory, so the first would hold 12 MiB and each other 700 KiB.
#[test]
fn a_seconding_of_empty_messages_pays_for_the_memory_that_it_takes() {
    Harness::run(async {
        let mut node = Node::on_leaf(&Edges::in_memory(), &[]);
        let hollow = |validator: usize, messages| {
            let mut hollow = candidate(validator as u32 / 3, validator as u8);
            hollow.commitments.upward_messages = vec![Vec::new(); messages];
            sign(validator, Statement::Seconded(Box::new(hollow)))
        };
        let mut large = candidate(1, 9);
        large.commitments.head_data = HeadData(vec![0; 11 << 19].into());
        node.receive(&[hollow(1, 1 << 19), sign(3, Statement::Seconded(Box::new(large)))]);
        node.receive(&[hollow(3, 30_000), hollow(4, 30_000)]);
        node.play_slot().await;
        let relayed: Vec<_> = node.published.iter().map(|signed| signed.validator.0).collect();
        assert_eq!(relayed, [3, 4]);
    });
}
