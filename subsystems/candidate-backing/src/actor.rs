use crate::{
    allowances::{Allowances, Loans},
    check::Checker,
    collators::Collators,
    duty::Member,
    metrics::Metrics,
    statements::Pending,
    table::Table,
    unverified::Unverified,
};
use actix::{Actor, Context, Handler};
use baton_messages::{
    AvailabilityStoreMessage, BackingMessage, DisputeMessage, NetworkMessage, PoolMessage, Received,
    RelayBlock, RuntimeApiMessage, Signal, ValidationMessage,
    wire::{Advertisement, Topic},
};
use baton_orchestrator::{Alarm, Edges, RecentLeaves, Sender};
use baton_primitives::{ValidatorIndex, crypto::KeyType};
use std::{collections::VecDeque, sync::Arc, time::Duration};

const MAX_EARLY_ADVERTISEMENTS: usize = 256;
const MAX_EARLY_ADVERTISEMENTS_PER_PEER: usize = 8;

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub runtime: Sender<RuntimeApiMessage>,
    pub validation: Sender<ValidationMessage>,
    pub store: Sender<AvailabilityStoreMessage>,
    pub disputes: Sender<DisputeMessage>,
    pub pool: Sender<PoolMessage>,
}

pub(crate) struct Leaf {
    pub(crate) table: Table,
    /// `None` if we have nothing to back here.
    pub(crate) member: Option<Member>,
    pub(crate) loans: Loans,
}

pub struct CandidateBacking {
    slot_duration: Duration,
    pub(crate) buses: Buses,
    pub(crate) edges: Edges,
    pub(crate) metrics: Metrics,
    /// Those on which some para is scheduled.
    pub(crate) leaves: RecentLeaves<Leaf>,
    pub(crate) unverified: Unverified<Pending>,
    pub(crate) allowances: Allowances,
    pub(crate) collators: Collators,
    pub(crate) alarm: Alarm<Self>,
    /// Advertisements on blocks that we have not been signalled yet, oldest first.
    early: VecDeque<Received<Advertisement>>,
}

impl CandidateBacking {
    pub fn new(slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            buses,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            leaves: RecentLeaves::default(),
            unverified: Unverified::new(),
            allowances: Allowances::default(),
            collators: Collators::default(),
            alarm: Alarm::new(&edges.clock, Self::advance_all),
            early: VecDeque::new(),
        }
    }

    fn activate(&mut self, block: &Arc<RelayBlock>, ctx: &mut Context<Self>) {
        let table = Table::new(block.clone());
        if table.is_idle() {
            return;
        }
        let member = self.our_seat(&table);
        self.metrics.duties.inc_by(member.is_some().into());
        let loans = Loans { made: Vec::new(), are_closed: self.allowances.is_overtaken(block) };
        self.leaves.insert(block.id, Leaf { table, member, loans });
        self.buses.network.send(NetworkMessage::Join(Topic::Backing(block.id.hash)));
        let (due, early): (VecDeque<_>, _) =
            self.early.drain(..).partition(|early| early.message.relay_parent == block.id.hash);
        self.early = early;
        due.into_iter().for_each(|advertisement| self.on_advertisement(advertisement, ctx));
    }

    fn our_seat(&mut self, table: &Table) -> Option<Member> {
        let (position, key) =
            self.edges.keystore.find(KeyType::PARA, &table.block.context.session.info.validators)?;
        let us = ValidatorIndex::at(position);
        let checker = Checker {
            block: table.block.clone(),
            seat: table.seat(us).filter(|_| !table.is_disabled(us))?,
            slot_duration: self.slot_duration,
            buses: self.buses.clone(),
            clock: self.edges.clock.clone(),
            compute: self.edges.compute.clone(),
        };
        Some(Member::new(us, key, checker, self.collators.back_of_the_line()))
    }

    fn on_advertisement(&mut self, received: Received<Advertisement>, ctx: &mut Context<Self>) {
        let Advertisement { relay_parent, core } = received.message;
        let Some(leaf) = self.leaves.get_mut(&relay_parent) else { return self.keep_for_later(received) };
        if let Some(member) = leaf.member.as_mut().filter(|member| member.checker.seat.core == core)
            && member.plan.advertised(received.peer, self.collators.heard_from(received.peer))
        {
            self.advance(relay_parent, ctx);
        }
    }

    /// A peer that has its share pushes out only its own.
    fn keep_for_later(&mut self, received: Received<Advertisement>) {
        self.early.retain(|early| (early.peer, early.message) != (received.peer, received.message));
        let its_own: Vec<_> = self
            .early
            .iter()
            .enumerate()
            .filter(|(_, early)| early.peer == received.peer)
            .map(|(at, _)| at)
            .collect();
        if let Some(&oldest) = its_own.first().filter(|_| its_own.len() >= MAX_EARLY_ADVERTISEMENTS_PER_PEER)
        {
            self.early.remove(oldest);
        } else if self.early.len() >= MAX_EARLY_ADVERTISEMENTS {
            self.early.pop_front();
        }
        self.early.push_back(received);
    }
}

impl Actor for CandidateBacking {
    type Context = Context<Self>;

    fn started(&mut self, _: &mut Context<Self>) {
        match Collators::load(&*self.edges.disk.db) {
            Ok(collators) => self.collators = collators,
            Err(error) => self.edges.fatal.raise(error),
        }
    }
}

impl Handler<BackingMessage> for CandidateBacking {
    type Result = ();

    fn handle(&mut self, message: BackingMessage, ctx: &mut Context<Self>) {
        match message {
            BackingMessage::Advertisement(received) => self.on_advertisement(received, ctx),
            BackingMessage::Statements(statements) => self.on_statements(statements, ctx),
            BackingMessage::Backed { relay_parent, reply } => {
                reply
                    .send(self.leaves.get(&relay_parent).map(|leaf| leaf.table.backed()).unwrap_or_default());
            }
            _ => {}
        }
    }
}

impl Handler<Signal> for CandidateBacking {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        for (hash, leaf) in self.leaves.follow(&signal) {
            self.buses.network.send(NetworkMessage::Leave(Topic::Backing(hash)));
            leaf.member.into_iter().for_each(|member| member.stop(ctx));
        }
        let Signal::ActiveLeaves(update) = signal else { return };
        self.settle_loans(&update.block);
        self.close_loans(&update.deactivated);
        for hash in &update.deactivated {
            self.member(*hash).into_iter().for_each(|member| member.collations.clear());
        }
        if update.activated {
            self.activate(&update.block, ctx);
        }
    }
}
