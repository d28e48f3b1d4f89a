//! Large values, each in a file that starts with its checksum. sled would store them many times over.

use super::{DiskError, Files};
use baton_primitives::Bytes;
use parity_scale_codec::{Decode, Encode};
use std::sync::Arc;

const CHECKSUM_BYTES: usize = 4;
/// A record's length and checksum, which come before it.
const FRAME_BYTES: usize = 8;

/// Where one record of a blob is. The encoding is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct BlobSpan {
    offset: u32,
    len: u32,
}

/// The sound record at the start of `bytes`, if there is one, and the room that it claims to take.
fn unframe(bytes: &Bytes) -> Option<(Option<Bytes>, usize)> {
    let (len, checksum) = <(u32, u32)>::decode(&mut &bytes[..]).ok()?;
    let end = FRAME_BYTES.checked_add(len as usize).filter(|end| *end <= bytes.len())?;
    // Zeros, which is what a lost sector reads as, would pass for empty records.
    let record = Some(bytes.slice(FRAME_BYTES..end)).filter(|it| len > 0 && crc32fast::hash(it) == checksum);
    Some((record, end))
}

#[derive(Clone)]
pub struct Blobs(Arc<dyn Files>);

impl Blobs {
    pub(super) fn new(files: Arc<dyn Files>) -> Self {
        Self(files)
    }

    /// Stores the concatenation of `parts`. Unless `sync` is set, a power cut may lose it.
    pub fn put(&self, name: &str, parts: &[&[u8]], sync: bool) -> Result<(), DiskError> {
        let mut checksum = crc32fast::Hasher::new();
        parts.iter().for_each(|part| checksum.update(part));
        let checksum = checksum.finalize().to_le_bytes();
        self.0.write(name, &[&[checksum.as_slice()], parts].concat(), sync)
    }

    /// A blob whose checksum is wrong gives [`DiskError::Corrupt`].
    pub fn get(&self, name: &str) -> Result<Option<Bytes>, DiskError> {
        let Some(file) = self.0.read(name)? else { return Ok(None) };
        match file.split_first_chunk() {
            Some((checksum, body)) if crc32fast::hash(body).to_le_bytes() == *checksum => {
                Ok(Some(file.slice(CHECKSUM_BYTES..)))
            }
            _ => Err(DiskError::Corrupt(format!("blob {name} fails its checksum"))),
        }
    }

    /// Stores and syncs a blob of records, none of them empty, that can each be read alone.
    pub fn put_records(&self, name: &str, records: &[impl Encode]) -> Result<Vec<BlobSpan>, DiskError> {
        let size: usize = records.iter().map(|record| FRAME_BYTES + record.encoded_size()).sum();
        if u32::try_from(CHECKSUM_BYTES + size).is_err() {
            return Err(DiskError::Io(format!("blob {name} would take over 4 GiB")));
        }
        let (mut body, mut spans) = (Vec::with_capacity(size), Vec::new());
        for record in records {
            let start = body.len();
            ([0u8; FRAME_BYTES], record).encode_to(&mut body);
            let (mut frame, encoded) = body[start..].split_at_mut(FRAME_BYTES);
            (encoded.len() as u32, crc32fast::hash(encoded)).encode_to(&mut frame);
            spans
                .push(BlobSpan { offset: (CHECKSUM_BYTES + start) as u32, len: (body.len() - start) as u32 });
        }
        self.put(name, &[&body], true).map(|()| spans)
    }

    /// As [`Self::get`], and damage to other records does not matter.
    pub fn get_record(&self, name: &str, span: BlobSpan) -> Result<Option<Bytes>, DiskError> {
        let Some(framed) = self.0.read_at(name, span.offset as usize, span.len as usize)? else {
            return Ok(None);
        };
        match unframe(&framed) {
            Some((Some(record), _)) => Ok(Some(record)),
            _ => Err(DiskError::Corrupt(format!("a record of blob {name} fails its checksum"))),
        }
    }

    /// The sound records of a blob, and whether they are all that it holds. A damaged length hides those after it.
    pub fn salvage_records(&self, name: &str) -> Result<(Vec<(BlobSpan, Bytes)>, bool), DiskError> {
        let file = self.0.read(name)?.unwrap_or_default();
        let file = file.slice(..file.len().min(u32::MAX as usize));
        let (mut offset, mut records, mut is_whole) = (CHECKSUM_BYTES.min(file.len()), Vec::new(), true);
        while let Some((record, len)) = unframe(&file.slice(offset..)) {
            is_whole &= record.is_some();
            records
                .extend(record.map(|record| (BlobSpan { offset: offset as u32, len: len as u32 }, record)));
            offset += len;
        }
        Ok((records, is_whole && offset == file.len()))
    }

    pub fn remove(&self, name: &str) -> Result<(), DiskError> {
        self.0.remove(name)
    }

    /// The names that start with `prefix`, in order.
    pub fn list(&self, prefix: &str) -> Result<Vec<String>, DiskError> {
        Ok(self.0.list()?.into_iter().filter(|name| name.starts_with(prefix)).collect())
    }
}
