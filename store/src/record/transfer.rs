//! Moving a signing record between machines.
//!
//! An export has the record's frames under a header of its own, which counts them. So a copy that was cut short is
//! refused, where the record itself would take it for an interrupted append.

use super::{
    FILE_NAME, RecordError, SigningRecord,
    file::{self, FRAME_BYTES},
    history::History,
};
use crate::Files;
use baton_primitives::Hash;

const MAGIC: [u8; 8] = *b"batonexp";
const VERSION: u32 = 1;

/// The contents of a signing record, apart from any node.
pub struct RecordCopy {
    genesis: Hash,
    history: History,
}

impl RecordCopy {
    /// Reads the record among `files` without changing it. `None` if there is none.
    pub fn read(files: &dyn Files, genesis: Hash) -> Result<Option<Self>, RecordError> {
        let Some(bytes) = files.read(FILE_NAME)? else { return Ok(None) };
        Ok(Some(Self { genesis, history: file::decode(&bytes, genesis)?.into_iter().collect() }))
    }

    pub fn entries(&self) -> usize {
        self.history.entries().count()
    }

    pub fn to_export(&self) -> Vec<u8> {
        let mut bytes = file::frame(&(MAGIC, VERSION, self.genesis, self.entries() as u64));
        self.history.entries().for_each(|entry| bytes.extend(file::frame(&entry)));
        bytes
    }

    /// Reads an export from the chain with this genesis hash.
    pub fn from_export(bytes: &[u8], genesis: Hash) -> Result<Self, RecordError> {
        let header = bytes.get(..FRAME_BYTES).and_then(file::unframe::<([u8; 8], u32, Hash, u64)>);
        let count = match header {
            Some((MAGIC, VERSION, chain, count)) if chain == genesis => count,
            Some((MAGIC, VERSION, chain, _)) => return Err(RecordError::OtherChain(chain)),
            Some((MAGIC, version, ..)) if version > VERSION => return Err(RecordError::Newer(version)),
            _ => return Err(RecordError::NotAnExport),
        };
        let entries = file::entries(bytes)?;
        if entries.len() as u64 != count || !bytes.len().is_multiple_of(FRAME_BYTES) {
            return Err(RecordError::Damaged(bytes.len()));
        }
        Ok(Self { genesis, history: entries.into_iter().collect() })
    }
}

impl SigningRecord {
    /// Merges `copy` in. Afterwards this record refuses all that either of the two refused.
    pub fn import(&self, copy: &RecordCopy) -> Result<(), RecordError> {
        let mut inner = self.0.lock();
        if copy.genesis != inner.genesis {
            return Err(RecordError::OtherChain(copy.genesis));
        }
        inner.history = inner.history.merged_with(&copy.history);
        Ok(inner.compact()?)
    }
}
