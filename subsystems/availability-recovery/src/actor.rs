use crate::{metrics::Metrics, recovery::Recovery};
use actix::{Actor, Context, Handler};
use baton_erasure::Coder;
use baton_messages::{AvailabilityStoreMessage, NetworkMessage, Recovered, RecoveryMessage, Reply, Signal};
use baton_orchestrator::{Detach, Edges, Sender};
use baton_primitives::{SessionIndex, ValidatorIndex, crypto::KeyType, parachain::CandidateHash};
use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

const MAX_RUNNING: usize = 16;
const MAX_WAITING: usize = 1024;
const MAX_ASKERS_PER_CANDIDATE: usize = 64;
const MAX_CACHED_RESULTS: usize = 16;
const MAX_CACHED_BYTES: usize = 32 * 1024 * 1024;

/// The session sets the number of chunks, so a result holds only for the session that it was found in. Two forks can
/// seat different numbers of validators under one index.
type Key = (CandidateHash, SessionIndex, usize);

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub store: Sender<AvailabilityStoreMessage>,
}

pub struct AvailabilityRecovery {
    coder: Coder,
    slot_duration: Duration,
    buses: Buses,
    edges: Edges,
    metrics: Metrics,
    /// For each recovery, running or waiting.
    askers: BTreeMap<Key, Vec<Reply<Recovered>>>,
    waiting: VecDeque<(Key, Recovery)>,
    /// Newest first. `Unavailable` is never kept, so that a retry asks again.
    results: VecDeque<(Key, Recovered)>,
}

impl AvailabilityRecovery {
    pub fn new(coder: Coder, slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            coder,
            slot_duration,
            buses,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            askers: BTreeMap::new(),
            waiting: VecDeque::new(),
            results: VecDeque::new(),
        }
    }

    fn start_waiting(&mut self, ctx: &mut Context<Self>) {
        while self.askers.len() - self.waiting.len() < MAX_RUNNING
            && let Some((key, recovery)) = self.waiting.pop_front()
        {
            if self.askers.get(&key).into_iter().flatten().all(Reply::is_abandoned) {
                self.askers.remove(&key);
                continue;
            }
            self.metrics.started.inc();
            let started = self.edges.clock.uptime();
            ctx.detach(recovery.run(self.edges.rng()), move |actor, recovered, ctx| {
                actor.metrics.duration.observe((actor.edges.clock.uptime() - started).as_secs_f64());
                actor.finish(key, recovered);
                actor.start_waiting(ctx);
            });
        }
    }

    fn finish(&mut self, key: Key, recovered: Recovered) {
        self.metrics.count(&recovered);
        self.askers.remove(&key).into_iter().flatten().for_each(|reply| reply.send(recovered.clone()));
        if recovered == Recovered::Unavailable {
            return tracing::debug!(candidate = %key.0, "Could not recover a candidate's data");
        }
        self.results.push_front((key, recovered));
        self.results.truncate(MAX_CACHED_RESULTS);
        let bytes = |(_, result): &(Key, Recovered)| {
            if let Recovered::Data(data) = result { data.pov.0.len() } else { 0 }
        };
        while self.results.iter().map(bytes).sum::<usize>() > MAX_CACHED_BYTES {
            self.results.pop_back();
        }
    }
}

impl Actor for AvailabilityRecovery {
    type Context = Context<Self>;
}

impl Handler<RecoveryMessage> for AvailabilityRecovery {
    type Result = ();

    fn handle(&mut self, message: RecoveryMessage, ctx: &mut Context<Self>) {
        let RecoveryMessage::Recover { receipt, session, core, holders, reply } = message else { return };
        let key = (receipt.hash(), session.index, session.validator_count());
        if let Some((_, result)) = self.results.iter().find(|(known, _)| *known == key) {
            return reply.send(result.clone());
        }
        if let Some(askers) = self.askers.get_mut(&key) {
            askers.retain(|asker| !asker.is_abandoned());
            return if askers.len() < MAX_ASKERS_PER_CANDIDATE {
                askers.push(reply)
            } else {
                reply.send(Recovered::Unavailable)
            };
        }
        if self.waiting.len() >= MAX_WAITING {
            self.metrics.count(&Recovered::Unavailable);
            return reply.send(Recovered::Unavailable);
        }
        let us = self.edges.keystore.find(KeyType::PARA, &session.info.validators);
        let recovery = Recovery {
            candidate: key.0,
            descriptor: receipt.descriptor,
            session,
            core,
            holders,
            us: us.map(|(position, _)| ValidatorIndex::at(position)),
            slot_duration: self.slot_duration,
            coder: self.coder.clone(),
            buses: self.buses.clone(),
            clock: self.edges.clock.clone(),
            compute: self.edges.compute.clone(),
        };
        self.askers.insert(key, vec![reply]);
        self.waiting.push_back((key, recovery));
        self.start_waiting(ctx);
    }
}

impl Handler<Signal> for AvailabilityRecovery {
    type Result = ();

    fn handle(&mut self, _: Signal, _: &mut Context<Self>) {}
}
