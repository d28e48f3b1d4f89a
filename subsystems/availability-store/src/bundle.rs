//! A bundle: the chunks that came at about the same time, in one file.
//!
//! With a file for each chunk, a validator of 200 cores would sync 200 files in every block and keep three million.

use crate::blob::{BlobId, Part};
use baton_primitives::{
    Bytes, Hash, ValidatorIndex, codec,
    parachain::{CandidateHash, ErasureChunk},
};
use baton_store::{BlobSpan, Blobs, DiskError};
use parity_scale_codec::{Decode, Encode};

pub(crate) const NAME_PREFIX: &str = "chunks-";

/// The encoding is part of the stored format.
#[derive(Encode, Decode)]
pub(crate) struct Record {
    pub(crate) candidate: CandidateHash,
    pub(crate) validator: ValidatorIndex,
    pub(crate) chunk: ErasureChunk,
}

/// The hash of a bundle's table of contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) struct BundleId(pub(crate) Hash);

impl BundleId {
    pub(crate) fn name(self) -> String {
        format!("{NAME_PREFIX}{}", self.0)
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Some(Self(name.strip_prefix(NAME_PREFIX)?.parse().ok()?)).filter(|bundle| bundle.name() == name)
    }
}

impl Record {
    fn id(&self, bundle: BundleId, span: BlobSpan) -> BlobId {
        BlobId { candidate: self.candidate, part: Part::Chunk { validator: self.validator, bundle, span } }
    }
}

/// Writes and syncs a bundle.
pub(crate) fn write(blobs: &Blobs, records: &[Record]) -> Result<Vec<BlobId>, DiskError> {
    // A proof ends with its chunk's hash, so two bundles of one name have the same contents.
    let table: Vec<_> =
        records.iter().map(|it| (it.candidate, it.validator, it.chunk.index, &it.chunk.proof)).collect();
    let bundle = BundleId(Hash::of_encoded(&table));
    let spans = blobs.put_records(&bundle.name(), records)?;
    Ok(records.iter().zip(spans).map(|(record, span)| record.id(bundle, span)).collect())
}

/// The sound chunks of a bundle, and whether they are all that it holds.
pub(crate) fn salvage(blobs: &Blobs, bundle: BundleId) -> Result<(Vec<BlobId>, bool), DiskError> {
    let (records, is_whole) = blobs.salvage_records(&bundle.name())?;
    let id = |(span, bytes): &(BlobSpan, Bytes)| {
        Some(codec::decode_sharing::<Record>(bytes.clone()).ok()?.id(bundle, *span))
    };
    let ids: Vec<_> = records.iter().filter_map(id).collect();
    let is_whole = is_whole && ids.len() == records.len();
    Ok((ids, is_whole))
}
