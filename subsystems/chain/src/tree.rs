//! The last finalized block and all its descendants, with fork choice over them.

use crate::lineage::{Lineage, SetChange};
use baton_primitives::{BlockId, BlockNumber, Hash, Header, Slot, grandpa::SetId};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) id: BlockId,
    pub(crate) header: Header,
    pub(crate) lineage: Lineage,
    /// A lost dispute rules out this very block.
    pub(crate) reverted: bool,
    /// Neither it nor an unfinalized ancestor is reverted or kept out.
    pub(crate) viable: bool,
    pub(crate) children: Vec<Hash>,
    /// The uptime of its import; zero if it was loaded.
    pub(crate) imported_at: Duration,
    /// Its place in the order of import.
    arrival: u64,
}

impl Node {
    pub(crate) fn new(header: Header, lineage: Lineage, reverted: bool) -> Self {
        Self {
            id: header.id(),
            header,
            lineage,
            reverted,
            viable: true,
            children: Vec::new(),
            imported_at: Duration::ZERO,
            arrival: 0,
        }
    }

    /// The change that this block enacts, unless set `current` has already overtaken it.
    pub(crate) fn enacts(&self, current: SetId) -> Option<&SetChange> {
        self.lineage.change.as_deref().filter(|change| change.at == self.id.number && change.id > current)
    }

    fn forces(&self) -> Option<(&SetChange, BlockNumber)> {
        let change = self.lineage.change.as_deref().filter(|change| change.at == self.id.number)?;
        Some((change, change.forced_from?))
    }

    /// Heaviest, then longest, then first seen, as in Polkadot. An author could grind a hash that broke ties.
    fn rank(&self) -> (u128, BlockNumber, Reverse<u64>) {
        (self.lineage.weight, self.id.number, Reverse(self.arrival))
    }
}

/// What finalization took out of the tree.
pub(crate) struct Pruned {
    /// The old root and the newly final blocks, without the new root.
    pub(crate) ancestors: Vec<Node>,
    pub(crate) discarded: Vec<Node>,
}

/// Why a block is out of fork choice for now. Each reason has its own list, since each has its own sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Exclusion {
    Duplicate,
    Stagnant,
}

#[derive(Clone, Debug)]
pub(crate) struct Tree {
    nodes: BTreeMap<Hash, Node>,
    /// From the root to the best block.
    best_chain: Vec<BlockId>,
    /// Blocks that are out of fork choice for now, whether or not we have them yet.
    excluded: BTreeMap<Exclusion, BTreeSet<Hash>>,
    /// The blocks above the root that enact a forced change.
    forcing: Vec<BlockId>,
    arrivals: u64,
}

impl Tree {
    pub(crate) fn new(root: Node) -> Self {
        Self {
            excluded: BTreeMap::new(),
            forcing: Vec::new(),
            arrivals: 0,
            best_chain: vec![root.id],
            nodes: BTreeMap::from([(root.id.hash, root)]),
        }
    }

    pub(crate) fn get(&self, block: &Hash) -> Option<&Node> {
        self.nodes.get(block)
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    pub(crate) fn root(&self) -> &Node {
        &self.nodes[&self.best_chain[0].hash]
    }

    pub(crate) fn best(&self) -> &Node {
        &self.nodes[&self.best_chain[self.best_chain.len() - 1].hash]
    }

    /// From the root to the best block.
    pub(crate) fn best_chain(&self) -> &[BlockId] {
        &self.best_chain
    }

    /// The best chain's last block before `slot`, or else the root.
    pub(crate) fn best_before(&self, slot: Slot) -> &Node {
        let earlier = self.best_chain.partition_point(|block| self.nodes[&block.hash].lineage.slot < slot);
        &self.nodes[&self.best_chain[earlier.saturating_sub(1)].hash]
    }

    /// A block and its ancestors, down to the root.
    pub(crate) fn ancestry(&self, block: &Hash) -> impl Iterator<Item = &Node> {
        std::iter::successors(self.get(block), |node| self.get(&node.header.parent_hash))
    }

    /// A block and its descendants, parents first.
    pub(crate) fn subtree(&self, block: &Hash) -> Vec<&Node> {
        let mut found: Vec<_> = self.get(block).into_iter().collect();
        let mut next = 0;
        while let Some(&node) = found.get(next) {
            found.extend(node.children.iter().filter_map(|child| self.get(child)));
            next += 1;
        }
        found
    }

    /// Does nothing unless the parent is in the tree.
    pub(crate) fn insert(&mut self, mut node: Node) {
        let Some(parent) = self.nodes.get_mut(&node.header.parent_hash) else { return };
        parent.children.push(node.id.hash);
        node.viable = parent.viable && !self.is_kept_out(&node);
        self.arrivals += 1;
        node.arrival = self.arrivals;
        self.forcing.extend(node.forces().map(|_| node.id));
        let (hash, better) = (node.id.hash, node.viable && node.rank() > self.best().rank());
        self.nodes.insert(hash, node);
        if better {
            self.make_best(&hash);
        }
    }

    /// Lets `block` win its ties, as it did before a restart.
    pub(crate) fn prefer(&mut self, block: &Hash) {
        if let Some(node) = self.nodes.get_mut(block) {
            node.arrival = 0;
            self.choose_again(self.root().id);
        }
    }

    pub(crate) fn has_forced_change(&self) -> bool {
        !self.forcing.is_empty()
    }

    /// The last forced change that the best chain enacts above the root, and the height that its set starts from.
    pub(crate) fn best_forced_change(&self) -> Option<(&SetChange, BlockNumber)> {
        let on_best = self.forcing.iter().filter(|block| self.best_chain_position(**block).is_some());
        self.get(&on_best.max_by_key(|block| block.number)?.hash)?.forces()
    }

    /// Returns whether that changed anything. Finalized blocks cannot be reverted.
    pub(crate) fn revert(&mut self, block: &Hash) -> bool {
        let root = self.root().id;
        let Some(node) = self.nodes.get_mut(block).filter(|node| node.id != root && !node.reverted) else {
            return false;
        };
        node.reverted = true;
        self.choose_again(root);
        true
    }

    pub(crate) fn exclude(&mut self, reason: Exclusion, blocks: Vec<Hash>) {
        self.excluded.insert(reason, blocks.into_iter().collect());
        self.choose_again(self.root().id);
    }

    fn is_kept_out(&self, node: &Node) -> bool {
        node.reverted || self.excluded.values().any(|blocks| blocks.contains(&node.id.hash))
    }

    /// Makes `block`, which must be in the tree, the root.
    pub(crate) fn finalize(&mut self, block: BlockId) -> Pruned {
        let mut path: Vec<_> = self.ancestry(&block.hash).map(|node| node.id.hash).collect();
        path.reverse();
        let mut pruned = Pruned { ancestors: Vec::new(), discarded: Vec::new() };
        for &[parent, child] in path.array_windows() {
            let Some(parent) = self.nodes.remove(&parent) else { continue };
            let mut doomed: Vec<_> =
                parent.children.iter().copied().filter(|sibling| *sibling != child).collect();
            while let Some(node) = doomed.pop().and_then(|hash| self.nodes.remove(&hash)) {
                doomed.extend(&node.children);
                pruned.discarded.push(node);
            }
            pruned.ancestors.push(parent);
        }
        self.forcing.retain(|it| *it != block && self.nodes.contains_key(&it.hash));
        match self.best_chain.iter().position(|id| *id == block) {
            Some(position) => drop(self.best_chain.drain(..position)),
            None => self.choose_again(block),
        }
        pruned
    }

    /// Up to `limit` blocks after `base` towards its best viable descendant, short of the last `delay`, and ending at
    /// the first block that enacts a change of set `current`.
    pub(crate) fn voting_chain(
        &self,
        base: BlockId,
        current: SetId,
        limit: usize,
        delay: BlockNumber,
    ) -> Vec<BlockId> {
        let fork: Vec<_>;
        let from_base = match self.best_chain_position(base) {
            Some(position) => &self.best_chain[position..],
            None => {
                let Some(head) = self.best_under(&base.hash) else { return Vec::new() };
                let down = self.ancestry(&head).map(|node| node.id).take_while(|id| id.number >= base.number);
                fork = down.collect::<Vec<_>>().into_iter().rev().collect();
                &fork
            }
        };
        let open = |[parent, _]: &&[BlockId; 2]| self.nodes[&parent.hash].enacts(current).is_none();
        let limit = limit.min((from_base.len() - 1).saturating_sub(delay as usize));
        from_base.array_windows().take(limit).take_while(open).map(|[_, child]| *child).collect()
    }

    fn best_chain_position(&self, block: BlockId) -> Option<usize> {
        let position = block.number.checked_sub(self.best_chain[0].number)? as usize;
        (self.best_chain.get(position) == Some(&block)).then_some(position)
    }

    fn best_under(&self, block: &Hash) -> Option<Hash> {
        self.subtree(block)
            .into_iter()
            .filter(|node| node.viable)
            .max_by_key(|node| node.rank())
            .map(|node| node.id.hash)
    }

    fn make_best(&mut self, block: &Hash) {
        let ids = self.ancestry(block).map(|node| node.id);
        let fresh: Vec<_> = ids.take_while(|id| self.best_chain_position(*id).is_none()).collect();
        if let Some(lowest) = fresh.last() {
            self.best_chain.truncate((lowest.number - self.best_chain[0].number) as usize);
            self.best_chain.extend(fresh.into_iter().rev());
        }
    }

    /// Works out viability and the best block afresh. Finality overrides a revert, so the root is viable.
    fn choose_again(&mut self, root: BlockId) {
        let order: Vec<_> =
            self.subtree(&root.hash).iter().map(|node| (node.id, node.header.parent_hash)).collect();
        for (block, parent) in order {
            let parent_viable = self.get(&parent).is_some_and(|parent| parent.viable);
            let viable = block == root || (parent_viable && !self.is_kept_out(&self.nodes[&block.hash]));
            if let Some(node) = self.nodes.get_mut(&block.hash) {
                node.viable = viable;
            }
        }
        self.best_chain = vec![root];
        if let Some(best) = self.best_under(&root.hash) {
            self.make_best(&best);
        }
    }
}

#[cfg(test)]
mod tests;
