//! Seven validators, so f is 2 and a supermajority 5. Validators 0 and 1 back every candidate.

mod accusations;
mod actor;
mod floods;
mod rules;
mod sessions;

use crate::{Buses, DisputeCoordinator};
use baton_messages::{wire::*, *};
use baton_orchestrator::{Edges, Harness};
use baton_primitives::{
    BlockId, CoreIndex, GroupIndex, Hash, Header, ParaId, SessionIndex, Slot, ValidatorIndex, codec,
    crypto::{Keystore, SecretUri, sr25519::Pair},
    grandpa::VoterSet,
    parachain::*,
};
use baton_store::Disk;
use futures::channel::oneshot;
use parity_scale_codec::Encode;
use std::{sync::Arc, time::Duration};

const SLOT: Duration = Duration::from_millis(1200);
const MOMENT: Duration = Duration::from_millis(5);
const US: u32 = 2;

fn uri(validator: u32) -> SecretUri {
    format!("0x{validator:064x}").parse().unwrap()
}

fn pair(validator: u32) -> Pair {
    Pair::from_uri(&uri(validator))
}

fn session(index: u32) -> Arc<Session> {
    let keys: Vec<_> = (0..7).map(|validator| pair(validator).public()).collect();
    let info = SessionInfo {
        validators: keys.clone(),
        discovery_keys: keys,
        dispute_period: 2,
        ..Default::default()
    };
    Arc::new(Session { index: SessionIndex(index), info, ..Session::default() })
}

/// Of all candidates: block 1.
fn relay_parent() -> Hash {
    Hash::of_encoded(&1u32)
}

fn receipt(candidate: u32) -> CandidateReceipt {
    let descriptor = CandidateDescriptor {
        relay_parent: relay_parent(),
        pov_hash: data().pov.hash(),
        persisted_validation_data_hash: data().validation_data.hash(),
        ..Default::default()
    };
    CandidateReceipt { descriptor, commitments_hash: Hash::of_encoded(&candidate) }
}

fn data() -> AvailableData {
    AvailableData { pov: Pov::default(), validation_data: Default::default() }
}

fn vote(candidate: u32, voter: u32, statement: DisputeStatement) -> DisputeVote {
    let signature = pair(voter).sign(&statement.payload(receipt(candidate).hash(), SessionIndex(0)).unwrap());
    DisputeVote { statement, validator: ValidatorIndex(voter), signature }
}

fn explicit(candidate: u32, voter: u32, valid: bool) -> DisputeVote {
    vote(candidate, voter, DisputeStatement::explicit(valid))
}

fn backing(candidate: u32, voter: u32) -> DisputeVote {
    vote(candidate, voter, DisputeStatement::Valid(ValidKind::BackingValid(relay_parent())))
}

/// A block without candidates.
fn empty_block(number: u32, session_index: u32) -> RelayBlock {
    let session = session(session_index);
    let core = Core { index: CoreIndex(0), occupied: None, next_para: Some(ParaId(0)), group: GroupIndex(0) };
    RelayBlock {
        id: BlockId { hash: Hash::of_encoded(&number), number },
        header: Header::default(),
        slot: Slot(0),
        story: None,
        context: BlockContext {
            own_session: session.clone(),
            session,
            cores: vec![core],
            ..Default::default()
        },
    }
}

/// The same block with other validators.
fn seating(mut block: RelayBlock, validators: std::ops::Range<u32>) -> RelayBlock {
    let info = &mut Arc::make_mut(&mut block.context.session).info;
    info.validators = validators.map(|validator| pair(validator).public()).collect();
    info.discovery_keys.clone_from(&info.validators);
    block.context.own_session = block.context.session.clone();
    block
}

/// A block that carries the backing votes of the candidate with its number, and includes it.
fn block(number: u32) -> RelayBlock {
    let mut block = empty_block(number, 0);
    let backers =
        [0, 1].map(|it| (ValidatorIndex(it), ValidityAttestation::Valid(backing(number, it).signature)));
    block.context.votes.backing.push((receipt(number), backers.into()));
    let placed = PlacedCandidate {
        receipt: receipt(number),
        head: HeadData::default(),
        core: CoreIndex(0),
        group: GroupIndex(0),
    };
    block.context.included.push(placed);
    block
}

fn voters() -> Arc<Voters> {
    let set = VoterSet::new(&[(Default::default(), 1)]).unwrap();
    Arc::new(Voters { id: Default::default(), set, base: BlockId::default() })
}

struct Node(Harness);

impl Node {
    fn start(validator: u32, disk: &Disk) -> Self {
        Self::start_with(validator, disk, false)
    }

    fn start_with(validator: u32, disk: &Disk, has_store: bool) -> Self {
        let mut edges = Edges::in_memory();
        edges.disk = disk.clone();
        edges.keystore = Keystore::with_session_keys(&uri(validator)).unwrap();
        Self(Harness::start::<DisputeMessage, _>(&edges, move |wiring| {
            let buses = Buses {
                network: wiring.sender(),
                runtime: wiring.sender(),
                chain: wiring.sender(),
                recovery: wiring.sender(),
                validation: wiring.sender(),
                approvals: wiring.sender(),
                grandpa: wiring.sender(),
            };
            let coordinator = DisputeCoordinator::new(SLOT, buses, wiring.edges());
            if has_store { coordinator.with_store(wiring.sender()) } else { coordinator }
        }))
    }

    /// Lets the coordinator run, and tells it that there are no approvals.
    async fn settle(&self) {
        self.give_approvals(&[]).await;
    }

    async fn give_approvals(&self, votes: &[DisputeVote]) {
        self.0.advance(MOMENT).await;
        for message in self.0.sent() {
            let ApprovalMessage::Votes { reply, .. } = message else { panic!("sent {message:?}") };
            reply.send(votes.into());
        }
        self.0.advance(MOMENT).await;
    }

    async fn import(&self, block: RelayBlock) {
        let update =
            ActiveLeaves { block: Arc::new(block), activated: true, deactivated: vec![], voters: voters() };
        self.0.signal(Signal::ActiveLeaves(Arc::new(update)));
        self.settle().await;
    }

    async fn finalize(&self, numbers: std::ops::RangeInclusive<u32>) {
        self.finalize_discarding(numbers, &[]).await;
    }

    async fn finalize_discarding(&self, numbers: std::ops::RangeInclusive<u32>, discarded: &[u32]) {
        let newly_final: Vec<_> = numbers.map(|number| empty_block(number, 0).id).collect();
        let update = Finalized {
            block: *newly_final.last().unwrap(),
            newly_final,
            discarded: discarded.iter().map(|number| empty_block(*number, 0).id.hash).collect(),
            voters: voters(),
        };
        self.0.signal(Signal::BlockFinalized(Arc::new(update)));
        self.settle().await;
    }

    /// Finalizes a block below all others, whose chain has disabled these validators.
    async fn disable(&self, validators: &[u32]) {
        let mut root = empty_block(0, 0);
        root.context.disabled = validators.iter().copied().map(ValidatorIndex).collect();
        self.finalize(0..=0).await;
        self.import(root).await;
    }

    async fn request(
        &self,
        sender: u32,
        candidate: u32,
        valid: DisputeVote,
        invalid: DisputeVote,
    ) -> Option<DisputeReceipt> {
        let (receipt, valid, invalid) = (Box::new(receipt(candidate)), Box::new(valid), Box::new(invalid));
        let request = SendDispute { receipt, session: SessionIndex(0), valid, invalid };
        let (responder, response) = oneshot::channel();
        let authority = Some(pair(sender).public());
        self.0.send(DisputeMessage::DisputeRequest(Incoming {
            peer: PeerId::default(),
            authority,
            request,
            responder,
        }));
        Some(codec::decode(&response.await.ok()?).unwrap())
    }

    /// Each of `voters` sends its vote, with a backer's or validator 6's as the opposing one.
    async fn hear(&self, candidate: u32, voters: &[u32], valid: bool) {
        for &voter in voters {
            let (pro, contra) = match valid {
                true => (explicit(candidate, voter, true), explicit(candidate, 6, false)),
                false => (backing(candidate, 0), explicit(candidate, voter, false)),
            };
            assert_eq!(self.request(voter, candidate, pro, contra).await, Some(DisputeReceipt::Acknowledged));
            self.settle().await;
        }
    }

    async fn recover(&self, recovered: Recovered) {
        let pick =
            |message| if let RecoveryMessage::Recover { reply, .. } = message { Some(reply) } else { None };
        self.0.expect(pick).await.send(recovered);
        self.settle().await;
    }

    async fn check(&self, validity: Validity) {
        self.recover(Recovered::Data(data())).await;
        self.validate(validity).await;
    }

    async fn validate(&self, validity: Validity) {
        let pick = |message| {
            if let ValidationMessage::Validate { reply, .. } = message { Some(reply) } else { None }
        };
        self.0.expect(pick).await.send(validity);
        self.settle().await;
    }

    /// The disputes that were sent since the last call. All recipients acknowledge but those that are `down`.
    async fn deliver(&self, down: &[u32]) -> Vec<SendDispute> {
        let mut delivered = Vec::new();
        for message in self.0.sent() {
            if let NetworkMessage::Request { to, request: Request::Dispute(dispute), reply, .. } = message {
                let is_down = down.iter().any(|it| to == Recipient::Authority(pair(*it).public()));
                let ack = (PeerId::default(), DisputeReceipt::Acknowledged.encode().into());
                reply.send(if is_down { Err(RequestError::NotConnected) } else { Ok(ack) });
                delivered.push(dispute);
            }
        }
        self.0.advance(SLOT * 5).await;
        delivered
    }

    /// How many of the blocks from 1 to `last` may be voted for.
    async fn undisputed(&self, last: u32) -> usize {
        let chain = (1..=last).map(|number| empty_block(number, 0).id).collect();
        self.0.sender().ask(SLOT, |reply| DisputeMessage::UndisputedPrefix { chain, reply }).await.unwrap()
    }

    fn metric(&self, name: &str) -> f64 {
        self.0.edges().metrics.value(name, &[])
    }
}
