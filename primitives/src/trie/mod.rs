//! Substrate's base-16 Merkle trie: the node format, and roots of entries held in memory.

mod node;

pub use node::{Child, Node, NodeError, Value};

use crate::Hash;
use parity_scale_codec::{Compact, Decode, Encode};
use std::collections::BTreeMap;

/// How a node holds a long value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Layout {
    /// Every value is inside its node.
    V0,
    /// A value of more than 32 bytes is replaced by its hash.
    V1,
}

impl Layout {
    /// Whether a value of `len` bytes is replaced by its hash.
    pub fn hashes_value(self, len: usize) -> bool {
        self == Self::V1 && len > 32
    }
}

/// The root of a trie without entries.
pub fn empty_root() -> Hash {
    Hash::of(&[0])
}

/// The half-bytes of `key`, high half first.
pub fn nibbles(key: &[u8]) -> Vec<u8> {
    key.iter().map(|byte| [byte >> 4, byte & 0xf]).collect::<Vec<_>>().into_flattened()
}

/// The root of `entries`, in any order; of two with one key the later counts.
pub fn root<K: AsRef<[u8]>, V: AsRef<[u8]>>(
    entries: impl IntoIterator<Item = (K, V)>,
    layout: Layout,
) -> Hash {
    let sorted: BTreeMap<_, _> =
        entries.into_iter().map(|(key, value)| (nibbles(key.as_ref()), value)).collect();
    let entries: Vec<_> = sorted.iter().map(|(key, value)| (key.as_slice(), value.as_ref())).collect();
    Hash::of(&encode_subtree(&entries, 0, layout))
}

/// The root of `values` keyed by their compact-encoded positions.
pub fn ordered_root<V: AsRef<[u8]>>(values: impl IntoIterator<Item = V>, layout: Layout) -> Hash {
    root((0u32..).map(|position| Compact(position).encode()).zip(values), layout)
}

/// Encodes the node above `entries`, which are sorted and share their first `depth` nibbles.
fn encode_subtree(entries: &[(&[u8], &[u8])], depth: usize, layout: Layout) -> Vec<u8> {
    let (Some(&(first, first_value)), Some(&(last, _))) = (entries.first(), entries.last()) else {
        return Node::default().encode();
    };
    let end = depth + first[depth..].iter().zip(&last[depth..]).take_while(|(a, b)| a == b).count();
    let value = (first.len() == end).then(|| Value::new(first_value, layout));
    let below = &entries[usize::from(value.is_some())..];
    let encoded: Vec<_> = below
        .chunk_by(|a, b| a.0[end] == b.0[end])
        .map(|group| (group[0].0[end], encode_subtree(group, end + 1, layout)))
        .collect();
    let mut node = Node { partial: first[depth..end].to_vec(), value, ..Node::default() };
    for (nibble, child) in &encoded {
        node.children[usize::from(*nibble)] = Some(Child::new(child));
    }
    node.encode()
}
