//! The import queue: one block at a time is verified, executed and stored.

use crate::{
    Chain,
    admission::Sealed,
    bodies::{self, LongBodies, false_body, has_its_own_body},
    early::Early,
    lineage::Lineage,
};
use actix::Context;
use baton_messages::{BlockOrigin, ImportError, Reply};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{
    Block, BlockId, BlockNumber, Hash, Slot,
    runtime::{BlockRequest, MAX_BLOCK_BYTES, RuntimeError},
};
use baton_store::{Duty, StateChanges};
use parity_scale_codec::Encode;
use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

/// Sync offers at most 92 blocks at once.
pub(crate) const MAX_QUEUED: usize = 128;
/// A block may wait this many slots for its time.
const MAX_SLOTS_EARLY: u64 = 8;
const MAX_BUILT: usize = 2;
/// The root of a body costs by its items, and 5 MiB of empty ones would take many seconds.
const MAX_EXTRINSICS: usize = 1 << 16;

pub(crate) struct Offered {
    pub(crate) block: Arc<Block>,
    pub(crate) origin: BlockOrigin,
    pub(crate) reply: Reply<Result<(), ImportError>>,
    /// How long before its slot it arrived.
    pub(crate) early_by: Duration,
    /// Whether its body has been checked against its header.
    pub(crate) has_true_body: bool,
}

#[derive(Default)]
pub(crate) struct Imports {
    queue: VecDeque<Offered>,
    early: Early<(Offered, Verified)>,
    pub(crate) long_bodies: LongBodies,
    executing: bool,
    /// The state changes of blocks that we built, by their hash without a seal.
    built: VecDeque<(Hash, StateChanges)>,
    /// Blocks above finality that the runtime has rejected. Each was rationed as a stored one is. On a mined chain, only
    /// its work limits one that would have become the best.
    rejected: BTreeSet<BlockId>,
}

impl Imports {
    pub(crate) fn finalize(&mut self, height: BlockNumber) {
        self.rejected.retain(|block| block.number > height);
    }
}

/// A block with a valid seal and claim.
struct Verified {
    sealed: Sealed,
    lineage: Lineage,
    unsealed: Block,
}

fn invalid(error: impl ToString) -> ImportError {
    ImportError::Invalid(error.to_string())
}

fn import_error(error: RuntimeError) -> ImportError {
    match error {
        RuntimeError::Rejected(reason) => ImportError::Invalid(reason),
        other => ImportError::Unavailable(other.to_string()),
    }
}

impl Chain {
    fn current_slot(&self) -> Slot {
        Slot::at(self.edges.clock.now(), self.ledger.slot_duration())
    }

    fn time_until(&self, slot: Slot) -> Duration {
        slot.start(self.ledger.slot_duration()).since(self.edges.clock.now())
    }

    pub(crate) fn offer(&mut self, offered: Offered, ctx: &mut Context<Self>) {
        let slot = match self.ledger.gate.slot(&offered.block.header) {
            Ok(slot) => slot,
            Err(error) => return offered.reply.send(Err(invalid(error))),
        };
        if offered.origin == BlockOrigin::Authored {
            self.imports.queue.push_front(offered);
        } else if slot.0 > self.current_slot().0 + MAX_SLOTS_EARLY {
            offered.reply.send(Err(ImportError::FromTheFuture));
        } else {
            return self.enqueue(Offered { early_by: self.time_until(slot), ..offered }, ctx);
        }
        self.import_next(ctx);
    }

    pub(crate) fn enqueue(&mut self, offered: Offered, ctx: &mut Context<Self>) {
        if self.imports.queue.len() < MAX_QUEUED {
            self.imports.queue.push_back(offered);
        } else {
            offered.reply.send(Err(ImportError::Unavailable("the import queue is full".into())));
        }
        self.import_next(ctx);
    }

    pub(crate) fn import_next(&mut self, ctx: &mut Context<Self>) {
        if self.signals.is_congested() {
            return self.import_alarm.ring_within(self.ledger.slot_duration() / 10, ctx);
        }
        while !self.imports.executing {
            let (offered, verified) = match self.imports.early.take_due(self.current_slot()) {
                Some((offered, verified)) => (offered, Some(verified)),
                None => match self.imports.queue.pop_front() {
                    Some(offered) => (offered, None),
                    None => break,
                },
            };
            if self.ledger.tree.get(&offered.block.header.hash()).is_some() {
                offered.reply.send(Ok(()));
                continue;
            }
            match verified.map_or_else(|| self.verify(&offered), Ok) {
                Ok(_)
                    if offered.origin != BlockOrigin::Authored
                        && !offered.has_true_body
                        && bodies::is_long(&offered.block) =>
                {
                    self.check_long_body(offered, ctx)
                }
                Ok(verified)
                    if offered.origin != BlockOrigin::Authored
                        && verified.lineage.slot > self.current_slot() =>
                {
                    self.park(offered, verified)
                }
                Ok(verified) => self.execute(offered, verified, ctx),
                Err(error) => offered.reply.send(Err(error)),
            }
        }
        // After an execution this is called again anyway.
        if let Some(slot) = self.imports.early.next_slot().filter(|_| !self.imports.executing) {
            self.import_alarm.ring_within(self.time_until(slot), ctx);
        }
    }

    fn park(&mut self, offered: Offered, verified: Verified) {
        if !offered.has_true_body && !has_its_own_body(&offered.block) {
            return offered.reply.send(Err(false_body()));
        }
        let offered = Offered { has_true_body: true, ..offered };
        if let Some((displaced, _)) = self.imports.early.park(verified.sealed.claim, (offered, verified)) {
            displaced.reply.send(Err(ImportError::FromTheFuture));
        }
    }

    fn verify(&mut self, offered: &Offered) -> Result<Verified, ImportError> {
        let Block { header, extrinsics } = &*offered.block;
        let is_final = header.number <= self.ledger.tree.root().id.number;
        let stored = self.ledger.tree.get(&header.parent_hash).map(|node| (node.id, &node.lineage));
        // With a slow clock, the parent waits for its slot too.
        let parent = stored.or_else(|| {
            let (_, early) =
                self.imports.early.blocks().find(|(_, it)| it.sealed.id.hash == header.parent_hash)?;
            Some((early.sealed.id, &early.lineage))
        });
        let Some(parent) = parent.filter(|_| !is_final) else {
            self.witness_stray(header, self.ledger.gate.slot(header).map_err(invalid)?);
            return Err(if is_final { ImportError::BelowFinality } else { ImportError::UnknownParent });
        };
        if extrinsics.iter().map(Encode::encoded_size).sum::<usize>() > MAX_BLOCK_BYTES {
            return Err(invalid("its body is too large"));
        }
        if extrinsics.len() > MAX_EXTRINSICS {
            return Err(invalid("its body has too many extrinsics"));
        }
        let (sealed, lineage) = self.ledger.gate.check_child(parent, header).map_err(invalid)?;
        let (unsealed, _) =
            header.split_seal(self.ledger.gate.engine()).ok_or_else(|| invalid("it has no seal"))?;
        let is_foreign = offered.origin != BlockOrigin::Authored && lineage.slot > self.first_slot;
        if let Some(author) = sealed.claim.author.filter(|author| is_foreign && self.is_our_key(author)) {
            self.edges.record.observe(author.0, Duty::Block { slot: lineage.slot }, unsealed.hash().as_ref());
        }
        self.ration(header, &sealed, offered.origin != BlockOrigin::Announced)?;
        Ok(Verified { sealed, lineage, unsealed: Block { header: unsealed, extrinsics: extrinsics.clone() } })
    }

    fn execute(&mut self, offered: Offered, verified: Verified, ctx: &mut Context<Self>) {
        let Verified { sealed, lineage, unsealed } = verified;
        if self.imports.rejected.contains(&sealed.id) {
            return offered.reply.send(Err(invalid("the runtime has rejected it before")));
        }
        let built = self.imports.built.iter().position(|(hash, _)| *hash == unsealed.header.hash());
        let built = built.filter(|_| offered.origin == BlockOrigin::Authored);
        if let Some((_, changes)) = built.and_then(|position| self.imports.built.remove(position)) {
            return offered.reply.send(self.store(&offered.block, lineage, changes, ctx));
        }
        let Some(parent) = self.ledger.tree.get(&unsealed.header.parent_hash) else {
            return offered.reply.send(Err(ImportError::UnknownParent));
        };
        let (runtime, mut state) = (self.runtime.clone(), self.ledger.states.at(parent.header.state_root));
        let (started, has_true_body) = (self.edges.clock.uptime(), offered.has_true_body);
        let executed = self.edges.compute.run(Work::Block, move || {
            // The runtime may check this last, and its verdict must be the header's alone.
            if !has_true_body && !has_its_own_body(&unsealed) {
                return Ok(None);
            }
            runtime.execute_block(&mut state, &unsealed)?;
            match state.into_changes()? {
                changes if changes.root == unsealed.header.state_root => Ok(Some(changes)),
                _ => Err(RuntimeError::Rejected("its state root is wrong".into())),
            }
        });
        self.imports.executing = true;
        ctx.detach(executed, move |chain, executed, ctx| {
            chain.imports.executing = false;
            let changes = executed.unwrap_or_else(|error| Err(RuntimeError::Unavailable(error.to_string())));
            if matches!(changes, Err(RuntimeError::Rejected(_))) {
                chain.imports.rejected.insert(sealed.id);
            }
            let result = changes
                .map_err(import_error)
                .and_then(|changes| changes.ok_or_else(false_body))
                .and_then(|changes| chain.store(&offered.block, lineage, changes, ctx));
            match &result {
                Ok(()) => chain.note_timing(&offered, started),
                Err(error) => {
                    tracing::warn!(block = %offered.block.header.id(), "Cannot import a block: {error}")
                }
            }
            offered.reply.send(result);
            chain.import_next(ctx);
        });
    }

    fn note_timing(&mut self, offered: &Offered, started: Duration) {
        self.metrics.import_time.observe(self.edges.clock.uptime().saturating_sub(started).as_secs_f64());
        let was_behind = self.metrics.clock_behind.get() > 0.0;
        if offered.origin == BlockOrigin::Announced {
            self.metrics.clock_behind.set(offered.early_by.as_secs_f64());
        }
        if offered.early_by > self.ledger.slot_duration() && !was_behind {
            let (block, seconds) = (offered.block.header.id(), offered.early_by.as_secs_f64());
            tracing::warn!(%block, "A block came {seconds:.1} s before its slot: check this machine's clock");
        }
    }

    fn store(
        &mut self,
        block: &Block,
        lineage: Lineage,
        changes: StateChanges,
        ctx: &mut Context<Self>,
    ) -> Result<(), ImportError> {
        // Finality may have moved on during execution.
        if self.ledger.tree.get(&block.header.parent_hash).is_none() {
            return Err(ImportError::BelowFinality);
        }
        let reverted =
            self.ledger.insert(block, lineage, changes, self.edges.clock.uptime()).map_err(|error| {
                self.fail(&error, ctx);
                ImportError::Unavailable(error.to_string())
            })?;
        tracing::debug!(block = %block.header.id(), "Imported");
        self.note_reverted(reverted);
        self.announce(block.header.hash(), ctx);
        self.settle(ctx);
        Ok(())
    }

    pub(crate) fn build(
        &mut self,
        request: BlockRequest,
        reply: Reply<Result<Block, RuntimeError>>,
        ctx: &mut Context<Self>,
    ) {
        let (runtime, mut state) = (self.runtime.clone(), self.ledger.states.at(request.parent.state_root));
        let built = self.edges.compute.run(Work::Block, move || {
            let block = runtime.build_block(&mut state, request)?;
            Ok((block, state.into_changes()?))
        });
        ctx.detach(built, |chain, built, _| {
            let built = built.unwrap_or_else(|error| Err(RuntimeError::Unavailable(error.to_string())));
            reply.send(built.map(|(block, changes): (Block, _)| {
                chain.imports.built.truncate(MAX_BUILT - 1);
                chain.imports.built.push_front((block.header.hash(), changes));
                block
            }));
        });
    }
}
