//! Applies sorted changes to a stored trie in one pass, opening only the nodes on their paths.

use super::{StateChanges, StateStore, read::decode};
use baton_primitives::{
    Bytes, Hash,
    state::StateError,
    trie::{self, Child, Layout, Node, Value},
};

/// A key in nibbles, and its new value.
type Change = (Vec<u8>, Option<Bytes>);

/// A child or a value as its node refers to it.
enum Link {
    Inline(Bytes),
    Hashed(Hash),
}

/// A node that has been taken out of the trie to be changed.
#[derive(Default)]
struct Open {
    partial: Vec<u8>,
    value: Option<Link>,
    children: [Option<Subtree>; 16],
}

enum Subtree {
    Closed(Link),
    Open(Box<Open>),
}

pub(super) struct Editor<'a> {
    pub(super) store: &'a StateStore,
    pub(super) layout: Layout,
    pub(super) changes: &'a mut StateChanges,
}

impl Editor<'_> {
    /// The root after `entries`, which are sorted by key.
    pub(super) fn apply<'k>(
        &mut self,
        root: Hash,
        entries: impl Iterator<Item = (&'k [u8], Option<Bytes>)>,
    ) -> Result<Hash, StateError> {
        let entries: Vec<Change> = entries.map(|(key, value)| (trie::nibbles(key), value)).collect();
        if entries.is_empty() {
            return Ok(root);
        }
        let tree = (root != trie::empty_root()).then_some(Subtree::Closed(Link::Hashed(root)));
        Ok(match self.update(tree, &entries, 0)? {
            Some(mut node) => {
                let encoded = self.encode(&mut node);
                self.changes.add(encoded)
            }
            None => trie::empty_root(),
        })
    }

    fn open(&mut self, tree: Subtree) -> Result<Box<Open>, StateError> {
        let encoded = match tree {
            Subtree::Open(node) => return Ok(node),
            Subtree::Closed(Link::Inline(encoded)) => encoded,
            Subtree::Closed(Link::Hashed(hash)) => {
                self.changes.remove(hash);
                self.store.outgoing_node(&hash)?
            }
        };
        let node = decode(&encoded)?;
        let mut open = Box::new(Open { partial: node.partial, ..Open::default() });
        open.value = node.value.map(|value| match value {
            Value::Inline(value) => Link::Inline(encoded.slice_ref(value)),
            Value::Hashed(hash) => Link::Hashed(hash),
        });
        for (slot, child) in open.children.iter_mut().zip(&node.children) {
            match child {
                Some(Child::Inline(node)) => {
                    *slot = Some(Subtree::Closed(Link::Inline(encoded.slice_ref(node))))
                }
                Some(Child::Hashed(hash)) => *slot = Some(Subtree::Closed(Link::Hashed(*hash))),
                None => {}
            }
        }
        Ok(open)
    }

    /// `changes` is not empty, and all its keys lead to `tree` with their first `depth` nibbles.
    fn update(
        &mut self,
        tree: Option<Subtree>,
        changes: &[Change],
        depth: usize,
    ) -> Result<Option<Box<Open>>, StateError> {
        let (first, last) = (&changes[0].0[depth..], &changes[changes.len() - 1].0[depth..]);
        let shared = &first[..common_len(first, last)];
        let mut node = match tree {
            Some(tree) => fork_after(self.open(tree)?, shared),
            None => Box::new(Open { partial: shared.to_vec(), ..Open::default() }),
        };
        let end = depth + node.partial.len();
        let mut below = changes;
        if let [(key, value), rest @ ..] = changes
            && key.len() == end
        {
            below = rest;
            if let Some(Link::Hashed(old)) = node.value {
                self.changes.remove(old);
            }
            node.value = value.clone().map(|value| {
                if self.layout.hashes_value(value.len()) {
                    Link::Hashed(self.changes.add(value))
                } else {
                    Link::Inline(value)
                }
            });
        }
        for group in below.chunk_by(|a, b| a.0[end] == b.0[end]) {
            let nibble = usize::from(group[0].0[end]);
            let child = self.update(node.children[nibble].take(), group, end + 1)?;
            // A child with a sibling that stays cannot be merged into its parent. Closing it now, while it is in the
            // processor's cache, leaves only one path open at a time.
            let is_settled = node.value.is_some() || node.children[..nibble].iter().any(Option::is_some);
            node.children[nibble] = child.map(|mut child| {
                if is_settled { Subtree::Closed(self.close(&mut child)) } else { Subtree::Open(child) }
            });
        }
        self.collapse(node)
    }

    /// A node without a value needs two children: with one it merges into that child, and with none it goes.
    fn collapse(&mut self, mut node: Box<Open>) -> Result<Option<Box<Open>>, StateError> {
        if node.value.is_some() || node.children.iter().flatten().count() > 1 {
            return Ok(Some(node));
        }
        let only = (0u8..).zip(&mut node.children).find_map(|(nibble, child)| Some((nibble, child.take()?)));
        let Some((nibble, child)) = only else { return Ok(None) };
        let mut child = self.open(child)?;
        child.partial = [&node.partial[..], &[nibble], &child.partial].concat();
        Ok(Some(child))
    }

    fn close(&mut self, node: &mut Open) -> Link {
        match self.encode(node) {
            short if short.len() < 32 => Link::Inline(short),
            long => Link::Hashed(self.changes.add(long)),
        }
    }

    /// Closes the node's children, and takes its partial key.
    fn encode(&mut self, node: &mut Open) -> Bytes {
        let mut closed = Node { partial: std::mem::take(&mut node.partial), ..Node::default() };
        for (slot, child) in closed.children.iter_mut().zip(&mut node.children) {
            if let Some(Subtree::Open(open)) = child {
                *child = Some(Subtree::Closed(self.close(open)));
            }
            match child {
                Some(Subtree::Closed(Link::Inline(node))) => *slot = Some(Child::Inline(node)),
                Some(Subtree::Closed(Link::Hashed(hash))) => *slot = Some(Child::Hashed(*hash)),
                _ => {}
            }
        }
        closed.value = node.value.as_ref().map(|link| match link {
            Link::Inline(value) => Value::Inline(value),
            Link::Hashed(hash) => Value::Hashed(*hash),
        });
        closed.encode().into()
    }
}

fn common_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// Puts a branch above `node` where its partial key leaves `path`, if it does.
fn fork_after(mut node: Box<Open>, path: &[u8]) -> Box<Open> {
    let common = common_len(&node.partial, path);
    let Some(&nibble) = node.partial.get(common) else { return node };
    let mut branch = Box::new(Open { partial: path[..common].to_vec(), ..Open::default() });
    node.partial.drain(..=common);
    branch.children[usize::from(nibble)] = Some(Subtree::Open(node));
    branch
}
