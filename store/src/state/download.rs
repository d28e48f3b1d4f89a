//! Fetches a whole state, node by node from its root. Each node is asked for by its hash, so none can be false.

use super::{StateStore, read::decode};
use crate::{Batch, DiskError};
use baton_primitives::{
    Bytes, Hash,
    state::{CHILD_ROOT_PREFIX, StateError},
    trie::{self, Child, Value},
};

enum Wanted {
    /// With the nibbles that lead to it, for as long as a child trie's root could lie below.
    Node(Hash, Option<Vec<u8>>),
    Value(Hash),
}

impl Wanted {
    fn hash(&self) -> Hash {
        let (Self::Node(hash, _) | Self::Value(hash)) = self;
        *hash
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DownloadError {
    #[error("a node does not have the hash that was asked for")]
    WrongNode,
    #[error(transparent)]
    Malformed(#[from] StateError),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// Goes depth first, so what it holds in memory grows with the trie's depth and not with its size.
pub struct StateDownload {
    store: StateStore,
    stack: Vec<Wanted>,
}

impl StateDownload {
    /// Nothing else may write to `store` meanwhile.
    pub fn new(store: StateStore, root: Hash) -> Self {
        Self {
            store,
            stack: (root != trie::empty_root())
                .then(|| Wanted::Node(root, Some(Vec::new())))
                .into_iter()
                .collect(),
        }
    }

    /// The next nodes to fetch; none once the state is whole.
    pub fn wanted(&self, most: usize) -> Vec<Hash> {
        self.stack.iter().rev().take(most).map(Wanted::hash).collect()
    }

    /// Stores the first of the wanted nodes. If any is wrong, nothing changes.
    pub fn accept(&mut self, nodes: Vec<Bytes>) -> Result<(), DownloadError> {
        if !nodes.iter().map(|node| Hash::of(node)).eq(self.wanted(nodes.len())) {
            return Err(DownloadError::WrongNode);
        }
        let (mut writer, mut below) = (self.store.writer(), Vec::new());
        let left = self.stack.len() - nodes.len();
        for (wanted, node) in self.stack.drain(left..).rev().zip(nodes) {
            let hash = wanted.hash();
            if let Wanted::Node(_, path) = wanted {
                list_references(&node, path, &mut below)?;
            }
            // A node is counted once for each place in which it stands, as if blocks had put it there.
            let (count, bytes) = writer.counts.entry(hash).or_default();
            (*count, *bytes) = (*count + 1, Some(node));
        }
        self.stack.extend(below);
        Ok(writer.write(Batch::default())?)
    }
}

fn list_references(encoded: &[u8], path: Option<Vec<u8>>, found: &mut Vec<Wanted>) -> Result<(), StateError> {
    let (node, prefix) = (decode(encoded)?, trie::nibbles(CHILD_ROOT_PREFIX));
    let on_the_way = |path: &Vec<u8>| path.starts_with(&prefix) || prefix.starts_with(path);
    let path = path.map(|path| [path, node.partial.clone()].concat()).filter(on_the_way);
    match node.value {
        Some(Value::Hashed(hash)) => found.push(Wanted::Value(hash)),
        Some(Value::Inline(root)) if path.as_ref().is_some_and(|path| path.starts_with(&prefix)) => {
            found.extend(root.try_into().ok().map(|root| Wanted::Node(Hash(root), None)));
        }
        _ => {}
    }
    for (nibble, child) in (0u8..).zip(node.children) {
        let path = path.as_ref().map(|path| [&path[..], &[nibble]].concat());
        match child {
            Some(Child::Hashed(hash)) => found.push(Wanted::Node(hash, path)),
            // A node of under 32 bytes has no room for a hash.
            Some(Child::Inline(_)) | None => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Disk;
    use baton_primitives::{
        state::{State, Trie},
        trie::Layout,
    };

    #[test]
    fn a_downloaded_state_is_stored_exactly_as_the_original() {
        let (source, copy) = (Disk::in_memory(), Disk::in_memory());
        let original = StateStore::new(&source);
        let mut state = original.at(trie::empty_root());
        for number in 0..500u32 {
            let trie = if number % 3 == 0 { Trie::Child(b"child") } else { Trie::Main };
            state.set(trie, &number.to_be_bytes(), Some(vec![7; number as usize % 5 * 20].into()));
        }
        let root = state.root(Trie::Main, Layout::V1).unwrap();
        let mut writer = original.writer();
        writer.add(&root, state.into_changes().unwrap());
        writer.write(Batch::default()).unwrap();

        let mut download = StateDownload::new(StateStore::new(&copy), root);
        assert_eq!(download.accept(vec![Bytes::from_static(b"a lie")]), Err(DownloadError::WrongNode));
        while let wanted @ [_, ..] = &download.wanted(10)[..] {
            download
                .accept(wanted.iter().take(7).map(|hash| original.node(hash).unwrap()).collect())
                .unwrap();
        }
        let nodes = |disk: &Disk| disk.db.scan(&parity_scale_codec::Encode::encode("state/node")).unwrap();
        assert_eq!(nodes(&copy), nodes(&source));
        assert!(nodes(&copy).len() > 20);
    }
}
