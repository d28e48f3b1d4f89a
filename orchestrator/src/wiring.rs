//! Where a subsystem's constructor gets its senders and edges.

use crate::{Config, Edges, Sender, SignalSender, changes::Interceptor, queue::Queue};
use baton_messages::Bus;
use parking_lot::Mutex;
use std::{
    any::{Any, TypeId},
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

/// The queues of one node, made as they are first asked for.
pub(crate) struct Switchboard {
    pub(crate) config: Config,
    pub(crate) edges: Edges,
    pub(crate) signals: SignalSender,
    /// The buses that have a reader; `None` for all.
    pub(crate) served: Option<BTreeSet<TypeId>>,
    pub(crate) queues: Mutex<BTreeMap<TypeId, Arc<dyn Any + Send + Sync>>>,
}

pub(crate) struct ActiveInterception {
    pub(crate) from: Option<TypeId>,
    pub(crate) to: TypeId,
    pub(crate) interceptor: Box<dyn Any + Send + Sync>,
}

/// Access to a node's buses and edges, on behalf of one subsystem.
#[derive(Clone)]
pub struct Wiring {
    pub(crate) board: Arc<Switchboard>,
    pub(crate) interceptions: Arc<[ActiveInterception]>,
    /// The bus of the subsystem that is being wired.
    pub(crate) owner: Option<TypeId>,
}

impl Wiring {
    pub fn edges(&self) -> &Edges {
        &self.board.edges
    }

    /// A handle to the bus of `M`. If the node runs no such subsystem, what is sent is dropped.
    pub fn sender<M: Bus>(&self) -> Sender<M> {
        let bus = TypeId::of::<M>();
        let on_bus = || self.interceptions.iter().filter(move |interception| interception.to == bus);
        let outgoing =
            on_bus().filter(|interception| interception.from.is_some() && interception.from == self.owner);
        let incoming = on_bus().filter(|interception| interception.from.is_none());
        let interceptors =
            outgoing.chain(incoming).filter_map(|it| it.interceptor.downcast_ref::<Interceptor<M>>());
        let served = self.board.served.as_ref().is_none_or(|served| served.contains(&bus));
        Sender {
            queue: served.then(|| self.queue()),
            interceptors: interceptors.cloned().collect(),
            clock: self.edges().clock.clone(),
        }
    }

    pub fn signals(&self) -> SignalSender {
        self.board.signals.clone()
    }

    pub(crate) fn queue<M: Bus>(&self) -> Arc<Queue<M>> {
        let Config { queue_capacity, max_waiting, .. } = self.board.config;
        let new = || Arc::new(Queue::<M>::new(queue_capacity, max_waiting, &self.edges().metrics)) as _;
        let queue = self.board.queues.lock().entry(TypeId::of::<M>()).or_insert_with(new).clone();
        queue.downcast().expect("queues are filed under the type of their messages")
    }
}
