//! The block tree and the voter set, kept in step with the disk. Each change is one atomic batch.

use crate::{
    Config, Genesis,
    lineage::Lineage,
    office::{DISPLACED, Displaced},
    rules::Gate,
    seats::FORMER_AUTHORS,
    settling::Burial,
    tree::{Exclusion, Node, Pruned, Tree},
};
use baton_messages::{Finalized, Voters, wire::ChainStatus};
use baton_primitives::{
    Block, BlockId, BlockNumber, Hash, Slot,
    babe::Epoch,
    crypto::sr25519::Public,
    grandpa::{Justification, SetId},
    parachain,
};
use baton_store::{Batch, Blocks, Disk, DiskError, StateChanges, StateStore, Table};
use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

/// The version of everything in the database, the tables of other subsystems included.
pub const FORMAT_VERSION: u32 = 1;
/// A justification is kept for every so many blocks, and for each change of the voter set.
const JUSTIFICATION_PERIOD: BlockNumber = 128;

const FORMAT: Table<(), u32> = Table::new("format");
/// For each block in the tree, its lineage and whether it is reverted.
const TREE: Table<Hash, (Lineage<Hash>, bool)> = Table::new("chain/tree");
const EPOCHS: Table<Hash, Epoch> = Table::new("chain/epoch");
pub(crate) const VOTERS: Table<(), Voters> = Table::new("chain/voters");
/// The height of the oldest finalized block that still has its state.
const OLDEST_STATE: Table<(), BlockNumber> = Table::new("chain/oldest-state");

/// The height of the oldest finalized block that may still have its body.
const OLDEST_BODY: Table<(), BlockNumber> = Table::new("chain/oldest-body");
/// Headers of discarded forks, each with the finalized height at which it goes. Votes of the last GRANDPA rounds may
/// name them, and those rounds must still add up after a restart.
const LINGERING: Table<(), Vec<(BlockNumber, Hash)>> = Table::new("chain/lingering");
const LINGER_BLOCKS: BlockNumber = 32;
/// Pruning that has fallen behind, as after a change of settings, catches up by this much at each finalization.
const MAX_PRUNED_AT_ONCE: BlockNumber = 1024;

/// Why a database cannot be used. It is left as it is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("the database has format version {0}, which is newer than this release reads")]
    Newer(u32),
    #[error("the database belongs to the chain with genesis {0}")]
    OtherChain(Hash),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// The chain as it is stored.
#[derive(Clone)]
pub struct Ledger {
    pub(crate) tree: Tree,
    pub(crate) voters: Arc<Voters>,
    pub(crate) displaced: Option<Displaced>,
    pub(crate) former_authors: Vec<(Public, Slot)>,
    pub(crate) gate: Gate,
    pub(crate) blocks: Blocks,
    pub(crate) states: StateStore,
    disk: Disk,
    pub(crate) config: Config,
}

fn missing(what: &str) -> DiskError {
    DiskError::Corrupt(format!("{what} is missing from the database"))
}

impl Ledger {
    /// Loads the chain, after writing genesis if the disk is empty.
    pub fn open(disk: &Disk, genesis: &Genesis, config: Config) -> Result<Self, OpenError> {
        let (blocks, states) = (Blocks::new(disk), StateStore::new(disk));
        match FORMAT.get(&*disk.db, &())? {
            None => write_genesis(genesis, &blocks, &states)?,
            Some(..=FORMAT_VERSION) => {}
            Some(newer) => return Err(OpenError::Newer(newer)),
        }
        let stored_genesis = blocks.final_hash(0)?.ok_or_else(|| missing("genesis"))?;
        if stored_genesis != genesis.header.hash() {
            return Err(OpenError::OtherChain(stored_genesis));
        }
        let voters = Arc::new(VOTERS.get(&*disk.db, &())?.ok_or_else(|| missing("the voter set"))?);
        let tree = load_tree(disk, &blocks)?;
        let gate = Gate {
            rules: config.rules.clone(),
            genesis: Arc::new(genesis.babe.clone()),
            max_header_bytes: config.max_header_bytes,
            first_slot: config.first_slot,
        };
        let displaced = DISPLACED.get(&*disk.db, &())?;
        let former_authors = FORMER_AUTHORS.get(&*disk.db, &())?.unwrap_or_default();
        Ok(Self { tree, voters, displaced, former_authors, gate, blocks, states, disk: disk.clone(), config })
    }

    /// Shares its cache with block import.
    pub fn states(&self) -> &StateStore {
        &self.states
    }

    pub fn slot_duration(&self) -> Duration {
        self.gate.slot_duration()
    }

    pub(crate) fn status(&self) -> ChainStatus {
        ChainStatus { best: self.tree.best().id, finalized: self.tree.root().id, set: self.voters.id }
    }

    /// Stores an executed block whose parent is in the tree. Returns the blocks that its digests revert.
    pub(crate) fn insert(
        &mut self,
        block: &Block,
        lineage: Lineage,
        changes: StateChanges,
        now: Duration,
    ) -> Result<Vec<Hash>, DiskError> {
        let mut batch = Batch::default();
        let mut node = Node::new(block.header.clone(), lineage, false);
        node.imported_at = now;
        let hash = node.id.hash;
        let parent_epochs = self.tree.get(&block.header.parent_hash).map(|parent| &parent.lineage.epochs);
        if parent_epochs != Some(&node.lineage.epochs) {
            for epoch in node.lineage.epochs.iter().flatten() {
                EPOCHS.put(&mut batch, &Hash::of_encoded(epoch), epoch);
            }
        }
        self.blocks.put(&mut batch, block)?;
        put_node(&mut batch, &node);
        self.tree.insert(node);
        let reverts = block.header.consensus_logs(parachain::ENGINE).filter_map(|log| match log {
            parachain::ConsensusLog::Revert(number) => {
                self.tree.ancestry(&hash).find(|node| node.id.number == number)
            }
            parachain::ConsensusLog::ForceApprove(_) => None,
        });
        let reverts: Vec<_> = reverts.map(|node| node.id.hash).collect();
        let reverted = self.mark_reverted(&reverts, &mut batch)?;
        let mut writer = self.states.writer();
        writer.add(&hash, changes);
        writer.write(batch)?;
        Ok(reverted)
    }

    /// Returns the blocks that this takes out of fork choice, descendants included.
    pub(crate) fn revert(&mut self, blocks: &[Hash]) -> Result<Vec<Hash>, DiskError> {
        let mut batch = Batch::default();
        let reverted = self.mark_reverted(blocks, &mut batch)?;
        self.disk.db.write(batch)?;
        Ok(reverted)
    }

    pub(crate) fn exclude(&mut self, reason: Exclusion, blocks: Vec<Hash>) -> Result<(), DiskError> {
        let mut batch = Batch::default();
        self.tree.exclude(reason, blocks);
        self.follow_best(&mut batch)?;
        self.disk.db.write(batch)
    }

    fn mark_reverted(&mut self, blocks: &[Hash], batch: &mut Batch) -> Result<Vec<Hash>, DiskError> {
        let mut lost = Vec::new();
        for block in blocks {
            let viable: Vec<_> =
                self.tree.subtree(block).iter().filter(|it| it.viable).map(|it| it.id.hash).collect();
            if self.tree.revert(block) {
                lost.extend(viable);
                self.tree.get(block).into_iter().for_each(|node| put_node(batch, node));
            }
        }
        self.follow_best(batch)?;
        Ok(lost)
    }

    /// Finalizes a block of the tree with a justification that holds under the set in office.
    pub(crate) fn finalize(&mut self, justification: &Justification) -> Result<Finalized, DiskError> {
        let mut batch = Batch::default();
        self.blocks.put_justification(&mut batch, self.voters.id, justification, JUSTIFICATION_PERIOD)?;
        self.make_final(justification.target, batch)
    }

    /// On a chain without GRANDPA, finalizes the next block of the best chain if it is buried well enough.
    /// `started` and `now` are uptimes.
    pub(crate) fn settle_next(
        &mut self,
        started: Duration,
        now: Duration,
    ) -> Result<Option<Finalized>, DiskError> {
        let next = self.tree.best_chain().get(1).and_then(|block| self.tree.get(&block.hash));
        let Some((depth, next)) = self.config.settle_depth.zip(next) else { return Ok(None) };
        let (root, best, weight) = (self.tree.root(), self.tree.best(), next.lineage.weight);
        let held = now.saturating_sub(next.imported_at.max(started));
        let burial = Burial {
            blocks_on_top: best.id.number - next.id.number,
            slots_held: held.div_duration_f64(self.slot_duration()) as u32,
            work: next.lineage.work.map(|_| (weight - root.lineage.weight, best.lineage.weight - weight)),
        };
        let due = burial.settles(depth).then_some(next.id);
        due.map(|block| self.make_final(block, Batch::default())).transpose()
    }

    fn make_final(&mut self, block: BlockId, mut batch: Batch) -> Result<Finalized, DiskError> {
        let before = self.tree.root().id;
        let pruned = self.tree.finalize(block);
        self.confirm_voters(&mut batch);
        if let Some(change) = self.tree.root().enacts(self.voters.id) {
            self.set_voters(Voters { id: change.id, set: change.voters.clone(), base: block }, &mut batch);
        }
        let newly_final: Vec<_> =
            pruned.ancestors.iter().skip(1).map(|node| node.id).chain([block]).collect();
        self.blocks.set_final(&mut batch, &newly_final);
        self.follow_best(&mut batch)?;
        self.forget(&pruned, &mut batch);
        self.note_former_authors(&pruned.ancestors, &mut batch);

        let mut writer = self.states.writer();
        let mut lingering = LINGERING.get(&*self.disk.db, &())?.unwrap_or_default();
        for (_, header) in lingering.extract_if(.., |(until, _)| *until <= block.number) {
            self.blocks.remove_header(&mut batch, &header);
        }
        lingering.extend(pruned.discarded.iter().map(|node| (block.number + LINGER_BLOCKS, node.id.hash)));
        LINGERING.put(&mut batch, &(), &lingering);
        for node in &pruned.discarded {
            self.blocks.prune_body(&mut batch, &node.id.hash)?;
            writer.discard(&node.id.hash)?;
        }
        let final_hash = |number| self.blocks.final_hash(number)?.ok_or_else(|| missing("a finalized block"));
        for number in self.due_for_pruning(&OLDEST_STATE, self.config.kept_states, before, &mut batch)? {
            writer.prune_before(&final_hash(number + 1)?)?;
        }
        for number in self.due_for_pruning(&OLDEST_BODY, self.config.kept_bodies, before, &mut batch)? {
            self.blocks.prune_body(&mut batch, &final_hash(number)?)?;
        }
        writer.write(batch)?;
        // Once others are told that a block is final, no crash may take that back.
        self.disk.db.flush()?;
        let discarded = pruned.discarded.iter().map(|node| node.id.hash).collect();
        Ok(Finalized { block, newly_final, discarded, voters: self.voters.clone() })
    }

    /// The heights that fall out of a window of `kept` blocks. Only those below `stored` are on disk as final yet.
    fn due_for_pruning(
        &self,
        oldest: &Table<(), BlockNumber>,
        kept: Option<BlockNumber>,
        stored: BlockId,
        batch: &mut Batch,
    ) -> Result<Range<BlockNumber>, DiskError> {
        let Some(kept) = kept else { return Ok(0..0) };
        let from = oldest.get(&*self.disk.db, &())?.unwrap_or(0);
        let window_start = self.tree.root().id.number.saturating_sub(kept).min(stored.number);
        let to = window_start.clamp(from, from.saturating_add(MAX_PRUNED_AT_ONCE));
        oldest.put(batch, &(), &to);
        Ok(from..to)
    }

    /// Drops the whole tree for a block whose state warp sync has stored.
    pub(crate) fn start_from(&mut self, root: Node, voters: Voters) -> Result<Finalized, DiskError> {
        let (block, mut batch) = (root.id, Batch::default());
        let old = std::mem::replace(&mut self.tree, Tree::new(root));
        self.forget(&Pruned { ancestors: Vec::new(), discarded: old.nodes().cloned().collect() }, &mut batch);
        for epoch in self.tree.root().lineage.epochs.iter().flatten() {
            EPOCHS.put(&mut batch, &Hash::of_encoded(epoch), epoch);
        }
        put_node(&mut batch, self.tree.root());
        self.confirm_voters(&mut batch);
        self.set_voters(Voters { base: block, ..voters }, &mut batch);
        self.blocks.set_final(&mut batch, &[block]);
        self.blocks.set_best(&mut batch, block);
        [OLDEST_STATE, OLDEST_BODY].iter().for_each(|oldest| oldest.put(&mut batch, &(), &block.number));
        self.disk.db.write(batch)?;
        let discarded = old.nodes().map(|node| node.id.hash).collect();
        Ok(Finalized { block, newly_final: Vec::new(), discarded, voters: self.voters.clone() })
    }

    /// Removes the tree entries of pruned blocks, and the epochs that only they used.
    fn forget(&self, pruned: &Pruned, batch: &mut Batch) {
        let mut epochs: Vec<&Arc<Epoch>> = Vec::new();
        for node in pruned.ancestors.iter().chain(&pruned.discarded) {
            TREE.remove(batch, &node.id.hash);
            for epoch in node.lineage.epochs.iter().flatten() {
                if !epochs.contains(&epoch) {
                    epochs.push(epoch);
                }
            }
        }
        let uses = |node: &Node, epoch| node.lineage.epochs.iter().flatten().any(|used| used == epoch);
        for epoch in epochs {
            if !uses(self.tree.root(), epoch) && !self.tree.nodes().any(|node| uses(node, epoch)) {
                EPOCHS.remove(batch, &Hash::of_encoded(epoch));
            }
        }
    }
}

fn put_node(batch: &mut Batch, node: &Node) {
    let epochs = node.lineage.epochs.as_ref().map(|epochs| epochs.each_ref().map(Hash::of_encoded));
    TREE.put(batch, &node.id.hash, &(node.lineage.with_epochs(epochs), node.reverted));
}

fn write_genesis(genesis: &Genesis, blocks: &Blocks, states: &StateStore) -> Result<(), DiskError> {
    let node = Node::new(genesis.header.clone(), Lineage::genesis(), false);
    let mut batch = Batch::default();
    FORMAT.put(&mut batch, &(), &FORMAT_VERSION);
    VOTERS.put(&mut batch, &(), &Voters { id: SetId(0), set: genesis.voters.clone(), base: node.id });
    put_node(&mut batch, &node);
    blocks.put(&mut batch, &Block { header: node.header, extrinsics: Vec::new() })?;
    blocks.set_final(&mut batch, &[node.id]);
    blocks.set_best(&mut batch, node.id);
    let mut writer = states.writer();
    writer.add(&node.id.hash, genesis.changes.clone());
    writer.write(batch)
}

fn load_tree(disk: &Disk, blocks: &Blocks) -> Result<Tree, DiskError> {
    let epochs: BTreeMap<_, _> =
        EPOCHS.all(&*disk.db)?.into_iter().map(|(hash, epoch)| (hash, Arc::new(epoch))).collect();
    let epoch = |hash| epochs.get(&hash).cloned().ok_or_else(|| missing("an epoch"));
    let mut nodes = Vec::new();
    for (hash, (lineage, reverted)) in TREE.all(&*disk.db)? {
        let header = blocks.header(&hash)?.ok_or_else(|| missing("a header"))?;
        let epochs = match lineage.epochs {
            Some([current, next]) => Some([epoch(current)?, epoch(next)?]),
            None => None,
        };
        nodes.push(Node::new(header, lineage.with_epochs(epochs), reverted));
    }
    nodes.sort_by_key(|node| node.id.number);
    let mut nodes = nodes.into_iter();
    let mut tree = Tree::new(nodes.next().ok_or_else(|| missing("the finalized block"))?);
    nodes.for_each(|node| tree.insert(node));
    blocks.best()?.inspect(|best| tree.prefer(&best.hash));
    Ok(tree)
}
