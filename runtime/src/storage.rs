//! Typed views of the state.
//!
//! A value lives under its name, and a map's entry under the name followed by the encoded key. Names of maps end
//! with `/`, so no name is a prefix of another's entries. Whatever cannot be read is a local fault.

use baton_primitives::{
    runtime::{Result, RuntimeError},
    state::{State, Trie},
};
use parity_scale_codec::{Decode, DecodeAll, Encode};
use std::{collections::BTreeMap, marker::PhantomData};

/// Where values are written: a state, or the entries of a genesis.
pub(crate) trait Sink {
    fn write(&mut self, key: Vec<u8>, value: Vec<u8>);
}

impl Sink for dyn State + '_ {
    fn write(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.set(Trie::Main, &key, Some(value.into()));
    }
}

impl Sink for BTreeMap<Vec<u8>, Vec<u8>> {
    fn write(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.insert(key, value);
    }
}

fn decode<T: Decode>(name: &str, mut bytes: &[u8]) -> Result<T> {
    T::decode_all(&mut bytes)
        .map_err(|_| RuntimeError::Unavailable(format!("state item {name} is malformed")))
}

fn read<T: Decode>(state: &dyn State, name: &str, key: &[u8]) -> Result<Option<T>> {
    state.get(Trie::Main, key)?.map(|bytes| decode(name, &bytes)).transpose()
}

fn missing(name: &str) -> RuntimeError {
    RuntimeError::Unavailable(format!("state item {name} is missing"))
}

pub(crate) struct Value<T>(&'static str, PhantomData<T>);

impl<T: Encode + Decode> Value<T> {
    pub(crate) const fn new(name: &'static str) -> Self {
        Self(name, PhantomData)
    }

    pub(crate) fn get(&self, state: &dyn State) -> Result<Option<T>> {
        read(state, self.0, self.0.as_bytes())
    }

    /// A value that every state of this runtime has.
    pub(crate) fn load(&self, state: &dyn State) -> Result<T> {
        self.get(state)?.ok_or_else(|| missing(self.0))
    }

    pub(crate) fn or_default(&self, state: &dyn State) -> Result<T>
    where
        T: Default,
    {
        Ok(self.get(state)?.unwrap_or_default())
    }

    pub(crate) fn put(&self, sink: &mut (impl Sink + ?Sized), value: &T) {
        sink.write(self.0.into(), value.encode());
    }

    pub(crate) fn take(&self, state: &mut dyn State) -> Result<Option<T>> {
        let value = self.get(state)?;
        if value.is_some() {
            state.set(Trie::Main, self.0.as_bytes(), None);
        }
        Ok(value)
    }

    pub(crate) fn update(&self, state: &mut dyn State, change: impl FnOnce(&mut T)) -> Result<()>
    where
        T: Default,
    {
        let mut value = self.or_default(state)?;
        change(&mut value);
        self.put(state, &value);
        Ok(())
    }
}

impl<T: Encode> Value<Vec<T>> {
    pub(crate) fn push(&self, state: &mut dyn State, item: &T) -> Result<()> {
        Ok(state.append(self.0.as_bytes(), &item.encode())?)
    }
}

pub(crate) struct Map<K, V>(&'static str, PhantomData<(K, V)>);

impl<K: Encode, V: Encode + Decode> Map<K, V> {
    pub(crate) const fn new(name: &'static str) -> Self {
        assert!(matches!(name.as_bytes().last(), Some(b'/')));
        Self(name, PhantomData)
    }

    fn key(&self, key: &K) -> Vec<u8> {
        let mut bytes = Vec::from(self.0);
        key.encode_to(&mut bytes);
        bytes
    }

    pub(crate) fn get(&self, state: &dyn State, key: &K) -> Result<Option<V>> {
        read(state, self.0, &self.key(key))
    }

    /// An entry that other state refers to.
    pub(crate) fn load(&self, state: &dyn State, key: &K) -> Result<V> {
        self.get(state, key)?.ok_or_else(|| missing(self.0))
    }

    pub(crate) fn or_default(&self, state: &dyn State, key: &K) -> Result<V>
    where
        V: Default,
    {
        Ok(self.get(state, key)?.unwrap_or_default())
    }

    pub(crate) fn contains(&self, state: &dyn State, key: &K) -> Result<bool> {
        Ok(state.get(Trie::Main, &self.key(key))?.is_some())
    }

    pub(crate) fn put(&self, sink: &mut (impl Sink + ?Sized), key: &K, value: &V) {
        sink.write(self.key(key), value.encode());
    }

    pub(crate) fn remove(&self, state: &mut dyn State, key: &K) {
        state.set(Trie::Main, &self.key(key), None);
    }

    pub(crate) fn update(&self, state: &mut dyn State, key: &K, change: impl FnOnce(&mut V)) -> Result<()>
    where
        V: Default,
    {
        let mut value = self.or_default(state, key)?;
        change(&mut value);
        self.put(state, key, &value);
        Ok(())
    }

    /// The keys in the order of their encodings, up to the first that is not `wanted`.
    pub(crate) fn keys_while(&self, state: &dyn State, wanted: impl Fn(&K) -> bool) -> Result<Vec<K>>
    where
        K: Decode,
    {
        let (mut keys, mut cursor) = (Vec::new(), Vec::from(self.0));
        while let Some(next) = state.next_key(Trie::Main, &cursor)? {
            let Some(encoded) = next.strip_prefix(self.0.as_bytes()) else { break };
            let key = decode(self.0, encoded)?;
            if !wanted(&key) {
                break;
            }
            keys.push(key);
            cursor = next;
        }
        Ok(keys)
    }
}
