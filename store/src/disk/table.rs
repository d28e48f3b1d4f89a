//! Typed tables in the database.

use super::{Batch, Database, DiskError};
use baton_primitives::codec::{self, DecodeError};
use parity_scale_codec::{Decode, Encode};
use std::marker::PhantomData;

/// SCALE keys and values under one name. SCALE integers are little-endian, so key order is not number order.
pub struct Table<K, V> {
    name: &'static str,
    types: PhantomData<fn(K) -> V>,
}

impl<K: Encode + Decode, V: Encode + Decode> Table<K, V> {
    /// `name` is part of the stored format. By convention it is `subsystem/noun`.
    pub const fn new(name: &'static str) -> Self {
        Self { name, types: PhantomData }
    }

    /// The name's length prefix keeps one table's keys from looking like another's.
    fn key(&self, key: &impl Encode) -> Vec<u8> {
        (self.name, key).encode()
    }

    fn decode<T: Decode>(&self, bytes: &[u8]) -> Result<T, DiskError> {
        codec::decode(bytes).map_err(|error| self.corrupt(&error))
    }

    fn corrupt(&self, error: &DecodeError) -> DiskError {
        DiskError::Corrupt(format!("table {}: {error}", self.name))
    }

    pub fn get(&self, db: &dyn Database, key: &K) -> Result<Option<V>, DiskError> {
        db.get(&self.key(key))?.map(|value| self.decode(&value)).transpose()
    }

    /// As [`Self::get`], for a value that suits [`codec::decode_sharing`].
    pub(crate) fn get_sharing(&self, db: &dyn Database, key: &K) -> Result<Option<V>, DiskError> {
        db.get(&self.key(key))?.map(codec::decode_sharing).transpose().map_err(|error| self.corrupt(&error))
    }

    pub fn all(&self, db: &dyn Database) -> Result<Vec<(K, V)>, DiskError> {
        self.starting_with(db, &())
    }

    /// The entries whose key is a tuple that starts with `first`.
    pub fn starting_with(&self, db: &dyn Database, first: &impl Encode) -> Result<Vec<(K, V)>, DiskError> {
        let name_len = self.name.encoded_size();
        let entries = db.scan(&self.key(first))?;
        entries.iter().map(|(key, value)| Ok((self.decode(&key[name_len..])?, self.decode(value)?))).collect()
    }

    pub fn put(&self, batch: &mut Batch, key: &K, value: &V) {
        batch.0.insert(self.key(key), Some(value.encode().into()));
    }

    pub fn remove(&self, batch: &mut Batch, key: &K) {
        batch.0.insert(self.key(key), None);
    }

    /// Writes one entry in a batch of its own.
    pub fn write(&self, db: &dyn Database, key: &K, value: &V) -> Result<(), DiskError> {
        let mut batch = Batch::default();
        self.put(&mut batch, key, value);
        db.write(batch)
    }
}
