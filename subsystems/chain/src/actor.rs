use crate::{
    Ledger,
    announcer::Announcer,
    equivocations::Equivocations,
    import::{Imports, Offered},
    metrics::Metrics,
    serve,
    tree::Exclusion,
    warp,
};
use actix::{Actor, ActorContext, Context, Handler};
use baton_messages::{
    AuthoringBase, ChainMessage, DuplicateMessage, FinalityError, Finalized, PoolMessage, Position, Reply,
    RuntimeApiMessage, Signal,
};
use baton_orchestrator::{Alarm, Detach, Edges, Sender, SignalSender, Work};
use baton_primitives::{
    BlockId, Hash, Slot,
    grandpa::{Justification, SetId},
    runtime::Runtime,
};
use baton_store::DiskError;
use std::{sync::Arc, time::Duration};

/// The most blocks that one GRANDPA round may add, which bounds its work after a long stall.
const MAX_VOTING_CHAIN: usize = 512;
const MAX_CONCURRENT_BLOCK_REQUESTS: usize = 16;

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
    pub(crate) equivocations: Equivocations,
    /// The slot in which this node started. A later block of ours that we did not author is another node's.
    pub(crate) first_slot: Slot,
    serving: usize,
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
            ledger,
            runtime,
            buses,
            signals,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            imports: Imports::default(),
            import_alarm: Alarm::new(&edges.clock, Self::import_early_blocks),
            announcer: Announcer::default(),
            equivocations: Equivocations::default(),
            serving: 0,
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

    pub(crate) fn signal_finality(&self, finalized: Finalized) {
        tracing::debug!(block = %finalized.block, "Finalized");
        self.metrics.show(self.ledger.status());
        self.signals.broadcast(Signal::BlockFinalized(Arc::new(finalized)));
    }

    pub(crate) fn settle(&mut self, ctx: &mut Context<Self>) {
        while let Some(settled) = self.ledger.settle_next().transpose() {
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
            Ok(true) => {}
            settled => return reply.send(settled.map(drop)),
        }
        let (set, voters) = (self.ledger.voters.id, self.ledger.voters.clone());
        let verify = move || justification.into_exact(voters.id, &voters.set).map(Box::new);
        ctx.detach(self.edges.compute.run(Work::Signatures, verify), move |chain, verified, ctx| {
            match verified {
                Ok(Ok(justification)) => reply.send(chain.finalize(set, &justification, ctx)),
                Ok(Err(error)) => reply.send(Err(FinalityError::Invalid(error.to_string()))),
                Err(_) => {}
            }
        });
    }

    /// Answers a peer from the disk, off this thread. Beyond a few at once, requests are refused.
    fn serve(
        &mut self,
        ctx: &mut Context<Self>,
        respond: impl FnOnce() -> Result<(), DiskError> + Send + 'static,
    ) {
        if self.serving >= MAX_CONCURRENT_BLOCK_REQUESTS {
            return;
        }
        self.serving += 1;
        ctx.detach(self.edges.compute.run(Work::Disk, respond), |chain, served, _| {
            chain.serving -= 1;
            if let Ok(Err(error)) = served {
                tracing::warn!("Cannot serve a peer: {error}");
            }
        });
    }

    fn dispatch(&mut self, message: ChainMessage, ctx: &mut Context<Self>) -> Result<(), DiskError> {
        match message {
            ChainMessage::Import { block, origin, reply } => {
                self.offer(Offered { block, origin, reply, early_by: Duration::ZERO }, ctx);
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
            ChainMessage::BlocksRequest(incoming) => {
                let (hashes, blocks) =
                    (self.ledger.blocks_to_serve(&incoming.request)?, self.ledger.blocks.clone());
                self.serve(ctx, move || {
                    serve::read_blocks(&blocks, &hashes).map(|response| incoming.respond(&response))
                });
            }
            ChainMessage::WarpStepsRequest(incoming) => {
                let (sets, blocks) =
                    (incoming.request.first..=self.ledger.voters.id, self.ledger.blocks.clone());
                self.serve(ctx, move || {
                    warp::read_steps(&blocks, sets).map(|steps| incoming.respond(&steps))
                });
            }
            ChainMessage::TrieNodesRequest(incoming) => {
                let states = self.ledger.states.clone();
                self.serve(ctx, move || {
                    let nodes = warp::read_trie_nodes(&states, &incoming.request.0);
                    incoming.respond(&nodes);
                    Ok(())
                });
            }
            ChainMessage::Warp { target, reply } => self.warp(*target, reply, ctx),
            ChainMessage::JustificationRequest(incoming) => {
                let justification = serve::last_justification(&self.ledger.blocks, incoming.request.set)?;
                incoming.respond(&justification);
            }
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
