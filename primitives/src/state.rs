//! The key-value state that a runtime reads and writes.

use crate::{Bytes, Hash, trie::Layout};

/// The key of the runtime's Wasm code.
pub const CODE_KEY: &[u8] = b":code";
/// Under this prefix and its name, the main trie holds the root of each child trie.
pub const CHILD_ROOT_PREFIX: &[u8] = b":child_storage:default:";

/// The state cannot be read. This is always a local fault, never a verdict on a block.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot read state: {0}")]
pub struct StateError(pub String);

/// One of the tries of a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trie<'a> {
    Main,
    /// A child trie, named without [`CHILD_ROOT_PREFIX`].
    Child(&'a [u8]),
}

/// The state after some block, with uncommitted changes on top.
pub trait State: Send {
    fn get(&self, trie: Trie<'_>, key: &[u8]) -> Result<Option<Bytes>, StateError>;

    /// Writes a value, or removes it with `None`.
    fn set(&mut self, trie: Trie<'_>, key: &[u8], value: Option<Bytes>);

    /// The first key after `key`, changes included.
    fn next_key(&self, trie: Trie<'_>, key: &[u8]) -> Result<Option<Vec<u8>>, StateError>;

    /// The first key at or after `key` that the block's state has, whatever was changed since. A runtime's limit
    /// on removals counts these keys. The default suits a state that does not keep its changes apart.
    fn stored_key_from(&self, trie: Trie<'_>, key: &[u8]) -> Result<Option<Vec<u8>>, StateError> {
        if self.get(trie, key)?.is_some() { Ok(Some(key.to_vec())) } else { self.next_key(trie, key) }
    }

    /// Removes the values that were written under `prefix` since the block's state, and no others.
    fn remove_written(&mut self, _trie: Trie<'_>, _prefix: &[u8]) {}

    /// Appends an encoded item to the SCALE list at `key` of the main trie. A value that is no list is replaced.
    fn append(&mut self, key: &[u8], item: &[u8]) -> Result<(), StateError>;

    /// Opens a transaction; they nest.
    fn begin(&mut self);

    /// Keeps the changes of the innermost transaction. False if none is open.
    fn commit(&mut self) -> bool;

    /// Undoes the changes of the innermost transaction. False if none is open.
    fn rollback(&mut self) -> bool;

    /// The root with all changes applied. Values that were not changed keep the layout they have.
    fn root(&mut self, trie: Trie<'_>, layout: Layout) -> Result<Hash, StateError>;
}
