//! One established connection: its allowances, and the tasks that serve it.

use crate::{
    Event, PeerId, ProtocolId, ProtocolKind, ProtocolLimits, Violation,
    budget::{Budget, Share},
    config::{
        CONCURRENT_REQUESTS, CONCURRENT_TRANSFERS, Config, RECEIVE_QUEUE_BYTES, SEND_QUEUE_BYTES,
        UNREAD_RESPONSE_BYTES, UNSENT_RESPONSE_BYTES, VIOLATIONS_PER_CONNECTION,
    },
    hello::{Farewell, Rank},
    inbound,
    outbound::{self, Queued},
    pool::{Pool, Tap},
    rate::Rate,
};
use parking_lot::RwLock;
use quinn::Connection;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};
use tokio::{sync::mpsc, task::JoinSet, time::Instant};

/// An event, and the shares that its payload holds until the event is taken from the queue.
pub(crate) type Delivery = (Event, [Share; 2]);

/// What all sessions have in common.
pub(crate) struct Commons {
    pub(crate) config: Config,
    pub(crate) events: mpsc::Sender<Delivery>,
    pub(crate) large_inbound: Arc<Pool>,
    pub(crate) responses: Arc<Pool>,
    pub(crate) backlog: Arc<Pool>,
    pub(crate) authorities: RwLock<BTreeSet<PeerId>>,
}

impl Commons {
    pub(crate) async fn emit(&self, event: Event, shares: [Share; 2]) {
        // With nobody listening, there is nothing else to do with an event.
        let _ = self.events.send((event, shares)).await;
    }
}

/// One protocol's allowances on one connection.
pub(crate) struct Lane {
    pub(crate) limits: ProtocolLimits,
    /// Held while waiting, so that abandoned requests cannot run up a debt.
    pub(crate) rate: tokio::sync::Mutex<Rate>,
    pub(crate) received: Budget,
    pub(crate) unsent: Budget,
    pub(crate) requests_in: Budget,
    pub(crate) requests_out: Budget,
    /// Bounded by `unsent`.
    pub(crate) notifications: Option<mpsc::UnboundedSender<Queued>>,
}

pub(crate) struct Session {
    pub(crate) peer: PeerId,
    pub(crate) connection: Connection,
    pub(crate) rank: Rank,
    pub(crate) commons: Arc<Commons>,
    pub(crate) lanes: BTreeMap<ProtocolId, Lane>,
    pub(crate) transfers: Budget,
    pub(crate) unsent_responses: Budget,
    pub(crate) unread_responses: Budget,
    pub(crate) large_inbound: Tap,
    pub(crate) responses: Tap,
    pub(crate) backlog: Tap,
    violations: AtomicU32,
}

impl Session {
    /// The session, and the tasks that write its notifications.
    pub(crate) fn new(
        peer: PeerId,
        connection: Connection,
        rank: Rank,
        commons: Arc<Commons>,
    ) -> (Arc<Self>, JoinSet<()>) {
        let mut writers = JoinSet::new();
        let mut lanes = BTreeMap::new();
        for &limits in &commons.config.protocols {
            let notifications = (limits.kind == ProtocolKind::Notification).then(|| {
                let (sender, queue) = mpsc::unbounded_channel();
                writers.spawn(outbound::write_notifications(connection.clone(), limits.id, queue));
                sender
            });
            let lane = Lane {
                limits,
                rate: Rate::new(&limits, Instant::now()).into(),
                received: Budget::new(RECEIVE_QUEUE_BYTES),
                unsent: Budget::new(SEND_QUEUE_BYTES.max(limits.max_message_bytes.saturating_mul(2))),
                requests_in: Budget::new(CONCURRENT_REQUESTS),
                requests_out: Budget::new(CONCURRENT_REQUESTS),
                notifications,
            };
            lanes.insert(limits.id, lane);
        }
        let session = Self {
            peer,
            connection,
            rank,
            large_inbound: Tap::new(&commons.large_inbound),
            responses: Tap::new(&commons.responses),
            backlog: Tap::new(&commons.backlog),
            commons,
            lanes,
            transfers: Budget::new(CONCURRENT_TRANSFERS),
            unsent_responses: Budget::new(UNSENT_RESPONSE_BYTES),
            unread_responses: Budget::new(UNREAD_RESPONSE_BYTES),
            violations: AtomicU32::new(0),
        };
        (Arc::new(session), writers)
    }

    pub(crate) fn is_authority(&self) -> bool {
        self.commons.authorities.read().contains(&self.peer)
    }

    pub(crate) fn is_open(&self) -> bool {
        self.connection.close_reason().is_none()
    }

    /// Serves the peer's streams until the connection ends. No event of this session follows the return.
    pub(crate) async fn serve(self: &Arc<Self>) {
        let (one_way, two_way) = self.commons.config.stream_counts();
        let mut tasks = JoinSet::new();
        loop {
            let has_room = tasks.len() < one_way + two_way;
            tokio::select! {
                biased;
                _ = self.connection.closed() => break,
                Some(_) = tasks.join_next() => {}
                Ok(stream) = self.connection.accept_uni(), if has_room => {
                    tasks.spawn(inbound::serve_notifications(self.clone(), stream));
                }
                Ok((send, receive)) = self.connection.accept_bi(), if has_room => {
                    tasks.spawn(inbound::serve_request(self.clone(), send, receive));
                }
            }
        }
        tasks.shutdown().await;
    }

    pub(crate) async fn report(&self, violation: Violation) {
        self.commons.emit(Event::Violation { peer: self.peer, violation }, Default::default()).await;
        if self.violations.fetch_add(1, Ordering::Relaxed) + 1 >= VIOLATIONS_PER_CONNECTION {
            Farewell::Violation.close(&self.connection);
        }
    }
}
