//! The other validators, as the node sees them through its transport.

use super::script::{Act, Cue, Script, US};
use baton_messages::{
    PeerId,
    wire::{
        AddressRecord, Discovery, Gossip, GossipBatch, GossipItem, Hop, Notice, Request, SharedRecord,
        Stance, protocol,
    },
};
use baton_primitives::{
    Bytes, CoreIndex, Timestamp, ValidatorIndex, codec,
    parachain::{CandidateHash, Session},
};
use baton_transport_quic::{Event, Link, ProtocolId, RequestError, SendError, Transport};
use futures::{
    StreamExt,
    channel::{mpsc, oneshot},
    future::BoxFuture,
};
use parity_scale_codec::Encode;
use parking_lot::Mutex;
use std::{
    collections::{BTreeMap, BTreeSet},
    net::{Ipv4Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

/// The answers about the candidates of one relay parent.
struct Holdings {
    data: Bytes,
    chunks: baton_erasure::Encoded,
}

/// The transport that the node is given.
pub(super) struct Wire {
    local: PeerId,
    session: Session,
    candidates: BTreeMap<CandidateHash, (CoreIndex, Arc<Holdings>)>,
    /// The peers that the node has called its neighbours in the grid.
    neighbours: Mutex<BTreeSet<PeerId>>,
    /// They are answered on the peers' thread.
    requests: Mutex<Vec<(Bytes, oneshot::Sender<Bytes>)>>,
    pub(super) bytes_in: AtomicU64,
    pub(super) bytes_out: AtomicU64,
}

impl Wire {
    /// Each answer has memory of its own, as one from the network has.
    fn answer(&self, request: &[u8]) -> Option<Bytes> {
        match codec::decode(request).ok()? {
            Request::AvailableData(request) => {
                Some(Bytes::copy_from_slice(&self.candidates.get(&request.candidate)?.1.data))
            }
            Request::Chunk(request) => {
                let (core, holdings) = self.candidates.get(&request.candidate)?;
                Some(
                    holdings.chunks.chunk(self.session.chunk_index(request.validator, *core)).encode().into(),
                )
            }
            _ => None,
        }
    }
}

impl Transport for Wire {
    fn local_peer(&self) -> PeerId {
        self.local
    }

    fn dial(&self, _: SocketAddr, _: Option<PeerId>) {}

    fn disconnect(&self, _: PeerId) {}

    fn notify(&self, peer: PeerId, id: ProtocolId, payload: Bytes) -> Result<(), SendError> {
        self.bytes_out.fetch_add(payload.len() as u64, Relaxed);
        let is_gossip = [protocol::VOTES, protocol::STATEMENTS, protocol::GOSSIP].contains(&id);
        if is_gossip
            && payload
                .get(..2)
                .and_then(|stance| codec::decode::<Stance>(stance).ok())
                .is_some_and(|it| it.neighbour)
        {
            self.neighbours.lock().insert(peer);
        }
        Ok(())
    }

    fn request(
        &self,
        _: PeerId,
        _: ProtocolId,
        payload: Bytes,
        _: Duration,
    ) -> BoxFuture<'static, Result<Bytes, RequestError>> {
        let (responder, response) = oneshot::channel();
        self.bytes_out.fetch_add(payload.len() as u64, Relaxed);
        self.requests.lock().push((payload, responder));
        Box::pin(async { response.await.map_err(|_| RequestError::Refused) })
    }
}

/// Speaks for the emulated validators.
pub(super) struct Peers<'a> {
    script: &'a Script,
    pub(super) wire: Arc<Wire>,
    events: mpsc::UnboundedSender<Event>,
    /// Picks the neighbours that relay each message.
    turn: usize,
}

impl<'a> Peers<'a> {
    /// Each validator's GRANDPA key doubles as its node key.
    pub(super) fn new(script: &'a Script, local: PeerId) -> (Self, Link) {
        let mut candidates = BTreeMap::new();
        for act in &script.acts {
            let holdings = Arc::new(Holdings {
                data: Some(&act.candidates.data).encode().into(),
                chunks: act.candidates.chunks.clone(),
            });
            let on_cores = (0..).map(CoreIndex).zip(&act.candidates.receipts);
            candidates
                .extend(on_cores.map(|(core, (receipt, _))| (receipt.hash(), (core, holdings.clone()))));
        }
        let (neighbours, requests, bytes_in, bytes_out) = Default::default();
        let wire = Arc::new(Wire {
            local,
            session: script.builder.session.clone(),
            candidates,
            neighbours,
            requests,
            bytes_in,
            bytes_out,
        });
        let (events, incoming) = mpsc::unbounded();
        (
            Self { script, wire: wire.clone(), events, turn: 0 },
            Link { transport: wire, events: incoming.boxed() },
        )
    }

    fn id(&self, validator: ValidatorIndex) -> PeerId {
        self.script.builder.keys[validator.get()].grandpa.public()
    }

    fn send(&self, peer: PeerId, protocol: ProtocolId, message: impl Encode) {
        let payload = Bytes::from(message.encode());
        self.wire.bytes_in.fetch_add(payload.len() as u64, Relaxed);
        let _ = self.events.unbounded_send(Event::Notification { peer, protocol, payload });
    }

    /// Connects every validator, with its address record.
    pub(super) fn connect(&self, issued: Timestamp) {
        for (index, keys) in
            self.script.builder.keys.iter().enumerate().filter(|(index, _)| *index != US.get())
        {
            let (peer, address) =
                (keys.grandpa.public(), SocketAddr::from((Ipv4Addr::LOCALHOST, 1024 + index as u16)));
            let record = AddressRecord {
                authority: keys.session.public(),
                peer,
                addresses: vec![address.into()],
                issued,
            };
            let payload = record.payload(self.script.builder.chain.genesis_hash());
            let record = SharedRecord {
                by_authority: keys.session.sign(&payload),
                by_node: keys.grandpa.sign(&payload),
                record,
                seen_at: None,
            };
            let _ = self.events.unbounded_send(Event::Connected { peer, address });
            self.send(peer, protocol::DISCOVERY, Discovery::Records(vec![record]));
        }
    }

    pub(super) fn neighbours(&self) -> Vec<PeerId> {
        self.wire.neighbours.lock().iter().copied().collect()
    }

    pub(super) fn answer_requests(&self) {
        let requests = std::mem::take(&mut *self.wire.requests.lock());
        for (request, responder) in requests {
            if let Some(answer) = self.wire.answer(&request) {
                self.wire.bytes_in.fetch_add(answer.len() as u64, Relaxed);
                let _ = responder.send(answer);
            }
        }
    }

    /// Sends a slot's block, and has the node's neighbours join the topics of its gossip.
    pub(super) fn open(&self, act: &Act) {
        self.send(self.id(ValidatorIndex(1)), protocol::SYNC, Notice::Block(Arc::new(act.block.clone())));
        let topics: BTreeSet<_> = act.cues.iter().map(|cue| cue.message.topic()).collect();
        for (peer, topic) in
            self.neighbours().into_iter().flat_map(|peer| topics.iter().map(move |topic| (peer, *topic)))
        {
            self.send(peer, topic.protocol(), batch(vec![GossipItem::Join(topic)]));
        }
    }

    /// A neighbour's own message comes once, for the node to relay. Any other comes twice, as the grid brings it.
    pub(super) fn say<'c>(&mut self, cues: impl Iterator<Item = &'c Cue>) {
        let (neighbours, mut batches) = (self.neighbours(), BTreeMap::<_, Vec<_>>::new());
        for Cue { origin, message, .. } in cues {
            let (origin, protocol, encoded) =
                (self.id(*origin), Gossip::topic(message).protocol(), Bytes::from(message.encode()));
            self.turn += 1;
            let routes = match neighbours.binary_search(&origin) {
                Ok(position) => vec![(origin, if position % 2 == 0 { Hop::Row } else { Hop::Column })],
                Err(_) => [0, neighbours.len() / 2]
                    .map(|offset| (neighbours[(self.turn + offset) % neighbours.len()], Hop::Relay))
                    .into(),
            };
            for (peer, hop) in routes {
                batches.entry((peer, protocol)).or_default().push(GossipItem::Message(hop, encoded.clone()));
            }
        }
        batches.into_iter().for_each(|((peer, protocol), items)| self.send(peer, protocol, batch(items)));
    }
}

fn batch(items: Vec<GossipItem>) -> GossipBatch {
    GossipBatch { stance: Stance { neighbour: true, wants_feed: false }, items }
}
