use crate::{Buses, CodePrechecker};
use baton_messages::*;
use baton_orchestrator::{Edges, Harness};
use baton_primitives::{
    Extrinsic, Header, SessionIndex, Slot, ValidatorIndex, codec,
    crypto::{
        KeyType, ed25519,
        sr25519::{Public, Signature},
    },
    grandpa::{SetId, VoterSet},
    parachain::{PvfCheckStatement, Session, SessionInfo, ValidationCode},
};
use parity_scale_codec::Encode;
use std::{sync::Arc, time::Duration};

/// The pre-checker, with the test as runtime, validation and pool. A code's text says how its check ends.
struct Node {
    harness: Harness,
    validators: Vec<Public>,
    checks: usize,
}

fn code(text: &'static str) -> ValidationCode {
    ValidationCode(text.into())
}

impl Node {
    fn start() -> Self {
        let edges = Edges::in_memory();
        let ours = Public(edges.keystore.insert(KeyType::PARA, &"//Bob".parse().unwrap()).unwrap());
        let harness = Harness::start::<PrecheckerMessage, _>(&edges, |wiring| {
            let buses =
                Buses { runtime: wiring.sender(), validation: wiring.sender(), pool: wiring.sender() };
            CodePrechecker::new(buses, wiring.edges())
        });
        Self { harness, validators: vec![Public::default(), ours], checks: 0 }
    }

    fn signal_leaf(&self, number: u32, session: u32) {
        let header = Header { number, ..Header::default() };
        let info = SessionInfo { validators: self.validators.clone(), ..SessionInfo::default() };
        let session = Arc::new(Session { index: SessionIndex(session), info, ..Session::default() });
        let (id, context) = (header.id(), BlockContext { session, ..BlockContext::default() });
        let block = Arc::new(RelayBlock { id, header, slot: Slot(0), story: None, context });
        let set = VoterSet::new(&[(ed25519::Public::default(), 1)]).unwrap();
        let voters = Arc::new(Voters { id: SetId(0), set, base: id });
        let leaves = ActiveLeaves { block, activated: true, deactivated: Vec::new(), voters };
        self.harness.signal(Signal::ActiveLeaves(Arc::new(leaves)));
    }

    /// The votes that a leaf leads to, sorted.
    async fn leaf(
        &mut self,
        number: u32,
        session: u32,
        pending: &[&'static str],
    ) -> Vec<(&'static str, bool)> {
        self.signal_leaf(number, session);
        let text_of = |hash| *pending.iter().find(|text| code(text).hash() == hash).unwrap();
        let mut votes = Vec::new();
        for _ in 0..20 {
            self.harness.advance(Duration::from_millis(10)).await;
            for message in self.harness.sent() {
                match message {
                    RuntimeApiMessage::PendingCode { reply, .. } => {
                        reply.send(Ok(pending.iter().map(|text| code(text).hash()).collect()))
                    }
                    RuntimeApiMessage::ValidationCode { hash, reply } => {
                        reply.send(Ok(Some(code(text_of(hash)))))
                    }
                    RuntimeApiMessage::CodeVote { statement, signature, reply, .. } => {
                        reply.send(Ok(Some(Extrinsic((statement, signature).encode().into()))));
                    }
                    other => panic!("{other:?}"),
                }
            }
            for message in self.harness.sent() {
                let ValidationMessage::Precheck { code, reply } = message else { panic!() };
                self.checks += 1;
                reply.send(match &*code.0 {
                    b"good" => Usability::Usable,
                    b"bad" => Usability::Unusable("no Wasm".into()),
                    _ => Usability::CouldNotCheck("no memory".into()),
                });
            }
            for message in self.harness.sent() {
                let PoolMessage::Submit { transaction, reply } = message else { panic!() };
                let (vote, signature): (PvfCheckStatement, Signature) =
                    codec::decode(&transaction.0).unwrap();
                assert_eq!((vote.session, vote.validator), (SessionIndex(session), ValidatorIndex(1)));
                assert!(self.validators[1].verify(&vote.payload(), &signature));
                votes.push((text_of(vote.code), vote.accept));
                reply.send(Ok(transaction.hash()));
            }
        }
        votes.sort();
        votes
    }
}

#[test]
fn code_is_checked_once_and_the_vote_repeated_while_it_waits() {
    Harness::run(async {
        let (mut node, pending, both) = (Node::start(), ["good", "bad"], [("bad", false), ("good", true)]);
        assert_eq!(node.leaf(1, 1, &pending).await, both);
        assert_eq!(node.leaf(2, 1, &pending).await, []);
        assert_eq!(node.leaf(3, 2, &pending).await, both);
        assert_eq!(node.leaf(13, 2, &["good"]).await, [("good", true)]);
        assert_eq!(node.leaf(30, 3, &[]).await, []);
        assert_eq!(node.checks, 2);
    });
}

#[test]
fn a_local_fault_gives_no_vote_and_a_later_retry() {
    Harness::run(async {
        let mut node = Node::start();
        for (number, checks) in [(1, 1), (2, 1), (11, 2)] {
            assert_eq!(node.leaf(number, 1, &["unlucky"]).await, []);
            assert_eq!(node.checks, checks);
        }
    });
}

#[test]
fn a_node_outside_the_session_does_nothing() {
    Harness::run(async {
        let mut node = Node::start();
        node.validators.pop();
        assert_eq!(node.leaf(1, 1, &["good"]).await, []);
        assert_eq!(node.checks, 0);
    });
}

#[test]
fn a_vote_that_the_pool_refused_is_cast_again_with_the_next_block() {
    let (mut ballots, code) = (crate::ballots::Ballots::default(), code("good").hash());
    let due_at = |ballots: &mut crate::ballots::Ballots, number| {
        let now = crate::ballots::Moment { number, session: Default::default() };
        ballots.observe(&[code], now);
        ballots.next_due(now).is_some()
    };
    assert!(due_at(&mut ballots, 1));
    ballots.note_refusal(code);
    assert_eq!([1, 2, 3].map(|number| due_at(&mut ballots, number)), [false, true, false]);
}
