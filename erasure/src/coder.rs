//! Encoding and recovery, whichever the code.

use crate::{
    Code, Error, Result,
    buffers::{Buffer, Pool},
    code::Shape,
    matrix,
    merkle::{ChunkTrie, chunk_hashing},
    polkadot, verify_chunk,
};
use baton_primitives::{
    ChunkIndex, Hash,
    parachain::{AvailableData, ErasureChunk},
};
use blake2b_simd::{State, many::update_many};
use bytes::Bytes;
use parity_scale_codec::{Compact, Encode, decode_from_bytes};
use std::{collections::BTreeMap, fmt, sync::Arc};

/// Encodes and recovers under one code. Clones share their codecs and work buffers.
#[derive(Clone)]
pub struct Coder {
    code: Code,
    codecs: Arc<matrix::Codecs>,
    buffers: Pool,
}

/// All chunks of some data.
#[derive(Clone)]
pub struct Encoded {
    bytes: Bytes,
    chunk_len: usize,
    trie: ChunkTrie,
}

impl Coder {
    pub fn new(code: Code) -> Self {
        Self { code, codecs: Arc::default(), buffers: Pool::default() }
    }

    pub fn code(&self) -> Code {
        self.code
    }

    /// k: how many chunks recover the data. Chunks 0 to k - 1 do so fastest.
    pub fn systematic_chunks(&self, validators: usize) -> Result<usize> {
        Ok(self.code.shape(validators)?.needed)
    }

    /// Encodes `data` as it is, padded with zeros. The chunks do not record its length.
    pub fn encode_bytes(&self, validators: usize, data: &[u8]) -> Result<Encoded> {
        self.encode_parts(self.code.shape(validators)?, &[data])
    }

    /// Encodes a candidate's data.
    pub fn encode(&self, validators: usize, data: &AvailableData) -> Result<Encoded> {
        with_encoding(data, |parts| self.encode_parts(self.code.shape(validators)?, parts))
    }

    /// The root that [`Self::encode`] gives, in less time and memory.
    pub fn root(&self, validators: usize, data: &AvailableData) -> Result<Hash> {
        with_encoding(data, |parts| self.root_of_parts(self.code.shape(validators)?, parts))
    }

    fn chunk_len(&self, shape: Shape, parts: &[&[u8]]) -> Result<usize> {
        match parts.iter().map(|part| part.len()).sum() {
            0usize => Err(Error::NoData),
            len => Ok(len.div_ceil(shape.needed).next_multiple_of(self.code.symbol_bytes())),
        }
    }

    fn encode_parts(&self, shape: Shape, parts: &[&[u8]]) -> Result<Encoded> {
        let chunk_len = self.chunk_len(shape, parts)?;
        let mut chunks = self.buffers.take(chunk_len * shape.total);
        match self.code {
            Code::Polkadot => {
                polkadot::encode(shape, parts, chunk_len, &self.buffers, |first, start, rows| {
                    for (chunk, row) in chunks.bytes[first * chunk_len..].chunks_mut(chunk_len).zip(rows) {
                        chunk[start..][..row.len()].copy_from_slice(row);
                    }
                })
            }
            Code::Matrix => self.codecs.encode(shape, parts, &mut chunks.bytes),
        }
        let trie = ChunkTrie::new(chunks.bytes.chunks(chunk_len));
        Ok(Encoded { bytes: chunks.freeze(), chunk_len, trie })
    }

    /// Hashes each stretch of the chunks while it is in the processor's cache, and keeps none.
    fn root_of_parts(&self, shape: Shape, parts: &[&[u8]]) -> Result<Hash> {
        if self.code != Code::Polkadot || shape.needed < blake2b_simd::many::MAX_DEGREE {
            return Ok(self.encode_parts(shape, parts)?.root());
        }
        let mut hashers = vec![chunk_hashing().to_state(); shape.total];
        polkadot::encode(shape, parts, self.chunk_len(shape, parts)?, &self.buffers, |first, _, rows| {
            update_many(hashers[first..].iter_mut().zip(rows));
        });
        Ok(ChunkTrie::of_hashes(hashers.iter().map(State::finalize)).root())
    }

    /// Undoes [`Self::encode_bytes`], padding included. It reads no proofs, so a damaged chunk goes unnoticed.
    ///
    /// Repeated indexes, and those beyond the validator set, do not count.
    pub fn recover_bytes<'a>(
        &self,
        validators: usize,
        chunks: impl IntoIterator<Item = &'a ErasureChunk>,
    ) -> Result<Vec<u8>> {
        let shape = self.code.shape(validators)?;
        Ok(std::mem::take(&mut self.decode(shape, &choose(shape, chunks)?)?.bytes))
    }

    /// Recovers a candidate's data, and checks that it encodes to `root`.
    ///
    /// Pass the chunks with their proofs: the backers are blamed only for chunks that they committed to.
    pub fn recover<'a>(
        &self,
        validators: usize,
        chunks: impl IntoIterator<Item = &'a ErasureChunk>,
        root: Hash,
    ) -> Result<AvailableData> {
        let shape = self.code.shape(validators)?;
        let chosen = choose(shape, chunks)?;
        self.data_with_root(shape, &chosen, root).ok_or_else(|| {
            let unproven = chosen.iter().find(|chunk| !verify_chunk(root, chunk));
            unproven.map_or(Error::BadEncoding, |chunk| Error::UnprovenChunk(chunk.index))
        })
    }

    fn data_with_root(&self, shape: Shape, chosen: &[&ErasureChunk], root: Hash) -> Option<AvailableData> {
        let padded = self.decode(shape, chosen).ok()?.freeze();
        // The value is flat and its byte strings become slices of the input, so decoding allocates nothing.
        let data: AvailableData = decode_from_bytes(padded.clone()).ok()?;
        let found = self.root_of_parts(shape, &[padded.get(..data.encoded_size())?]).ok()?;
        (found == root).then_some(data)
    }

    fn decode(&self, shape: Shape, chosen: &[&ErasureChunk]) -> Result<Buffer> {
        let chunk_len = chosen.first().map_or(0, |chunk| chunk.chunk.len());
        let uneven = chosen.iter().any(|chunk| chunk.chunk.len() != chunk_len);
        if uneven || chunk_len == 0 || !chunk_len.is_multiple_of(self.code.symbol_bytes()) {
            return Err(Error::BadEncoding);
        }
        let mut data = self.buffers.take(chunk_len * shape.needed);
        match self.code {
            Code::Polkadot => polkadot::decode(shape, chosen, &mut data.bytes, &self.buffers),
            Code::Matrix => self.codecs.decode(shape, chosen, &mut data.bytes),
        }
        Ok(data)
    }
}

/// Calls `work` with the SCALE encoding of `data` in parts, which spares a copy of the PoV.
fn with_encoding<T>(data: &AvailableData, work: impl FnOnce(&[&[u8]]) -> T) -> T {
    let AvailableData { pov, validation_data } = data;
    work(&[&Compact(pov.0.len() as u64).encode(), &pov.0, &validation_data.encode()])
}

/// The k chunks with the lowest indexes, in order: they leave the least to compute.
fn choose<'a>(
    shape: Shape,
    chunks: impl IntoIterator<Item = &'a ErasureChunk>,
) -> Result<Vec<&'a ErasureChunk>> {
    let by_index: BTreeMap<_, _> =
        chunks.into_iter().filter(|chunk| chunk.index.get() < shape.total).map(|c| (c.index, c)).collect();
    if by_index.len() < shape.needed {
        return Err(Error::NotEnoughChunks { needed: shape.needed, found: by_index.len() });
    }
    Ok(by_index.into_values().take(shape.needed).collect())
}

impl Encoded {
    /// Commits to `chunks` as they are, whether or not they encode anything. `None` unless they have one length.
    pub fn from_chunks(chunks: &[Vec<u8>]) -> Option<Self> {
        let chunk_len = chunks.first()?.len();
        (chunk_len > 0 && chunks.iter().all(|chunk| chunk.len() == chunk_len)).then(|| {
            let bytes = Bytes::from(chunks.concat());
            Self { trie: ChunkTrie::new(bytes.chunks(chunk_len)), bytes, chunk_len }
        })
    }

    pub fn root(&self) -> Hash {
        self.trie.root()
    }

    /// The size of every chunk in bytes.
    pub fn chunk_len(&self) -> usize {
        self.chunk_len
    }

    /// One chunk with its proof. It is a slice that keeps all chunks in memory: copy it to hold it for long.
    pub fn chunk(&self, index: ChunkIndex) -> Option<ErasureChunk> {
        let proof = self.trie.proof(index)?;
        let start = index.get() * self.chunk_len;
        Some(ErasureChunk { chunk: self.bytes.slice(start..start + self.chunk_len), index, proof })
    }

    /// All chunks in order.
    pub fn chunks(&self) -> impl Iterator<Item = ErasureChunk> {
        (0..).map_while(|index| self.chunk(ChunkIndex(index)))
    }
}

impl fmt::Debug for Coder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Coder({})", self.code)
    }
}

impl fmt::Debug for Encoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Encoded({:#}, chunks of {} bytes)", self.root(), self.chunk_len)
    }
}
