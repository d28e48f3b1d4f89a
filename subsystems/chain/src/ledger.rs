//! The block tree and the voter set, kept in step with the disk. Each change is one atomic batch.

use crate::{
    Config, Genesis,
    lineage::Lineage,
    tree::{Node, Pruned, Tree},
};
use baton_messages::{Finalized, Voters, wire::ChainStatus};
use baton_primitives::{
    Block, BlockId, BlockNumber, Hash,
    babe::{self, Epoch},
    grandpa::{Justification, SetId},
    parachain,
};
use baton_store::{Batch, Blocks, Disk, DiskError, StateChanges, StateStore, Table};
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// The version of everything in the database, the tables of other subsystems included.
const FORMAT_VERSION: u32 = 1;
/// A justification is kept for every so many blocks, and for each change of the voter set.
const JUSTIFICATION_PERIOD: BlockNumber = 128;

const FORMAT: Table<(), u32> = Table::new("format");
/// For each block in the tree, its lineage and whether it is reverted.
const TREE: Table<Hash, (Lineage<Hash>, bool)> = Table::new("chain/tree");
const EPOCHS: Table<Hash, Epoch> = Table::new("chain/epoch");
const VOTERS: Table<(), Voters> = Table::new("chain/voters");
/// The height of the oldest finalized block that still has its state.
const OLDEST_STATE: Table<(), BlockNumber> = Table::new("chain/oldest-state");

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
    pub(crate) babe: Arc<babe::Configuration>,
    pub(crate) blocks: Blocks,
    pub(crate) states: StateStore,
    disk: Disk,
    config: Config,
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
        let (tree, babe) = (load_tree(disk, &blocks)?, Arc::new(genesis.babe.clone()));
        Ok(Self { tree, voters, babe, blocks, states, disk: disk.clone(), config })
    }

    /// Shares its cache with block import.
    pub fn states(&self) -> &StateStore {
        &self.states
    }

    pub fn slot_duration(&self) -> Duration {
        Duration::from_millis(self.babe.slot_duration_ms)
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
    ) -> Result<Vec<Hash>, DiskError> {
        let mut batch = Batch::default();
        let node = Node::new(block.header.clone(), lineage, false);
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
        self.apply_forced_change(&hash, &mut batch)?;
        let reverts = block.header.consensus_logs(parachain::ENGINE).filter_map(|log| match log {
            parachain::ConsensusLog::Revert(number) => {
                self.tree.ancestry(&hash).find(|node| node.id.number == number)
            }
            parachain::ConsensusLog::ForceApprove(_) => None,
        });
        let reverts: Vec<_> = reverts.map(|node| node.id.hash).collect();
        let reverted = self.mark_reverted(&reverts, &mut batch);
        let mut writer = self.states.writer();
        writer.add(&hash, changes);
        writer.write(batch)?;
        Ok(reverted)
    }

    /// Returns the blocks that this takes out of fork choice, descendants included.
    pub(crate) fn revert(&mut self, blocks: &[Hash]) -> Result<Vec<Hash>, DiskError> {
        let mut batch = Batch::default();
        let reverted = self.mark_reverted(blocks, &mut batch);
        self.disk.db.write(batch)?;
        Ok(reverted)
    }

    fn mark_reverted(&mut self, blocks: &[Hash], batch: &mut Batch) -> Vec<Hash> {
        let mut lost = Vec::new();
        for block in blocks {
            let viable: Vec<_> =
                self.tree.subtree(block).iter().filter(|it| it.viable).map(|it| it.id.hash).collect();
            if self.tree.revert(block) {
                lost.extend(viable);
                self.tree.get(block).into_iter().for_each(|node| put_node(batch, node));
            }
        }
        self.blocks.set_best(batch, self.tree.best().id);
        lost
    }

    fn apply_forced_change(&mut self, block: &Hash, batch: &mut Batch) -> Result<(), DiskError> {
        let Some(change) = self.tree.get(block).and_then(|node| node.enacts(self.voters.id)) else {
            return Ok(());
        };
        let Some(from) = change.forced_from else { return Ok(()) };
        let number = from.min(change.at);
        let base = match self.tree.ancestry(block).find(|node| node.id.number == number) {
            Some(node) => node.id,
            None => BlockId {
                hash: self.blocks.final_hash(number)?.ok_or_else(|| missing("a finalized block"))?,
                number,
            },
        };
        self.set_voters(Voters { id: change.id, set: change.voters.clone(), base }, batch);
        Ok(())
    }

    fn set_voters(&mut self, voters: Voters, batch: &mut Batch) {
        tracing::info!(set = %voters.id, voters = voters.set.voters().len(), base = %voters.base, "A new voter set takes office");
        VOTERS.put(batch, &(), &voters);
        self.voters = Arc::new(voters);
    }

    /// Whether `block`, which is in the tree, lies beyond a change that the set in office must finalize first.
    pub(crate) fn is_past_pending_change(&self, block: &Hash) -> bool {
        self.tree.ancestry(block).skip(1).any(|node| node.enacts(self.voters.id).is_some())
    }

    /// Finalizes a block of the tree with a justification that holds under the set in office.
    pub(crate) fn finalize(&mut self, justification: &Justification) -> Result<Finalized, DiskError> {
        let (block, before) = (justification.target, self.tree.root().id);
        let mut batch = Batch::default();
        self.blocks.put_justification(&mut batch, self.voters.id, justification, JUSTIFICATION_PERIOD)?;
        let pruned = self.tree.finalize(block);
        if let Some(change) = self.tree.root().enacts(self.voters.id) {
            self.set_voters(Voters { id: change.id, set: change.voters.clone(), base: block }, &mut batch);
        }
        let newly_final: Vec<_> =
            pruned.ancestors.iter().skip(1).map(|node| node.id).chain([block]).collect();
        self.blocks.set_final(&mut batch, &newly_final);
        self.blocks.set_best(&mut batch, self.tree.best().id);
        self.forget(&pruned, &mut batch);

        let mut writer = self.states.writer();
        for node in &pruned.discarded {
            self.blocks.discard(&mut batch, &node.id.hash)?;
            writer.discard(&node.id.hash)?;
        }
        if let Some(kept) = self.config.kept_states {
            let oldest = OLDEST_STATE.get(&*self.disk.db, &())?.unwrap_or(0);
            let new_oldest = block.number.saturating_sub(kept).min(before.number).max(oldest);
            for number in oldest + 1..=new_oldest {
                writer.prune_before(
                    &self.blocks.final_hash(number)?.ok_or_else(|| missing("a finalized block"))?,
                )?;
            }
            OLDEST_STATE.put(&mut batch, &(), &new_oldest);
        }
        writer.write(batch)?;
        let discarded = pruned.discarded.iter().map(|node| node.id.hash).collect();
        Ok(Finalized { block, newly_final, discarded, voters: self.voters.clone() })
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
    Ok(tree)
}
