//! The actix shell. Handlers change the cores; what they have to send leaves at the end of the turn.

mod inbound;
mod outbound;

use crate::{
    Config, config::TICKS_PER_SLOT, discovery::Directory, gossip::Gossiper, metrics::Metrics,
    reputation::Reputation, router::Router,
};
use actix::{Actor, ActorFuture, AsyncContext, Context, Handler};
use baton_messages::{
    NetworkMessage, Signal,
    wire::{Discovery, SharedRecord},
};
use baton_orchestrator::{Alarm, Edges, Pace, Sender, Wiring};
use baton_primitives::{
    codec,
    crypto::{KeyType, sr25519::Public},
};
use baton_store::{Batch, Table};
use baton_transport_quic::{Event, Link, Transport};
use futures::{
    StreamExt,
    future::BoxFuture,
    stream::{BoxStream, FuturesUnordered},
};

use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha20Rng;
use std::{
    pin::Pin,
    sync::Arc,
    task::{self, Poll, Waker},
};

pub(crate) const RECORDS: Table<Public, SharedRecord> = Table::new("network-bridge/records");
/// After this many events, the bus gets a turn.
const EVENTS_PER_TURN: usize = 128;
/// With all authorities connected, address books are compared this often; otherwise every tick.
const CALM_DIGEST_TICKS: u64 = 4 * TICKS_PER_SLOT;

/// The subsystem that handles [`NetworkMessage`]. Its state is what other subsystems have told it, so it cannot be
/// restarted alone: run it with `OnFailure::Exit`.
pub struct NetworkBridge {
    config: Config,
    edges: Edges,
    rng: ChaCha20Rng,
    transport: Arc<dyn Transport>,
    events: BoxStream<'static, Event>,
    /// Kept apart from the context's futures, which are all polled whenever one is woken.
    requests: FuturesUnordered<BoxFuture<'static, ()>>,
    router: Router,
    own_bus: Sender<NetworkMessage>,
    directory: Directory,
    gossip: Gossiper<ChaCha20Rng>,
    reputation: Reputation,
    metrics: Metrics,
    alarm: Alarm<Self>,
    /// Gossip is held here, where waiting wakes no subsystem, so that they get it in batches worth verifying.
    pace: Pace<Self>,
    ticks: u64,
    /// Present while no turn is due.
    turn: Option<Waker>,
}

impl NetworkBridge {
    pub fn new(config: Config, link: Link, wiring: &Wiring) -> Self {
        let edges = wiring.edges().clone();
        let stored = RECORDS.all(&*edges.disk.db).unwrap_or_else(|error| {
            tracing::warn!(%error, "Cannot read the stored addresses of authorities; starting from the bootnodes");
            Vec::new()
        });
        Self {
            rng: edges.rng(),
            gossip: Gossiper::new(link.transport.local_peer(), edges.rng()),
            transport: link.transport,
            events: link.events,
            requests: FuturesUnordered::new(),
            router: Router::new(wiring),
            own_bus: wiring.sender(),
            directory: Directory::new(config.clone(), stored),
            reputation: Reputation::default(),
            metrics: Metrics::new(&edges.metrics),
            alarm: Alarm::new(&edges.clock, Self::tick),
            pace: Pace::new(&edges.clock, config.slot_duration, |bridge, _| bridge.request_turn()),
            ticks: 0,
            turn: None,
            config,
            edges,
        }
    }

    /// The constructor in the form that the overseer takes.
    ///
    /// # Panics
    /// The result does if it is called twice, since there is only one link.
    pub fn factory(config: Config, link: Link) -> impl Fn(&Wiring) -> Self + Send + Sync + 'static {
        let link = Mutex::new(Some(link));
        move |wiring| {
            Self::new(
                config.clone(),
                link.lock().take().expect("the network bridge is never restarted"),
                wiring,
            )
        }
    }

    fn request_turn(&mut self) {
        if let Some(waker) = self.turn.take() {
            waker.wake();
        }
    }

    fn tick(&mut self, ctx: &mut Context<Self>) {
        self.ticks += 1;
        self.gossip.tick();
        self.announce();
        self.dial();
        for guest in self.directory.surplus_guests(self.edges.clock.uptime()) {
            self.metrics.dropped("too_many_guests", 1);
            self.disconnect(guest);
        }
        let (connected, authorities) = self.directory.reach();
        if (connected < authorities || self.ticks.is_multiple_of(CALM_DIGEST_TICKS))
            && let Some(peer) = self.directory.peers().choose(&mut self.rng)
        {
            let digest = Discovery::Digest(self.directory.book.digest());
            self.send_discovery(peer, &digest);
        }
        if self.ticks.is_multiple_of(TICKS_PER_SLOT) {
            for (peer, question) in self.directory.ask_for_sightings(&mut self.rng) {
                self.send_discovery(peer, &question);
            }
        }
        self.metrics.authorities.set(authorities as i64);
        self.metrics.connected_authorities.set(connected as i64);
        self.metrics.topics.set(self.gossip.topics() as i64);
        self.metrics.stored_bytes.set(self.gossip.stored_bytes() as i64);
        self.alarm.ring_within(self.config.tick(), ctx);
        self.request_turn();
    }

    /// Issues a record for each of our keys that is an authority's. Keys can be added while we run.
    fn announce(&mut self) {
        let mut is_news = false;
        for key in self.edges.keystore.public_keys(KeyType::DISCOVERY).into_iter().map(Public) {
            if self.directory.authorities.contains(&key)
                && let Some(pair) = self.edges.keystore.sr25519(KeyType::DISCOVERY, &key)
            {
                is_news |= self.directory.book.announce(&pair, self.edges.clock.now());
            }
        }
        if is_news {
            let records = Discovery::Records(self.directory.book.own_records());
            self.directory.peers().for_each(|peer| self.send_discovery(peer, &records));
        }
    }

    fn dial(&mut self) {
        let now = self.edges.clock.uptime();
        for target in
            self.directory.poll_dials(now, &mut self.rng, |peer| self.reputation.is_banned(peer, now))
        {
            self.transport.dial(target.address, target.peer);
        }
    }

    /// Brings the grid, the transport's pools and the dial targets in line with the authorities and their records.
    fn refresh(&mut self) {
        let keystore = &self.edges.keystore;
        self.gossip
            .set_grid(self.directory.refresh(|key| keystore.sr25519(KeyType::DISCOVERY, key).is_some()));
        self.transport.set_authorities(&self.directory.authority_peers());
        self.dial();
    }

    fn follow_book(&mut self) {
        let changed = self.directory.book.take_changes();
        if changed.is_empty() {
            return;
        }
        self.refresh();
        let mut batch = Batch::default();
        for key in changed.into_iter().chain(self.directory.book.take_changes()) {
            match self.directory.book.get(&key) {
                Some(record) => RECORDS.put(&mut batch, &key, record),
                None => RECORDS.remove(&mut batch, &key),
            }
        }
        if let Err(error) = self.edges.disk.db.write(batch) {
            self.edges.fatal.raise(format_args!("cannot store the addresses of authorities: {error}"));
        }
    }

    fn end_turn(&mut self, ctx: &mut Context<Self>) {
        self.follow_book();
        let (transport, metrics) = (&*self.transport, &self.metrics);
        self.gossip.flush(|peer, protocol, batch| {
            outbound::notify(transport, metrics, peer, protocol, codec::to_bytes(&batch))
        });
        let shed = self.router.gossip(self.gossip.take_deliveries(|| self.pace.admit(ctx)));
        if shed > 0 {
            metrics.dropped("subsystem_busy_or_absent", shed as u64);
        }
        let tally = self.gossip.take_tally();
        metrics.gossip_received.inc_by(tally.received);
        metrics.gossip_repaired.inc_by(tally.repaired);
        tally.dropped.into_iter().for_each(|(reason, count)| metrics.dropped(reason, count));
    }
}

/// Takes in the transport's events, drives our requests, and ends each turn.
struct Turns;

impl ActorFuture<NetworkBridge> for Turns {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        bridge: &mut NetworkBridge,
        ctx: &mut Context<NetworkBridge>,
        task: &mut task::Context<'_>,
    ) -> Poll<()> {
        // Input causes answers, and a vote or a join that found no room behind those would never be sent again.
        let events = if bridge.own_bus.is_overfull() { 0 } else { EVENTS_PER_TURN };
        for handled in 1..=events {
            match bridge.events.poll_next_unpin(task) {
                Poll::Ready(Some(event)) => bridge.handle_event(event),
                Poll::Ready(None) => {
                    bridge.edges.fatal.raise("the transport has stopped");
                    return Poll::Ready(());
                }
                Poll::Pending => break,
            }
            if handled == EVENTS_PER_TURN {
                task.waker().wake_by_ref();
            }
        }
        while let Poll::Ready(Some(())) = bridge.requests.poll_next_unpin(task) {}
        bridge.end_turn(ctx);
        bridge.turn.get_or_insert_with(|| task.waker().clone());
        Poll::Pending
    }
}

impl Actor for NetworkBridge {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.announce();
        self.refresh();
        ctx.spawn(Turns);
        self.alarm.ring_within(self.config.tick(), ctx);
    }
}

impl Handler<Signal> for NetworkBridge {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        match signal {
            Signal::ActiveLeaves(leaves) if self.directory.authorities.observe(&leaves.block) => {
                self.directory.book.prune(&self.directory.authorities);
                self.announce();
                self.refresh();
                self.request_turn();
            }
            Signal::BlockFinalized(update) => self.directory.authorities.discard(&update.discarded),
            _ => {}
        }
    }
}

impl Handler<NetworkMessage> for NetworkBridge {
    type Result = ();

    fn handle(&mut self, message: NetworkMessage, _: &mut Context<Self>) {
        match message {
            NetworkMessage::Join(topic) => self.gossip.join(topic),
            NetworkMessage::Leave(topic) => self.gossip.leave(topic),
            NetworkMessage::Publish(messages) => {
                messages.iter().for_each(|message| self.gossip.publish(message))
            }
            NetworkMessage::Notify(audience, notice) => self.send_notice(audience, &notice),
            NetworkMessage::Request { to, request, timeout, reply } => {
                self.send_request(to, &request, timeout, reply)
            }
            NetworkMessage::Report(peer, fault) => self.report(peer, fault),
            NetworkMessage::Peers(reply) => reply.send(self.directory.describe()),
            _ => self.metrics.dropped("unsupported", 1),
        }
        self.request_turn();
    }
}
