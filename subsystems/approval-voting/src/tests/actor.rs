use crate::{ApprovalVoting, Buses};
use baton_messages::{wire::*, *};
use baton_orchestrator::{Edges, Harness, VirtualTime};
use baton_primitives::{
    BlockId, CoreIndex, GroupIndex, Hash, Header, ParaId, Slot, ValidatorIndex,
    crypto::{Keystore, SecretUri, sr25519::Pair},
    grandpa::VoterSet,
    parachain::{self, assignment, *},
};
use baton_store::Disk;
use std::{sync::Arc, time::Duration};

pub(super) const SLOT: Duration = Duration::from_millis(1200);
const MOMENT: Duration = Duration::from_millis(5);
pub(super) const STORY: [u8; 32] = [7; 32];
const BACKER: u32 = 0;
/// Counted assignments must be this old.
pub(super) const TWO_TRANCHES: Duration = Duration::from_millis(200);
pub(super) const US: u32 = 9;

fn uri(validator: u32) -> SecretUri {
    format!("0x{validator:064x}").parse().unwrap()
}

pub(super) fn pair(validator: u32) -> Pair {
    Pair::from_uri(&uri(validator))
}

/// Ten validators and two cores. With two samples everyone is in tranche 0, and with none the delay decides.
pub(super) fn session(samples: u32) -> Arc<Session> {
    let keys: Vec<_> = (0..10).map(|validator| pair(validator).public()).collect();
    let info = SessionInfo {
        validators: keys.clone(),
        assignment_keys: keys,
        validator_groups: [[0, 1], [2, 3]].map(|group| group.map(ValidatorIndex).into()).into(),
        n_cores: 2,
        relay_vrf_modulo_samples: samples,
        n_delay_tranches: 12,
        no_show_slots: 3,
        needed_approvals: 2,
        ..SessionInfo::default()
    };
    Arc::new(Session { info, backing_thresholds: vec![2, 2], ..Session::default() })
}

pub(super) fn block(number: u32, fork: u8, cores: u32, session: &Arc<Session>) -> RelayBlock {
    let included = (0..cores).map(|core| {
        let descriptor = CandidateDescriptor { para_id: ParaId(core), ..Default::default() };
        let receipt = CandidateReceipt { descriptor, commitments_hash: Hash::of_encoded(&number) };
        PlacedCandidate { receipt, head: HeadData::default(), core: CoreIndex(core), group: GroupIndex(core) }
    });
    RelayBlock {
        id: BlockId { hash: Hash::of_encoded(&(number, fork)), number },
        header: Header { parent_hash: Hash::of_encoded(&(number - 1, fork)), number, ..Header::default() },
        slot: Slot::at(VirtualTime::DEFAULT_START, SLOT),
        story: Some(if (number, fork) == (1, 0) { STORY } else { Hash::of_encoded(&(number, fork)).0 }),
        context: BlockContext {
            own_session: session.clone(),
            included: included.collect(),
            ..Default::default()
        },
    }
}

pub(super) fn assignment(block: &RelayBlock, validator: u32, kind: AssignmentKind) -> ApprovalGossip {
    let pair = pair(validator);
    let vrf = pair.prove_batchable_vrf(&pair.vrf(kind.input(&block.story.unwrap(), &block.id.hash)));
    ApprovalGossip::Assignment(Assignment {
        block: block.id.hash,
        validator: ValidatorIndex(validator),
        kind,
        vrf,
    })
}

/// An approval of a block's only candidate.
pub(super) fn approval(block: &RelayBlock, validator: u32, signer: u32) -> ApprovalGossip {
    let payload = approval_payload(&[block.context.included[0].receipt.hash()], Default::default());
    let (candidates, signature) = ([true].into_iter().collect(), pair(signer).sign(&payload));
    ApprovalGossip::Approval(Approval {
        block: block.id.hash,
        validator: ValidatorIndex(validator),
        candidates,
        signature,
    })
}

fn voters() -> Arc<Voters> {
    let set = VoterSet::new(&[(Default::default(), 1)]).unwrap();
    Arc::new(Voters { id: Default::default(), set, base: BlockId::default() })
}

fn data() -> Recovered {
    let validation_data = PersistedValidationData {
        parent_head: HeadData::default(),
        relay_parent_number: 0,
        relay_parent_storage_root: Hash::default(),
        max_pov_size: 1,
    };
    Recovered::Data(AvailableData { pov: Pov::default(), validation_data })
}

pub(super) struct Node(pub(super) Harness);

impl Node {
    pub(super) fn start(validator: Option<u32>, disk: &Disk) -> Self {
        let mut edges = Edges::in_memory();
        edges.disk = disk.clone();
        edges.keystore =
            validator.map(|it| Keystore::with_session_keys(&uri(it)).unwrap()).unwrap_or_default();
        Self(Harness::start::<ApprovalMessage, _>(&edges, |wiring| {
            let buses = Buses {
                network: wiring.sender(),
                recovery: wiring.sender(),
                validation: wiring.sender(),
                disputes: wiring.sender(),
                grandpa: wiring.sender(),
                runtime: wiring.sender(),
                pool: wiring.sender(),
            };
            ApprovalVoting::new(SLOT, buses, wiring.edges())
        }))
    }

    fn signal(&self, block: &RelayBlock) {
        let update = ActiveLeaves {
            block: Arc::new(block.clone()),
            activated: true,
            deactivated: vec![],
            voters: voters(),
        };
        self.0.signal(Signal::ActiveLeaves(Arc::new(update)));
    }

    pub(super) async fn import(&self, block: &RelayBlock) {
        self.signal(block);
        self.0.advance(MOMENT).await;
    }

    pub(super) async fn finalize(&self, newly_final: Vec<BlockId>) {
        let update = Finalized {
            block: *newly_final.last().unwrap(),
            newly_final,
            discarded: vec![],
            voters: voters(),
        };
        self.0.signal(Signal::BlockFinalized(Arc::new(update)));
        self.0.advance(MOMENT).await;
    }

    pub(super) async fn hear(&self, messages: impl IntoIterator<Item = ApprovalGossip>) {
        let received = messages.into_iter().map(|message| Received { peer: PeerId::default(), message });
        self.0.send(ApprovalMessage::Gossip(received.collect()));
        self.0.advance(MOMENT).await;
    }

    /// What was published, and the faults that were reported, since the last call.
    pub(super) fn output(&self) -> (Vec<ApprovalGossip>, Vec<&'static str>) {
        let (mut published, mut faults) = (Vec::new(), Vec::new());
        for message in self.0.sent() {
            match message {
                NetworkMessage::Publish(all) => {
                    published.extend(all.into_iter().map(|gossip| match gossip {
                        Gossip::Approval(message) => message,
                        other => panic!("published {other:?}"),
                    }))
                }
                NetworkMessage::Report(_, fault) => faults.push(fault.reason),
                _ => {}
            }
        }
        (published, faults)
    }

    async fn recover(&self, recovered: Recovered) {
        let pick =
            |message| if let RecoveryMessage::Recover { reply, .. } = message { Some(reply) } else { None };
        self.0.expect(pick).await.send(recovered);
        self.0.advance(MOMENT).await;
    }

    pub(super) async fn check(&self, validity: Validity) {
        self.recover(data()).await;
        let pick = |message| {
            if let ValidationMessage::Validate { reply, .. } = message { Some(reply) } else { None }
        };
        self.0.expect(pick).await.send(validity);
        self.0.advance(MOMENT).await;
    }

    pub(super) async fn approved(&self, chain: &[BlockId]) -> usize {
        self.0
            .sender()
            .ask(SLOT, |reply| ApprovalMessage::ApprovedPrefix { chain: chain.into(), reply })
            .await
            .unwrap()
    }

    fn metric(&self, name: &str) -> f64 {
        self.0.edges().metrics.value(name, &[])
    }
}

#[test]
fn a_node_without_keys_counts_and_relays() {
    Harness::run(async {
        let (node, block) = (Node::start(None, &Disk::in_memory()), block(1, 0, 1, &session(2)));
        node.import(&block).await;
        let messages = [4, 5]
            .map(|it| [assignment(&block, it, AssignmentKind::Modulo), approval(&block, it, it)])
            .concat();
        node.hear(messages[..3].to_vec()).await;
        assert_eq!(node.approved(&[block.id]).await, 0);
        assert!(node.0.sent::<GrandpaMessage>().is_empty());
        node.hear(messages.clone()).await;
        node.0.advance(TWO_TRANCHES).await;
        assert_eq!(node.approved(&[block.id]).await, 1);
        assert_eq!(node.0.sent::<GrandpaMessage>().len(), 1);
        assert_eq!(node.output(), (messages, vec![]));
    });
}

#[test]
fn forgeries_and_backers_are_reported_and_an_early_approval_is_only_withheld() {
    Harness::run(async {
        let (node, block) = (Node::start(None, &Disk::in_memory()), block(1, 0, 1, &session(2)));
        node.import(&block).await;
        let ApprovalGossip::Assignment(real) = assignment(&block, 4, AssignmentKind::Modulo) else {
            unreachable!()
        };
        let claimed_by = |validator| {
            ApprovalGossip::Assignment(Assignment { validator: ValidatorIndex(validator), ..real.clone() })
        };
        let backer = assignment(&block, BACKER, AssignmentKind::Modulo);
        node.hear([claimed_by(10), claimed_by(5), approval(&block, 4, 5), backer, approval(&block, 4, 4)])
            .await;
        let faults = [
            "checker_outside_session",
            "bad_assignment_vrf",
            "bad_approval_signature",
            "assignment_without_candidate",
        ];
        assert_eq!(node.output(), (vec![], faults.into()));
        node.hear([claimed_by(4), approval(&block, 4, 4)]).await;
        assert_eq!(node.output().0.len(), 2);
    });
}

#[test]
fn one_certificate_and_one_signature_cover_two_candidates() {
    Harness::run(async {
        let (node, session) = (Node::start(Some(US), &Disk::in_memory()), session(2));
        let block = block(1, 0, 2, &session);
        node.import(&block).await;
        node.check(Validity::Valid).await;
        assert_eq!(node.output().0, [assignment(&block, US, AssignmentKind::Modulo)]);
        node.check(Validity::Valid).await;
        let [ApprovalGossip::Approval(approval)] = &node.output().0[..] else { panic!("no single approval") };
        assert_eq!(approval.candidates.count_ones(), 2);

        let candidate = block.context.included[1].receipt.hash();
        let votes =
            node.0.sender().ask(SLOT, |reply| ApprovalMessage::Votes { candidate, reply }).await.unwrap();
        let claim = votes[0].claim(candidate, session.index, &session.info.validators).unwrap();
        assert!(claim.public.verify(&claim.message, &claim.signature));
    });
}

#[test]
fn an_approval_waits_only_briefly_for_a_slow_check() {
    Harness::run(async {
        let node = Node::start(Some(US), &Disk::in_memory());
        node.import(&block(1, 0, 2, &session(2))).await;
        node.check(Validity::Valid).await;
        node.0.advance(SLOT / 6).await;
        assert!(
            matches!(&node.output().0[..], [_, ApprovalGossip::Approval(it)] if it.candidates.count_ones() == 1)
        );
    });
}

#[test]
fn a_backer_does_not_check_its_own_candidate() {
    Harness::run(async {
        let node = Node::start(Some(BACKER), &Disk::in_memory());
        node.import(&block(1, 0, 1, &session(2))).await;
        node.0.advance(SLOT * 20).await;
        assert_eq!(node.output().0, []);
        assert!(node.0.sent::<RecoveryMessage>().is_empty());
    });
}

#[test]
fn a_later_tranche_announces_only_to_cover_a_no_show() {
    let session = session(0);
    let mut order: Vec<_> = (2..10)
        .map(|it| {
            (
                assignment::delay_tranche(
                    &pair(it).vrf(assignment::delay_input(&STORY, CoreIndex(0))),
                    &session.info,
                ),
                it,
            )
        })
        .collect();
    order.sort();
    let [(_, first), (early, second), .., (late, us)] = order[..] else { unreachable!() };
    assert!(early < late);
    Harness::run(async {
        let (node, block) = (Node::start(Some(us), &Disk::in_memory()), block(1, 0, 1, &session));
        let kind = AssignmentKind::Delay(CoreIndex(0));
        node.import(&block).await;
        node.hear([
            assignment(&block, first, kind),
            assignment(&block, second, kind),
            approval(&block, first, first),
        ])
        .await;
        node.output();
        node.0.advance(SLOT * 3).await;
        assert_eq!(node.output().0, []);
        node.0.advance(SLOT).await;
        assert_eq!(node.output().0, [assignment(&block, us, kind)]);
        node.check(Validity::Valid).await;
        node.0.advance(TWO_TRANCHES).await;
        assert_eq!(node.approved(&[block.id]).await, 1);
        assert_eq!(node.metric("polkadot_parachain_approvals_no_shows_total"), 1.0);
    });
}

#[test]
fn missing_data_and_local_faults_bring_a_retry_and_no_vote() {
    Harness::run(async {
        let (node, block) = (Node::start(Some(US), &Disk::in_memory()), block(1, 0, 1, &session(2)));
        node.import(&block).await;
        node.recover(Recovered::Unavailable).await;
        node.check(Validity::CouldNotCheck("the worker died".into())).await;
        assert_eq!(node.output().0.len(), 1);
        node.check(Validity::Valid).await;
        assert_eq!(node.output().0, [approval(&block, US, US)]);
        assert!(node.0.sent::<DisputeMessage>().is_empty());
        assert_eq!(node.metric("baton_approval_duties_total"), 1.0);
    });
}

#[test]
fn invalid_candidates_and_bad_encodings_are_disputed() {
    Harness::run(async {
        let node = Node::start(Some(US), &Disk::in_memory());
        node.import(&block(1, 0, 2, &session(2))).await;
        node.recover(Recovered::BadEncoding).await;
        node.check(Validity::Invalid("wrong head".into())).await;
        assert!(matches!(
            node.0.sent()[..],
            [DisputeMessage::FoundInvalid { .. }, DisputeMessage::FoundInvalid { .. }]
        ));
        node.0.advance(SLOT * 5).await;
        assert!(matches!(node.output().0[..], [ApprovalGossip::Assignment(_)]));
    });
}

#[test]
fn a_candidate_on_two_forks_is_executed_and_counted_once() {
    Harness::run(async {
        let node = Node::start(Some(US), &Disk::in_memory());
        for fork in 0..2 {
            let block = block(1, fork, 1, &session(2));
            node.import(&block).await;
            if fork == 0 {
                node.check(Validity::Valid).await;
            }
            node.hear([assignment(&block, 4, AssignmentKind::Modulo), approval(&block, 4, 4)]).await;
            node.0.advance(TWO_TRANCHES).await;
            assert_eq!(node.approved(&[block.id]).await, 1);
            let candidate = block.context.included[0].receipt.hash();
            let votes = node.0.sender().ask(SLOT, |reply| ApprovalMessage::Votes { candidate, reply });
            let voters: Vec<_> = votes.await.unwrap().iter().map(|vote| vote.validator.0).collect();
            assert_eq!(voters, [4, US]);
        }
        assert!(node.0.sent::<RecoveryMessage>().is_empty());
        assert_eq!(node.metric("baton_para_candidates_approved_total"), 1.0);
    });
}

#[test]
fn a_restart_repeats_what_was_said_and_finishes_what_was_promised() {
    let (disk, block) = (Disk::in_memory(), block(1, 0, 1, &session(2)));
    let said = [assignment(&block, US, AssignmentKind::Modulo), approval(&block, US, US)];
    for (run, expected) in [&said[..1], &said[..], &said[..]].into_iter().enumerate() {
        Harness::run(async {
            let node = Node::start(Some(US), &disk);
            node.import(&block).await;
            if run == 1 {
                node.check(Validity::Valid).await;
            }
            assert_eq!(node.output().0, expected);
            assert_eq!(node.0.sent::<RecoveryMessage>().len(), usize::from(run == 0));
            if run == 2 {
                node.finalize(vec![block.id]).await;
            }
        });
    }
    assert_eq!(disk.db.scan(&[]).unwrap(), []);
}

#[test]
fn nothing_is_signed_while_the_node_listens() {
    Harness::run(async {
        let node = Node::start(Some(US), &Disk::in_memory());
        for listen_during_check in [false, true] {
            node.0.edges().record.set_listening(true);
            match listen_during_check {
                false => node.import(&block(1, 0, 1, &session(2))).await,
                true => node.check(Validity::Valid).await,
            }
            node.0.advance(SLOT).await;
            assert_eq!(node.output().0, []);
            node.0.edges().record.set_listening(false);
            node.0.advance(SLOT).await;
            assert_eq!(node.output().0.len(), 1);
        }
    });
}

#[test]
fn the_runtime_can_force_approval_of_its_own_chain() {
    Harness::run(async {
        let (node, session) = (Node::start(None, &Disk::in_memory()), session(2));
        let mut blocks =
            [(1, 0), (2, 0), (3, 0), (1, 1)].map(|(number, fork)| block(number, fork, 1, &session));
        blocks[2].header.digest.push(parachain::ConsensusLog::ForceApprove(2).to_item());
        blocks.iter().for_each(|block| node.signal(block));
        let ids = blocks.map(|block| block.id);
        assert_eq!((node.approved(&ids[..3]).await, node.approved(&ids[3..]).await), (2, 0));
    });
}

#[test]
fn what_a_long_stall_holds_is_released_by_finality() {
    Harness::run(async {
        let (node, session) = (Node::start(None, &Disk::in_memory()), session(2));
        let blocks: Vec<_> =
            (1..=5000).map(|number| block(number, 0, u32::from(number > 100), &session)).collect();
        for some in blocks.chunks(100) {
            some.iter().for_each(|block| node.signal(block));
            node.0.advance(MOMENT).await;
            node.output();
        }
        let chain: Vec<_> = blocks.iter().map(|block| block.id).collect();
        assert_eq!((node.approved(&chain).await, node.approved(&chain[50..]).await), (100, 50));
        assert_eq!(node.metric("baton_approval_unapproved_candidates"), 4900.0);
        node.finalize(chain).await;
        assert_eq!(
            node.metric("baton_approval_unapproved_candidates") + node.metric("baton_approval_blocks"),
            0.0
        );
    });
}
