//! The blocks between a round's base and its votes, each with the weight of the votes on or above it.

use baton_primitives::{BlockId, Hash};
use std::collections::BTreeMap;

/// Honest votes stay far closer to the base. The bound keeps a vote from costing a walk down the whole chain.
const MAX_DEPTH: u32 = 1 << 16;

/// The blocks that a node has.
pub trait Ancestry {
    /// The hash of the parent; `None` unless a block with this hash and number is known.
    fn parent(&self, block: BlockId) -> Option<Hash>;
}

/// Why a block has no place in the graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unlinked {
    /// It may come later.
    Unknown,
    NotAboveBase,
}

/// A position in the graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vertex(usize);

struct Entry {
    block: BlockId,
    parent: Option<Vertex>,
    children: Vec<Vertex>,
    /// For prevotes and for precommits.
    weights: [u64; 2],
}

pub(crate) struct Graph {
    entries: Vec<Entry>,
    index: BTreeMap<BlockId, Vertex>,
    /// Stored blocks that do not lead to the base. A peer can name a base that none leads to, and each vote would then
    /// read the whole way down again.
    dead_ends: BTreeMap<BlockId, Unlinked>,
}

impl Graph {
    pub(crate) const BASE: Vertex = Vertex(0);

    pub(crate) fn new(base: BlockId) -> Self {
        let entries = vec![Entry { block: base, parent: None, children: Vec::new(), weights: [0; 2] }];
        Self { entries, index: BTreeMap::from([(base, Self::BASE)]), dead_ends: BTreeMap::new() }
    }

    pub(crate) fn block(&self, vertex: Vertex) -> BlockId {
        self.entries[vertex.0].block
    }

    pub(crate) fn vertex(&self, block: BlockId) -> Option<Vertex> {
        self.index.get(&block).copied()
    }

    pub(crate) fn children(&self, vertex: Vertex) -> impl Iterator<Item = Vertex> {
        self.entries[vertex.0].children.iter().copied()
    }

    /// A vertex and its ancestors, down to the base.
    pub(crate) fn ancestry(&self, vertex: Vertex) -> impl Iterator<Item = Vertex> {
        std::iter::successors(Some(vertex), |vertex| self.entries[vertex.0].parent)
    }

    pub(crate) fn weight(&self, vertex: Vertex, phase: usize) -> u64 {
        self.entries[vertex.0].weights[phase]
    }

    /// Applies `change` to the weight of a vertex and of all its ancestors.
    pub(crate) fn reweigh(&mut self, vertex: Vertex, phase: usize, change: impl Fn(u64) -> u64) {
        let mut next = Some(vertex);
        while let Some(Vertex(position)) = next {
            let entry = &mut self.entries[position];
            entry.weights[phase] = change(entry.weights[phase]);
            next = entry.parent;
        }
    }

    /// Gives for each vertex the weight of the voters that name it or a descendant. A voter counts once, however many
    /// of its blocks do.
    pub(crate) fn weigh<Blocks: Iterator<Item = BlockId>>(
        &self,
        voters: impl Iterator<Item = (Blocks, u64)>,
    ) -> impl Fn(Vertex) -> u64 {
        let (mut sums, mut last_counted) = (vec![0; self.entries.len()], vec![None; self.entries.len()]);
        for (voter, (blocks, weight)) in voters.enumerate() {
            for top in blocks.filter_map(|block| self.vertex(block)) {
                let uncounted = |vertex: &Vertex| last_counted[vertex.0].replace(voter) != Some(voter);
                self.ancestry(top).take_while(uncounted).for_each(|vertex| sums[vertex.0] += weight);
            }
        }
        move |vertex| sums[vertex.0]
    }

    /// The parent of a block that is not in the graph, unless the way to the base ends here.
    fn step_down(&self, block: BlockId, chain: &impl Ancestry) -> Result<BlockId, Unlinked> {
        let base = self.block(Self::BASE).number;
        if block.number <= base || block.number - base > MAX_DEPTH {
            return Err(Unlinked::NotAboveBase);
        }
        if let Some(reason) = self.dead_ends.get(&block) {
            return Err(*reason);
        }
        Ok(BlockId { hash: chain.parent(block).ok_or(Unlinked::Unknown)?, number: block.number - 1 })
    }

    /// Call this when blocks have arrived.
    pub(crate) fn forget_gaps(&mut self) {
        self.dead_ends.retain(|_, reason| *reason != Unlinked::Unknown);
    }

    /// Adds a block, and those that link it to the base.
    pub(crate) fn link(&mut self, mut block: BlockId, chain: &impl Ancestry) -> Result<Vertex, Unlinked> {
        let mut path = Vec::new();
        let mut parent = loop {
            if let Some(known) = self.vertex(block) {
                break known;
            }
            match self.step_down(block, chain) {
                Ok(parent) => path.push(std::mem::replace(&mut block, parent)),
                Err(reason) => {
                    self.dead_ends.extend(path.into_iter().map(|block| (block, reason)));
                    return Err(reason);
                }
            }
        };
        for block in path.into_iter().rev() {
            let vertex = Vertex(self.entries.len());
            self.entries.push(Entry { block, parent: Some(parent), children: Vec::new(), weights: [0; 2] });
            self.entries[parent.0].children.push(vertex);
            self.index.insert(block, vertex);
            parent = vertex;
        }
        Ok(parent)
    }
}
