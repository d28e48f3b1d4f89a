//! The import queue: one block at a time is verified, executed and stored.

use crate::{Chain, lineage::Lineage};
use actix::Context;
use baton_messages::{BlockOrigin, DuplicateMessage, ImportError, PoolMessage, Reply};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{
    Block, Hash, Header, Slot,
    crypto::{KeyType, sr25519::Public},
    runtime::{BlockRequest, MAX_BLOCK_BYTES, Offence, RuntimeError},
};
use baton_store::{Duty, StateChanges};
use parity_scale_codec::Encode;
use std::{collections::VecDeque, sync::Arc, time::Duration};

const MAX_QUEUED: usize = 64;
const MAX_EARLY: usize = 16;
/// A block may wait this many slots for its time.
const MAX_SLOTS_EARLY: u64 = 8;
const MAX_BUILT: usize = 2;

pub(crate) struct Offered {
    pub(crate) block: Arc<Block>,
    pub(crate) origin: BlockOrigin,
    pub(crate) reply: Reply<Result<(), ImportError>>,
    /// How long before its slot it arrived.
    pub(crate) early_by: Duration,
}

#[derive(Default)]
pub(crate) struct Imports {
    queue: VecDeque<Offered>,
    early: Vec<(Slot, Offered)>,
    executing: bool,
    /// The state changes of blocks that we built, by their hash without a seal.
    built: VecDeque<(Hash, StateChanges)>,
}

/// A block with a valid seal and claim.
struct Verified {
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
    pub(crate) fn offer(&mut self, offered: Offered, ctx: &mut Context<Self>) {
        let slot = match self.ledger.gate.slot(&offered.block.header) {
            Ok(slot) => slot,
            Err(error) => return offered.reply.send(Err(invalid(error))),
        };
        let (now, slot_duration) = (self.edges.clock.now(), self.ledger.slot_duration());
        let wait = slot.start(slot_duration).since(now);
        if offered.origin == BlockOrigin::Authored {
            self.imports.queue.push_front(offered);
        } else if !wait.is_zero() {
            if slot.0 > Slot::at(now, slot_duration).0 + MAX_SLOTS_EARLY
                || self.imports.early.len() >= MAX_EARLY
            {
                return offered.reply.send(Err(ImportError::FromTheFuture));
            }
            self.imports.early.push((slot, Offered { early_by: wait, ..offered }));
            self.import_alarm.ring_within(wait, ctx);
        } else if self.imports.queue.len() < MAX_QUEUED {
            self.imports.queue.push_back(offered);
        } else {
            offered.reply.send(Err(ImportError::Unavailable("the import queue is full".into())));
        }
        self.import_next(ctx);
    }

    pub(crate) fn import_early_blocks(&mut self, ctx: &mut Context<Self>) {
        let (now, slot_duration) = (self.edges.clock.now(), self.ledger.slot_duration());
        self.imports.early.sort_by_key(|(slot, _)| *slot);
        let due = self.imports.early.partition_point(|(slot, _)| slot.start(slot_duration) <= now);
        self.imports.queue.extend(self.imports.early.drain(..due).map(|(_, offered)| offered));
        if let Some((slot, _)) = self.imports.early.first() {
            self.import_alarm.ring_within(slot.start(slot_duration).since(now), ctx);
        }
        self.import_next(ctx);
    }

    fn import_next(&mut self, ctx: &mut Context<Self>) {
        if self.signals.is_congested() {
            return self.import_alarm.ring_within(self.ledger.slot_duration() / 10, ctx);
        }
        while !self.imports.executing
            && let Some(offered) = self.imports.queue.pop_front()
        {
            if self.ledger.tree.get(&offered.block.header.hash()).is_some() {
                offered.reply.send(Ok(()));
                continue;
            }
            match self.verify(&offered) {
                Ok(verified) => self.execute(offered, verified, ctx),
                Err(error) => offered.reply.send(Err(error)),
            }
        }
    }

    fn verify(&mut self, offered: &Offered) -> Result<Verified, ImportError> {
        let Block { header, extrinsics } = &*offered.block;
        if header.number <= self.ledger.tree.root().id.number {
            return Err(ImportError::BelowFinality);
        }
        let parent = self.ledger.tree.get(&header.parent_hash).ok_or(ImportError::UnknownParent)?;
        if header.number != parent.id.number + 1 {
            return Err(invalid("its number does not follow its parent's"));
        }
        if extrinsics.iter().map(Encode::encoded_size).sum::<usize>() > MAX_BLOCK_BYTES {
            return Err(invalid("its body is too large"));
        }
        let (lineage, author) = self.ledger.gate.admit(&parent.lineage, header).map_err(invalid)?;
        let (unsealed, _) =
            header.split_seal(self.ledger.gate.engine()).ok_or_else(|| invalid("it has no seal"))?;
        if let Some(author) = author {
            self.note_author(offered, &unsealed, lineage.slot, author)?;
        }
        Ok(Verified { lineage, unsealed: Block { header: unsealed, extrinsics: extrinsics.clone() } })
    }

    /// Looks for an author with two blocks in the slot, and for another node with our key.
    fn note_author(
        &mut self,
        offered: &Offered,
        unsealed: &Header,
        slot: Slot,
        author: Public,
    ) -> Result<(), ImportError> {
        if offered.origin == BlockOrigin::Announced && self.equivocations.is_exhausted(slot, author) {
            return Err(ImportError::TooManyEquivocations);
        }
        let ours = self.edges.keystore.sr25519(KeyType::BABE, &author).is_some();
        if ours && offered.origin != BlockOrigin::Authored && slot > self.first_slot {
            self.edges.record.observe(author.0, Duty::Block { slot }, unsealed.hash().as_ref());
        }
        if let Some(proof) =
            self.equivocations.note(&offered.block.header, slot, author).filter(|_| !ours).map(Box::new)
        {
            tracing::warn!(%author, %slot, "An author sealed two blocks for one slot");
            self.metrics.equivocations.inc();
            self.buses.duplicates.send(DuplicateMessage::Found(proof.clone()));
            self.buses
                .pool
                .send(PoolMessage::ReportOffence { offence: Offence::Babe(proof), at: unsealed.parent_hash });
        }
        Ok(())
    }

    fn execute(&mut self, offered: Offered, verified: Verified, ctx: &mut Context<Self>) {
        let Verified { lineage, unsealed } = verified;
        let built = self.imports.built.iter().position(|(hash, _)| *hash == unsealed.header.hash());
        let built = built.filter(|_| offered.origin == BlockOrigin::Authored);
        if let Some((_, changes)) = built.and_then(|position| self.imports.built.remove(position)) {
            return offered.reply.send(self.store(&offered.block, lineage, changes, ctx));
        }
        let Some(parent) = self.ledger.tree.get(&unsealed.header.parent_hash) else { return };
        let (runtime, mut state) = (self.runtime.clone(), self.ledger.states.at(parent.header.state_root));
        let started = self.edges.clock.uptime();
        let executed = self.edges.compute.run(Work::Block, move || {
            runtime.execute_block(&mut state, &unsealed)?;
            match state.into_changes()? {
                changes if changes.root == unsealed.header.state_root => Ok(changes),
                _ => Err(RuntimeError::Rejected("its state root is wrong".into())),
            }
        });
        self.imports.executing = true;
        ctx.detach(executed, move |chain, executed, ctx| {
            chain.imports.executing = false;
            let changes = executed.unwrap_or_else(|error| Err(RuntimeError::Unavailable(error.to_string())));
            let result = changes
                .map_err(import_error)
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
        let reverted = self.ledger.insert(block, lineage, changes).map_err(|error| {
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
