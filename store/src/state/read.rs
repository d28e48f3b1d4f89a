//! Lookups in a stored trie.

use super::StateStore;
use baton_primitives::{
    Bytes, Hash,
    state::StateError,
    trie::{self, Child, Node, Value},
};
use std::cmp::Ordering;

pub(super) fn decode(bytes: &[u8]) -> Result<Node<'_>, StateError> {
    Node::decode(bytes).map_err(|error| StateError(error.to_string()))
}

impl StateStore {
    /// The encoded root node; `None` for the empty trie, which is not stored.
    pub(super) fn root_node(&self, root: &Hash) -> Result<Option<Bytes>, StateError> {
        if *root == trie::empty_root() { Ok(None) } else { self.node(root).map(Some) }
    }

    fn child(&self, parent: &Bytes, child: Child<'_>) -> Result<Bytes, StateError> {
        match child {
            Child::Inline(node) => Ok(parent.slice_ref(node)),
            Child::Hashed(hash) => self.node(&hash),
        }
    }

    pub(super) fn lookup(&self, root: &Hash, key: &[u8]) -> Result<Option<Bytes>, StateError> {
        let Some(mut encoded) = self.root_node(root)? else { return Ok(None) };
        let key = trie::nibbles(key);
        let mut rest = key.as_slice();
        loop {
            let node = decode(&encoded)?;
            let child = match (rest.strip_prefix(node.partial.as_slice()), node.value) {
                (Some([]), Some(Value::Inline(value))) => return Ok(Some(encoded.slice_ref(value))),
                (Some([]), Some(Value::Hashed(hash))) => return self.node(&hash).map(Some),
                (Some([nibble, below @ ..]), _) => {
                    rest = below;
                    node.children[usize::from(*nibble)]
                }
                _ => None,
            };
            let Some(child) = child else { return Ok(None) };
            encoded = self.child(&encoded, child)?;
        }
    }

    pub(super) fn key_after(&self, root: &Hash, key: &[u8]) -> Result<Option<Vec<u8>>, StateError> {
        let Some(encoded) = self.root_node(root)? else { return Ok(None) };
        let mut path = Vec::new();
        let found = self.seek(&encoded, Some(&trie::nibbles(key)), &mut path)?;
        Ok(found.then(|| path.as_chunks().0.iter().map(|[high, low]| high << 4 | low).collect()))
    }

    /// Extends `path` to the first key in this subtree, or the first that is above `after`, if there is one.
    fn seek(&self, encoded: &Bytes, after: Option<&[u8]>, path: &mut Vec<u8>) -> Result<bool, StateError> {
        let node = decode(encoded)?;
        let after = match after.map(|after| (after.strip_prefix(node.partial.as_slice()), after)) {
            Some((Some(below), _)) => Some(below),
            Some((None, after)) if node.partial.as_slice().cmp(after) == Ordering::Less => return Ok(false),
            _ => None,
        };
        let depth = path.len();
        path.extend(&node.partial);
        if after.is_none() && node.value.is_some() {
            return Ok(true);
        }
        let bound = after.and_then(<[u8]>::split_first);
        for nibble in bound.map_or(0, |(first, _)| *first)..16 {
            let Some(child) = node.children[usize::from(nibble)] else { continue };
            path.push(nibble);
            let after = bound.filter(|(first, _)| **first == nibble).map(|(_, below)| below);
            if self.seek(&self.child(encoded, child)?, after, path)? {
                return Ok(true);
            }
            path.pop();
        }
        path.truncate(depth);
        Ok(false)
    }
}
