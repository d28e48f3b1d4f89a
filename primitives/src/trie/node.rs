//! The bytes of one trie node.

use super::Layout;
use crate::Hash;
use parity_scale_codec::{Compact, Decode, Encode};

/// Header prefixes, each with the number of bits that it leaves for the length of the partial key.
const LEAF: (u8, u32) = (0b0100_0000, 6);
const BRANCH: (u8, u32) = (0b1000_0000, 6);
const BRANCH_WITH_VALUE: (u8, u32) = (0b1100_0000, 6);
const LEAF_WITH_HASH: (u8, u32) = (0b0010_0000, 5);
const BRANCH_WITH_HASH: (u8, u32) = (0b0001_0000, 4);

/// A node's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Inline(&'a [u8]),
    Hashed(Hash),
}

impl<'a> Value<'a> {
    pub fn new(value: &'a [u8], layout: Layout) -> Self {
        if layout.hashes_value(value.len()) { Self::Hashed(Hash::of(value)) } else { Self::Inline(value) }
    }
}

/// How a branch refers to a child: one that encodes in under 32 bytes is held inline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Child<'a> {
    Inline(&'a [u8]),
    Hashed(Hash),
}

impl<'a> Child<'a> {
    pub fn new(encoded: &'a [u8]) -> Self {
        if encoded.len() < 32 { Self::Inline(encoded) } else { Self::Hashed(Hash::of(encoded)) }
    }
}

/// Bytes are not a trie node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed trie node")]
pub struct NodeError;

/// A leaf (no children), a branch, or the empty root (neither value nor children).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node<'a> {
    /// The part of the key that this node adds, one nibble in each byte.
    pub partial: Vec<u8>,
    pub value: Option<Value<'a>>,
    pub children: [Option<Child<'a>>; 16],
}

impl<'a> Node<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let bitmap = (0..16).filter(|&i| self.children[i].is_some()).fold(0u16, |bits, i| bits | 1 << i);
        let (prefix, length_bits) = match (bitmap, self.value) {
            (0, None) => return vec![0],
            (0, Some(Value::Inline(_))) => LEAF,
            (0, Some(Value::Hashed(_))) => LEAF_WITH_HASH,
            (_, None) => BRANCH,
            (_, Some(Value::Inline(_))) => BRANCH_WITH_VALUE,
            (_, Some(Value::Hashed(_))) => BRANCH_WITH_HASH,
        };
        let in_header = (1 << length_bits) - 1;
        let mut out = Vec::with_capacity(self.encoded_len(in_header));
        out.push(prefix | self.partial.len().min(in_header) as u8);
        if let Some(rest) = self.partial.len().checked_sub(in_header) {
            out.extend(std::iter::repeat_n(255, rest / 255));
            out.push((rest % 255) as u8);
        }
        let (odd, pairs) = self.partial.as_rchunks::<2>();
        out.extend_from_slice(odd);
        out.extend(pairs.iter().map(|[high, low]| high << 4 | low));
        if bitmap != 0 {
            bitmap.encode_to(&mut out);
        }
        match self.value {
            Some(Value::Inline(value)) => value.encode_to(&mut out),
            Some(Value::Hashed(hash)) => hash.encode_to(&mut out),
            None => {}
        }
        for child in self.children.iter().flatten() {
            match child {
                Child::Inline(node) => node.encode_to(&mut out),
                Child::Hashed(hash) => hash.as_ref().encode_to(&mut out),
            }
        }
        out
    }

    /// Exact, since spare capacity costs a second allocation once the encoding becomes `Bytes`.
    fn encoded_len(&self, in_header: usize) -> usize {
        let header = 1 + self.partial.len().checked_sub(in_header).map_or(0, |rest| 1 + rest / 255);
        let value = self.value.map_or(0, |value| match value {
            Value::Inline(value) => value.encoded_size(),
            Value::Hashed(_) => size_of::<Hash>(),
        });
        let children = self.children.iter().flatten().map(|child| match child {
            Child::Inline(node) => node.encoded_size(),
            Child::Hashed(_) => 1 + size_of::<Hash>(),
        });
        let children: usize = children.sum();
        let bitmap = if children > 0 { size_of::<u16>() } else { 0 };
        header + self.partial.len().div_ceil(2) + bitmap + value + children
    }

    pub fn decode(mut bytes: &'a [u8]) -> Result<Self, NodeError> {
        if bytes == [0] {
            return Ok(Self::default());
        }
        let input = &mut bytes;
        let first = take(input, 1)?[0];
        let kind = [LEAF, BRANCH, BRANCH_WITH_VALUE, LEAF_WITH_HASH, BRANCH_WITH_HASH]
            .into_iter()
            .find(|&(prefix, length_bits)| first >> length_bits == prefix >> length_bits)
            .ok_or(NodeError)?;
        let mut node = Self { partial: decode_partial(input, first, kind.1)?, ..Self::default() };
        let bitmap = match kind {
            LEAF | LEAF_WITH_HASH => 0,
            _ => u16::decode(input).ok().filter(|&bitmap| bitmap != 0).ok_or(NodeError)?,
        };
        node.value = match kind {
            BRANCH => None,
            LEAF | BRANCH_WITH_VALUE => Some(Value::Inline(take_prefixed(input)?)),
            _ => Some(Value::Hashed(Hash::decode(input).map_err(|_| NodeError)?)),
        };
        for nibble in (0..16).filter(|nibble| bitmap >> nibble & 1 == 1) {
            let child = take_prefixed(input)?;
            node.children[nibble] = Some(match child.try_into() {
                Ok(hash) => Child::Hashed(Hash(hash)),
                Err(_) if child.len() < 32 => Child::Inline(child),
                Err(_) => return Err(NodeError),
            });
        }
        if input.is_empty() { Ok(node) } else { Err(NodeError) }
    }
}

fn decode_partial(input: &mut &[u8], first: u8, length_bits: u32) -> Result<Vec<u8>, NodeError> {
    let in_header = (1 << length_bits) - 1;
    let mut len = usize::from(first) & in_header;
    let mut more = len == in_header;
    while more {
        let byte = take(input, 1)?[0];
        len += usize::from(byte);
        more = byte == 255;
    }
    let mut partial = super::nibbles(take(input, len.div_ceil(2))?);
    if len % 2 == 1 && partial.remove(0) != 0 {
        return Err(NodeError);
    }
    Ok(partial)
}

fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8], NodeError> {
    input.split_off(..len).ok_or(NodeError)
}

fn take_prefixed<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], NodeError> {
    let len = Compact::<u32>::decode(input).map_err(|_| NodeError)?.0;
    take(input, len as usize)
}
