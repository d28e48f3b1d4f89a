use crate::{
    Ledger,
    announcer::Announcer,
    claims::Claims,
    import::{Imports, Offered},
    justifications,
    metrics::Metrics,
    serve,
    serving::{Asker, Serving},
    tree::Exclusion,
    warp,
};
use actix::{Actor, ActorContext, Context, Handler};
use baton_messages::{
    AuthoringBase, ChainMessage, DuplicateMessage, FinalityError, Finalized, Incoming, PoolMessage, Position,
    Reply, RuntimeApiMessage, Signal,
};
use baton_orchestrator::{Alarm, Detach, Edges, Sender, SignalSender, Work};
use baton_primitives::{
    BlockId, Hash, Slot,
    grandpa::{Justification, SetId},
    runtime::Runtime,
};
use baton_store::DiskError;
use std::{collections::VecDeque, sync::Arc, time::Duration};

/// The most blocks that one GRANDPA round may add, which bounds its work after a long stall.
const MAX_VOTING_CHAIN: usize = 512;
const MAX_JUSTIFIED_UNKNOWN: usize = 32;

/// Reads an answer from the disk and sends it.
type Response = Box<dyn FnOnce() -> Result<(), DiskError> + Send>;

fn asker_of<R>(incoming: &Incoming<R>) -> Asker {
    Asker { peer: incoming.peer, is_authority: incoming.authority.is_some() }
}

/// The buses that this subsystem sends on.
pub struct Buses {
    pub runtime: Sender<RuntimeApiMessage>,
    pub pool: Sender<PoolMessage>,
    pub duplicates: Sender<DuplicateMessage>,
}

pub struct Chain {
    pub(crate) ledger: Ledger,
    pub(crate) runtime: Arc<dyn Runtime>,
    pub(crate) buses: Buses,
    pub(crate) signals: SignalSender,
    pub(crate) edges: Edges,
    pub(crate) metrics: Metrics,
    pub(crate) imports: Imports,
    pub(crate) import_alarm: Alarm<Self>,
    pub(crate) announcer: Announcer,
    pub(crate) claims: Claims,
    /// Blocks that we lack and that a justification has proved final, newest last.
    pub(crate) justified: VecDeque<BlockId>,
    /// The slot in which this node started. A later block of ours that we did not author is another node's.
    pub(crate) first_slot: Slot,
    /// The uptime at which this node started.
    started: Duration,
    serving: Serving<Response>,
}

impl Chain {
    pub fn new(
        ledger: Ledger,
        runtime: Arc<dyn Runtime>,
        buses: Buses,
        signals: SignalSender,
        edges: &Edges,
    ) -> Self {
        Self {
            first_slot: Slot::at(edges.clock.now(), ledger.slot_duration()),
            started: edges.clock.uptime(),
            claims: ledger.claims(),
            ledger,
            runtime,
            buses,
            signals,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            imports: Imports::default(),
            import_alarm: Alarm::new(&edges.clock, Self::import_next),
            announcer: Announcer::default(),
            justified: VecDeque::new(),
            serving: Serving::new(),
        }
    }

    /// After a failed write, memory is ahead of the disk, so nothing more may be written.
    pub(crate) fn fail(&mut self, error: &DiskError, ctx: &mut Context<Self>) {
        self.edges.fatal.raise(error);
        self.imports = Imports::default();
        ctx.terminate();
    }

    pub(crate) fn note_reverted(&mut self, blocks: Vec<Hash>) {
        if !blocks.is_empty() {
            tracing::warn!(blocks = blocks.len(), best = %self.ledger.tree.best().id, "Reverted a fork after a dispute");
        }
        self.metrics.reverted.inc_by(blocks.len() as u64);
        self.metrics.show(self.ledger.status());
        self.announcer.abandon(&blocks);
    }

    fn exclude(&mut self, reason: Exclusion, blocks: Vec<Hash>) -> Result<(), DiskError> {
        self.ledger.exclude(reason, blocks)?;
        self.metrics.show(self.ledger.status());
        Ok(())
    }

    fn authoring_base(&self, slot: Slot) -> Option<AuthoringBase> {
        if slot < self.ledger.gate.first_slot {
            return None;
        }
        let tree = &self.ledger.tree;
        let parent = tree.ancestry(&tree.best().id.hash).find(|node| node.lineage.slot < slot)?;
        Some(AuthoringBase {
            parent: parent.header.clone(),
            epoch: self.ledger.gate.epoch(&parent.lineage, slot),
            work: self.ledger.gate.target(&parent.lineage),
        })
    }

    /// Whether `block` is still to be finalized, if the set in office can do so.
    fn awaits_finality(&self, block: BlockId) -> Result<bool, FinalityError> {
        if block.number <= self.ledger.tree.root().id.number {
            return Ok(false);
        }
        self.ledger
            .tree
            .get(&block.hash)
            .filter(|node| node.id == block)
            .ok_or(FinalityError::UnknownBlock)?;
        if self.ledger.is_past_pending_change(&block.hash) {
            Err(FinalityError::OutOfOrder)
        } else {
            Ok(true)
        }
    }

    fn finalize(
        &mut self,
        set: SetId,
        justification: &Justification,
        ctx: &mut Context<Self>,
    ) -> Result<(), FinalityError> {
        if !self.awaits_finality(justification.target)? {
            return Ok(());
        }
        if set != self.ledger.voters.id {
            return Err(FinalityError::OutOfOrder);
        }
        match self.ledger.finalize(justification) {
            Ok(finalized) => self.signal_finality(finalized),
            Err(error) => self.fail(&error, ctx),
        }
        Ok(())
    }

    pub(crate) fn signal_finality(&mut self, finalized: Finalized) {
        self.claims.finalize(self.ledger.tree.root().lineage.slot);
        self.imports.finalize(finalized.block.number);
        tracing::debug!(block = %finalized.block, "Finalized");
        self.metrics.show(self.ledger.status());
        self.signals.broadcast(Signal::BlockFinalized(Arc::new(finalized)));
    }

    pub(crate) fn settle(&mut self, ctx: &mut Context<Self>) {
        while let Some(settled) = self.ledger.settle_next(self.started, self.edges.clock.uptime()).transpose()
        {
            match settled {
                Ok(finalized) => self.signal_finality(finalized),
                Err(error) => return self.fail(&error, ctx),
            }
        }
    }

    fn import_justification(
        &mut self,
        justification: Box<Justification>,
        reply: Reply<Result<(), FinalityError>>,
        ctx: &mut Context<Self>,
    ) {
        match self.awaits_finality(justification.target) {
            // It is checked even so, since a block that is proved final may pass the bound for its slot.
            Ok(true) | Err(FinalityError::UnknownBlock) => {}
            settled => return reply.send(settled.map(drop)),
        }
        let (set, voters) = (self.ledger.voters.id, self.ledger.voters.clone());
        let signers = voters.clone();
        let verify = move || justifications::check(*justification, &voters);
        ctx.detach(self.edges.compute.run(Work::Signatures, verify), move |chain, verified, ctx| {
            match verified {
                // A forced change may have given the id to other voters meanwhile.
                Ok(Ok(_)) if chain.ledger.voters.id == set && chain.ledger.voters.set != signers.set => {
                    reply.send(Err(FinalityError::OutOfOrder))
                }
                Ok(Ok(justification)) => {
                    let finalized = chain.finalize(set, &justification, ctx);
                    if finalized == Err(FinalityError::UnknownBlock) {
                        chain.note_justified(justification.target);
                    }
                    reply.send(finalized);
                }
                Ok(Err(_)) if chain.ledger.is_office_contested() => {
                    reply.send(Err(FinalityError::OutOfOrder))
                }
                Ok(Err(reason)) => reply.send(Err(FinalityError::Invalid(reason))),
                Err(_) => {}
            }
        });
    }

    fn note_justified(&mut self, block: BlockId) {
        self.justified.retain(|it| *it != block);
        if self.justified.len() == MAX_JUSTIFIED_UNKNOWN {
            self.justified.pop_front();
        }
        self.justified.push_back(block);
    }

    /// Answers a peer from the disk, off this thread and in its turn. Dropping the job refuses the request.
    fn serve(
        &mut self,
        asker: Asker,
        ctx: &mut Context<Self>,
        respond: impl FnOnce() -> Result<(), DiskError> + Send + 'static,
    ) {
        self.serving.push(asker, Box::new(respond));
        self.serve_next(ctx);
    }

    fn serve_next(&mut self, ctx: &mut Context<Self>) {
        while let Some((asker, respond)) = self.serving.start() {
            ctx.detach(self.edges.compute.run(Work::Disk, respond), move |chain, served, ctx| {
                chain.serving.finish(asker);
                if let Ok(Err(error)) = served {
                    tracing::warn!("Cannot serve a peer: {error}");
                }
                chain.serve_next(ctx);
            });
        }
    }

    fn dispatch(&mut self, message: ChainMessage, ctx: &mut Context<Self>) -> Result<(), DiskError> {
        match message {
            ChainMessage::Import { block, origin, reply } => {
                self.offer(
                    Offered { block, origin, reply, early_by: Duration::ZERO, has_true_body: false },
                    ctx,
                );
            }
            ChainMessage::Build { request, reply } => self.build(*request, reply, ctx),
            ChainMessage::AuthoringBase { slot, reply } => {
                if let Some(base) = self.authoring_base(slot) {
                    reply.send(base);
                }
            }
            ChainMessage::VotingChain { set, base, reply } => {
                let limit = if set == self.ledger.voters.id { MAX_VOTING_CHAIN } else { 0 };
                reply.send(self.ledger.tree.voting_chain(
                    base,
                    set,
                    limit,
                    self.ledger.config.finality_delay,
                ));
            }
            // Our voter may have counted these votes for other voters with the same id.
            ChainMessage::Finalize { justification, .. } if self.ledger.is_office_contested() => {
                self.import_justification(justification, Reply::channel().0, ctx)
            }
            ChainMessage::Finalize { set, justification } => {
                if let Err(error) = self.finalize(set, &justification, ctx) {
                    tracing::warn!(block = %justification.target, "Cannot finalize what the voters decided: {error}");
                }
            }
            ChainMessage::ImportJustification { justification, reply } => {
                self.import_justification(justification, reply, ctx)
            }
            ChainMessage::Revert(blocks) => {
                let reverted = self.ledger.revert(&blocks)?;
                self.note_reverted(reverted);
            }
            ChainMessage::Exclude(blocks) => self.exclude(Exclusion::Duplicate, blocks)?,
            ChainMessage::Stagnant(blocks) => self.exclude(Exclusion::Stagnant, blocks)?,
            ChainMessage::Position(reply) => {
                reply.send(Position { status: self.ledger.status(), locator: self.ledger.locator() })
            }
            ChainMessage::BlocksRequest(incoming) if self.serving.has_room_for(asker_of(&incoming)) => {
                let (hashes, blocks) =
                    (self.ledger.blocks_to_serve(&incoming.request)?, self.ledger.blocks.clone());
                self.serve(asker_of(&incoming), ctx, move || {
                    serve::read_blocks(&blocks, &hashes).map(|response| incoming.respond(&response))
                });
            }
            ChainMessage::WarpStepsRequest(incoming) => {
                let (sets, blocks) =
                    (incoming.request.first..=self.ledger.voters.id, self.ledger.blocks.clone());
                self.serve(asker_of(&incoming), ctx, move || {
                    warp::read_steps(&blocks, sets).map(|steps| incoming.respond(&steps))
                });
            }
            ChainMessage::TrieNodesRequest(incoming) => {
                let states = self.ledger.states.clone();
                self.serve(asker_of(&incoming), ctx, move || {
                    let nodes = warp::read_trie_nodes(&states, &incoming.request.0);
                    incoming.respond(&nodes);
                    Ok(())
                });
            }
            ChainMessage::Warp { target, reply } => self.warp(*target, reply, ctx),
            ChainMessage::JustificationRequest(incoming) => {
                let blocks = self.ledger.blocks.clone();
                self.serve(asker_of(&incoming), ctx, move || {
                    serve::last_justification(&blocks, incoming.request.set).map(|it| incoming.respond(&it))
                });
            }
            ChainMessage::Vouch { vouching, reply } => self.vouch(*vouching, reply, ctx),
            ChainMessage::Accuse(proof) => self.accuse(proof),
            _ => {}
        }
        Ok(())
    }
}

impl Actor for Chain {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let (block, voters) = (self.ledger.tree.root().id, self.ledger.voters.clone());
        self.metrics.show(self.ledger.status());
        let finalized = Finalized { block, newly_final: Vec::new(), discarded: Vec::new(), voters };
        self.signals.broadcast(Signal::BlockFinalized(Arc::new(finalized)));
        let stored: Vec<_> = self.ledger.tree.subtree(&block.hash).iter().map(|node| node.id.hash).collect();
        stored.into_iter().for_each(|block| self.announce(block, ctx));
    }
}

impl Handler<ChainMessage> for Chain {
    type Result = ();

    fn handle(&mut self, message: ChainMessage, ctx: &mut Context<Self>) {
        if let Err(error) = self.dispatch(message, ctx) {
            self.fail(&error, ctx);
        }
    }
}

impl Handler<Signal> for Chain {
    type Result = ();

    fn handle(&mut self, _: Signal, _: &mut Context<Self>) {}
}
