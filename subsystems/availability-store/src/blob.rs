//! The files: their names, their contents, and the blocking work on them.

use crate::bundle::{BundleId, Record};
use baton_erasure::{Coder, Encoded};
use baton_primitives::{
    Bytes, ChunkIndex, CoreIndex, Hash, ValidatorIndex, codec,
    parachain::{AvailableData, CandidateHash, ErasureChunk, Session},
    text::{from_hex, to_hex},
};
use baton_store::{BlobSpan, Blobs, DiskError};
use parity_scale_codec::{Decode, Encode, decode_from_bytes};

pub(crate) const NAME_PREFIX: &str = "availability-";

/// What one file holds of a candidate. The encoding is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) enum Part {
    Chunk {
        validator: ValidatorIndex,
        bundle: BundleId,
        span: BlobSpan,
    },
    /// Data that encodes to the erasure root, and so stands for every chunk.
    Coded {
        validators: u32,
    },
    /// Data that does not.
    DataOnly,
}

impl Part {
    pub(crate) fn has_data(self) -> bool {
        !matches!(self, Self::Chunk { .. })
    }

    pub(crate) fn has_chunk(self, validator: ValidatorIndex) -> bool {
        match self {
            Self::Chunk { validator: owner, .. } => owner == validator,
            Self::Coded { validators } => validator.0 < validators,
            Self::DataOnly => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) struct BlobId {
    pub(crate) candidate: CandidateHash,
    pub(crate) part: Part,
}

impl BlobId {
    /// The name of the file that holds it.
    pub(crate) fn name(&self) -> String {
        match self.part {
            Part::Chunk { bundle, .. } => bundle.name(),
            _ => format!("{NAME_PREFIX}{}", to_hex(self.encode())),
        }
    }

    pub(crate) fn of_data_file(name: &str) -> Option<Self> {
        let id: Self = codec::decode(&from_hex(name.strip_prefix(NAME_PREFIX)?).ok()?).ok()?;
        id.part.has_data().then_some(id)
    }
}

/// How chunks follow from the data.
#[derive(Encode, Decode)]
struct Layout {
    root: Hash,
    /// The chunk of each validator.
    indices: Vec<ChunkIndex>,
}

/// The data comes last and as an option, so that the file ends with the very bytes of a response.
type DataFile = (Option<Layout>, Option<AvailableData>);

/// A candidate's data, in memory.
pub(crate) struct Whole {
    pub(crate) data: AvailableData,
    /// The encoded response to a request for the data. It shares its memory with `data`.
    pub(crate) response: Bytes,
    chunks: Option<(Encoded, Vec<ChunkIndex>)>,
}

impl Whole {
    /// Codes the data. Returns it with the part that it makes, and the contents of that part's file.
    pub(crate) fn new(
        coder: &Coder,
        data: AvailableData,
        root: Hash,
        session: &Session,
        core: CoreIndex,
    ) -> Result<(Self, Part, Bytes), String> {
        let count = session.validator_count();
        let encoded = coder.encode(count, &data).map_err(|error| error.to_string())?;
        let indices = (0..count).map(|at| session.chunk_index(ValidatorIndex::at(at), core)).collect();
        let layout = (encoded.root() == root).then_some(Layout { root, indices });
        let part = if layout.is_some() { Part::Coded { validators: count as u32 } } else { Part::DataOnly };
        let file = Bytes::from((layout, Some(data)).encode());
        let whole = Self::parse(file.clone(), |_, _| Some(encoded)).ok_or("the data does not decode")?;
        Ok((whole, part, file))
    }

    fn parse(file: Bytes, encode: impl FnOnce(usize, &AvailableData) -> Option<Encoded>) -> Option<Self> {
        let (layout, data): DataFile = decode_from_bytes(file.clone()).ok()?;
        let (response, data) = (file.slice(layout.encoded_size()..), data?);
        let chunks = match layout {
            Some(Layout { root, indices }) => {
                Some((encode(indices.len(), &data).filter(|encoded| encoded.root() == root)?, indices))
            }
            None => None,
        };
        Some(Self { data, response, chunks })
    }

    pub(crate) fn chunk(&self, validator: ValidatorIndex) -> Option<ErasureChunk> {
        let (encoded, indices) = self.chunks.as_ref()?;
        encoded.chunk(*indices.get(validator.get())?)
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        let chunks = self.chunks.as_ref().map_or(0, |(encoded, indices)| encoded.chunk_len() * indices.len());
        self.response.len() + chunks
    }
}

/// A part, as read from its file.
pub(crate) enum Loaded {
    Chunk(ErasureChunk),
    Whole(Box<Whole>),
}

fn unless_damaged(read: Result<Option<Bytes>, DiskError>) -> Result<Option<Bytes>, DiskError> {
    if matches!(read, Err(DiskError::Corrupt(_))) { Ok(None) } else { read }
}

/// `None` if the part is missing or damaged; an error may pass.
pub(crate) fn load(blobs: &Blobs, coder: &Coder, id: BlobId) -> Result<Option<Loaded>, DiskError> {
    if let Part::Chunk { span, .. } = id.part {
        let record = unless_damaged(blobs.get_record(&id.name(), span))?;
        let record = record.and_then(|bytes| codec::decode_sharing::<Record>(bytes).ok());
        return Ok(record.map(|record| Loaded::Chunk(record.chunk)));
    }
    let file = unless_damaged(blobs.get(&id.name()))?;
    let whole =
        file.and_then(|file| Whole::parse(file, |validators, data| coder.encode(validators, data).ok()));
    Ok(whole.map(Box::new).map(Loaded::Whole))
}
