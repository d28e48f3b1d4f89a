//! Uncommitted changes on top of a stored state.

use super::{StateChanges, StateStore, edit::Editor};
use crate::Disk;
use baton_primitives::{
    Bytes, Hash,
    state::{CHILD_ROOT_PREFIX, State, StateError, Trie},
    trie::{self, Layout},
};
use parity_scale_codec::{Compact, Decode, Encode};
use std::{collections::BTreeMap, ops::Bound};

enum Written {
    Value(Option<Bytes>),
    /// A list that is being appended to. It is encoded only when read, or a block's events would cost
    /// quadratic time.
    List {
        count: u32,
        items: Vec<u8>,
    },
}

impl Written {
    fn value(&self) -> Option<Bytes> {
        match self {
            Self::Value(value) => value.clone(),
            Self::List { count, items } => Some([&Compact(*count).encode()[..], items].concat().into()),
        }
    }
}

type Writes = BTreeMap<Vec<u8>, Written>;

/// How to take back one write.
enum Undo {
    Restore { child: Option<Vec<u8>>, key: Vec<u8>, before: Option<Written> },
    Unappend { key: Vec<u8>, item_len: usize },
}

/// The [`State`] that a runtime works on. Nothing reaches the disk until its changes are handed to a writer.
pub struct Overlay {
    store: StateStore,
    base: Hash,
    main: Writes,
    children: BTreeMap<Vec<u8>, Writes>,
    /// One undo log for each open transaction.
    transactions: Vec<Vec<Undo>>,
    /// The layout of the last root asked for, and the work done for it if nothing was written since.
    layout: Layout,
    computed: Option<StateChanges>,
}

fn child_root_key(name: &[u8]) -> Vec<u8> {
    [CHILD_ROOT_PREFIX, name].concat()
}

impl Overlay {
    pub(super) fn new(store: StateStore, base: Hash) -> Self {
        let (main, children) = Default::default();
        Self { store, base, main, children, transactions: Vec::new(), layout: Layout::V1, computed: None }
    }

    /// A state that holds `entries` and has no disk behind it.
    pub fn in_memory(entries: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>) -> Self {
        let mut state = StateStore::new(&Disk::in_memory()).at(trie::empty_root());
        state.main =
            entries.into_iter().map(|(key, value)| (key, Written::Value(Some(value.into())))).collect();
        state
    }

    /// What the writes do to the trie, in the layout of the last root that was asked for.
    pub fn into_changes(mut self) -> Result<StateChanges, StateError> {
        self.computed.take().map_or_else(|| self.compute(self.layout), Ok).map(StateChanges::merged)
    }

    fn writes(&self, trie: Trie<'_>) -> Option<&Writes> {
        match trie {
            Trie::Main => Some(&self.main),
            Trie::Child(name) => self.children.get(name),
        }
    }

    fn writes_mut(&mut self, child: Option<&[u8]>) -> &mut Writes {
        self.computed = None;
        child.map_or(&mut self.main, |name| self.children.entry(name.to_vec()).or_default())
    }

    fn base_root(&self, trie: Trie<'_>) -> Result<Hash, StateError> {
        let Trie::Child(name) = trie else { return Ok(self.base) };
        let stored = self.store.lookup(&self.base, &child_root_key(name))?;
        Ok(stored.and_then(|root| root.as_ref().try_into().ok()).map_or_else(trie::empty_root, Hash))
    }

    fn write(&mut self, child: Option<&[u8]>, key: &[u8], written: Written) {
        let before = self.writes_mut(child).insert(key.to_vec(), written);
        if let Some(log) = self.transactions.last_mut() {
            log.push(Undo::Restore { child: child.map(<[u8]>::to_vec), key: key.to_vec(), before });
        }
    }

    fn child_root(&self, name: &[u8], editor: &mut Editor<'_>) -> Result<Hash, StateError> {
        let writes = self.children.get(name).into_iter().flatten();
        editor.apply(
            self.base_root(Trie::Child(name))?,
            writes.map(|(key, written)| (&key[..], written.value())),
        )
    }

    fn compute(&self, layout: Layout) -> Result<StateChanges, StateError> {
        let mut changes = StateChanges::default();
        let mut editor = Editor { store: &self.store, layout, changes: &mut changes };
        let child_keys: Vec<_> = self.children.keys().map(|name| (child_root_key(name), name)).collect();
        let mut entries: BTreeMap<_, _> =
            self.main.iter().map(|(key, written)| (&key[..], written.value())).collect();
        for (key, name) in &child_keys {
            let root = self.child_root(name, &mut editor)?;
            entries.insert(key, (root != trie::empty_root()).then(|| root.encode().into()));
        }
        changes.root = editor.apply(self.base, entries.into_iter())?;
        Ok(changes)
    }
}

impl State for Overlay {
    fn get(&self, trie: Trie<'_>, key: &[u8]) -> Result<Option<Bytes>, StateError> {
        match self.writes(trie).and_then(|writes| writes.get(key)) {
            Some(written) => Ok(written.value()),
            None => self.store.lookup(&self.base_root(trie)?, key),
        }
    }

    fn set(&mut self, trie: Trie<'_>, key: &[u8], value: Option<Bytes>) {
        let child = if let Trie::Child(name) = trie { Some(name) } else { None };
        self.write(child, key, Written::Value(value));
    }

    fn next_key(&self, trie: Trie<'_>, key: &[u8]) -> Result<Option<Vec<u8>>, StateError> {
        let root = self.base_root(trie)?;
        let mut stored = self.store.key_after(&root, key)?;
        let later = (Bound::Excluded(key), Bound::Unbounded);
        for (key, written) in self.writes(trie).into_iter().flat_map(|writes| writes.range::<[u8], _>(later))
        {
            if stored.as_ref().is_some_and(|stored| stored < key) {
                break;
            }
            if !matches!(written, Written::Value(None)) {
                return Ok(Some(key.clone()));
            }
            if stored.as_ref() == Some(key) {
                stored = self.store.key_after(&root, key)?;
            }
        }
        Ok(stored)
    }

    fn stored_key_from(&self, trie: Trie<'_>, key: &[u8]) -> Result<Option<Vec<u8>>, StateError> {
        let root = self.base_root(trie)?;
        match self.store.lookup(&root, key)? {
            Some(_) => Ok(Some(key.to_vec())),
            None => self.store.key_after(&root, key),
        }
    }

    fn remove_written(&mut self, trie: Trie<'_>, prefix: &[u8]) {
        let from = (Bound::Included(prefix), Bound::Unbounded);
        let written = self.writes(trie).into_iter().flat_map(|writes| writes.range::<[u8], _>(from));
        let keys: Vec<_> = written
            .take_while(|(key, _)| key.starts_with(prefix))
            .filter(|(_, written)| !matches!(written, Written::Value(None)))
            .map(|(key, _)| key.clone())
            .collect();
        keys.iter().for_each(|key| self.set(trie, key, None));
    }

    fn append(&mut self, key: &[u8], item: &[u8]) -> Result<(), StateError> {
        if let Some(Written::List { count, items }) = self.writes_mut(None).get_mut(key)
            && *count < u32::MAX
        {
            *count += 1;
            items.extend_from_slice(item);
            if let Some(log) = self.transactions.last_mut() {
                log.push(Undo::Unappend { key: key.to_vec(), item_len: item.len() });
            }
            return Ok(());
        }
        let value = self.get(Trie::Main, key)?.unwrap_or_default();
        let mut items = value.as_ref();
        let list = match Compact::<u32>::decode(&mut items).ok().and_then(|count| count.0.checked_add(1)) {
            Some(count) => Written::List { count, items: [items, item].concat() },
            None => Written::List { count: 1, items: item.to_vec() },
        };
        self.write(None, key, list);
        Ok(())
    }

    fn begin(&mut self) {
        self.transactions.push(Vec::new());
    }

    fn commit(&mut self) -> bool {
        let Some(log) = self.transactions.pop() else { return false };
        if let Some(outer) = self.transactions.last_mut() {
            outer.extend(log);
        }
        true
    }

    fn rollback(&mut self) -> bool {
        let Some(log) = self.transactions.pop() else { return false };
        for undo in log.into_iter().rev() {
            match undo {
                Undo::Restore { child, key, before } => {
                    let writes = self.writes_mut(child.as_deref());
                    match before {
                        Some(before) => writes.insert(key, before),
                        None => writes.remove(&key),
                    };
                }
                Undo::Unappend { key, item_len } => {
                    if let Some(Written::List { count, items }) = self.writes_mut(None).get_mut(&key) {
                        *count -= 1;
                        items.truncate(items.len() - item_len);
                    }
                }
            }
        }
        true
    }

    fn root(&mut self, trie: Trie<'_>, layout: Layout) -> Result<Hash, StateError> {
        if let Trie::Child(name) = trie {
            return self.child_root(
                name,
                &mut Editor { store: &self.store, layout, changes: &mut Default::default() },
            );
        }
        let reusable = self.computed.take().filter(|_| self.layout == layout);
        let computed = reusable.map_or_else(|| self.compute(layout), Ok)?;
        self.layout = layout;
        Ok(self.computed.insert(computed).root)
    }
}
