//! The commitment to chunks: a layout-0 trie from little-endian u32 index to chunk hash.
//!
//! A proof is the nodes from the root to the chunk's leaf. Every node holds a hash, so none is inlined.

use baton_primitives::{
    ChunkIndex, Hash,
    parachain::ErasureChunk,
    trie::{Child, Node, Value},
};
use blake2b_simd::many::{HashManyJob, hash_many};
use bytes::Bytes;

type Key = [u8; 8];

fn key(index: ChunkIndex) -> Key {
    let bytes = index.0.to_le_bytes();
    std::array::from_fn(
        |nibble| if nibble % 2 == 0 { bytes[nibble / 2] >> 4 } else { bytes[nibble / 2] & 0xf },
    )
}

pub(crate) fn chunk_hashing() -> blake2b_simd::Params {
    let mut params = blake2b_simd::Params::new();
    params.hash_length(size_of::<Hash>());
    params
}

struct Entry {
    key: Key,
    index: ChunkIndex,
    hash: blake2b_simd::Hash,
}

#[derive(Clone)]
struct Link {
    encoded: Bytes,
    parent: Option<usize>,
}

#[derive(Clone)]
pub(crate) struct ChunkTrie {
    root: Hash,
    nodes: Vec<Link>,
    /// The position in `nodes` of each chunk's leaf.
    leaves: Vec<usize>,
}

impl ChunkTrie {
    /// Commits to one chunk or more.
    pub(crate) fn new<'a>(chunks: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut jobs: Vec<_> = chunks.map(|chunk| HashManyJob::new(&chunk_hashing(), chunk)).collect();
        hash_many(&mut jobs);
        Self::of_hashes(jobs.iter().map(HashManyJob::to_hash))
    }

    /// The same, from the chunks' hashes under [`chunk_hashing`].
    pub(crate) fn of_hashes(hashes: impl Iterator<Item = blake2b_simd::Hash>) -> Self {
        let mut entries: Vec<_> = (0..)
            .map(ChunkIndex)
            .zip(hashes)
            .map(|(index, hash)| Entry { key: key(index), index, hash })
            .collect();
        entries.sort_unstable_by_key(|entry| entry.key);
        let mut trie = Self { root: Hash::default(), nodes: Vec::new(), leaves: vec![0; entries.len()] };
        trie.root = trie.add_subtree(&entries, 0, None);
        trie
    }

    /// Adds the nodes above `entries`, which are sorted and share `depth` nibbles, and hashes the top one.
    fn add_subtree(&mut self, entries: &[Entry], depth: usize, parent: Option<usize>) -> Hash {
        let (first, last) = (&entries[0], &entries[entries.len() - 1]);
        let end =
            (depth..first.key.len()).find(|&at| first.key[at] != last.key[at]).unwrap_or(first.key.len());
        let position = self.nodes.len();
        self.nodes.push(Link { encoded: Bytes::new(), parent });
        let mut node = Node { partial: first.key[depth..end].to_vec(), ..Node::default() };
        if entries.len() == 1 {
            node.value = Some(Value::Inline(first.hash.as_bytes()));
            self.leaves[first.index.get()] = position;
        } else {
            for group in entries.chunk_by(|a, b| a.key[end] == b.key[end]) {
                let child = self.add_subtree(group, end + 1, Some(position));
                node.children[usize::from(group[0].key[end])] = Some(Child::Hashed(child));
            }
        }
        self.nodes[position].encoded = node.encode().into();
        Hash::of(&self.nodes[position].encoded)
    }

    pub(crate) fn root(&self) -> Hash {
        self.root
    }

    pub(crate) fn proof(&self, index: ChunkIndex) -> Option<Vec<Bytes>> {
        let leaf = &self.nodes[*self.leaves.get(index.get())?];
        let upwards = std::iter::successors(Some(leaf), |link| link.parent.map(|parent| &self.nodes[parent]));
        let mut proof: Vec<_> = upwards.map(|link| link.encoded.clone()).collect();
        proof.reverse();
        Some(proof)
    }
}

/// Whether `root` commits to this chunk at its index. A proof that passes has nothing to spare, so it is small.
pub fn verify_chunk(root: Hash, chunk: &ErasureChunk) -> bool {
    proven_hash(root, chunk).is_some_and(|hash| hash == Hash::of(&chunk.chunk))
}

fn proven_hash(root: Hash, chunk: &ErasureChunk) -> Option<Hash> {
    let (leaf, branches) = chunk.proof.split_last()?;
    let key = key(chunk.index);
    let mut rest = key.as_slice();
    let mut expected = root;
    for encoded in branches {
        let branch = open(encoded, expected).filter(|node| node.value.is_none())?;
        let (&nibble, below) = rest.strip_prefix(branch.partial.as_slice())?.split_first()?;
        let Some(Child::Hashed(child)) = branch.children[usize::from(nibble)] else { return None };
        (expected, rest) = (child, below);
    }
    match open(leaf, expected).filter(|node| node.partial == rest)?.value? {
        Value::Inline(hash) => hash.try_into().ok().map(Hash),
        Value::Hashed(_) => None,
    }
}

fn open(encoded: &[u8], expected: Hash) -> Option<Node<'_>> {
    (Hash::of(encoded) == expected).then(|| Node::decode(encoded).ok())?
}
