//! Bit vectors with the bytes of Polkadot's `BitVec<u8, Lsb0>`.

use parity_scale_codec::{Compact, Decode, DecodeWithMemTracking, Encode, EncodeLike, Error, Input, Output};
use std::fmt;

/// No list of validators or cores comes near this.
const MAX_BITS: usize = 1 << 17;

/// A list of bits. Decoding accepts only the canonical form, whose padding is zero.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bitfield {
    len: usize,
    bytes: Vec<u8>,
}

impl Bitfield {
    /// `len` zero bits.
    pub fn zeros(len: usize) -> Self {
        Self { len, bytes: vec![0; len.div_ceil(8)] }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The bit at `index`; false past the end.
    pub fn get(&self, index: usize) -> bool {
        self.bytes.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
    }

    /// Writes the bit at `index` and returns what it was. Past the end, nothing is written.
    pub fn set(&mut self, index: usize, bit: bool) -> bool {
        let before = self.get(index);
        if index < self.len && before != bit {
            self.bytes[index / 8] ^= 1 << (index % 8);
        }
        before
    }

    pub fn push(&mut self, bit: bool) {
        self.len += 1;
        self.bytes.resize(self.len.div_ceil(8), 0);
        self.set(self.len - 1, bit);
    }

    pub fn count_ones(&self) -> usize {
        self.bytes.iter().map(|byte| byte.count_ones() as usize).sum()
    }

    /// The positions of the set bits, in order.
    pub fn ones(&self) -> impl Iterator<Item = usize> + '_ {
        let occupied = self.bytes.iter().enumerate().filter(|(_, byte)| **byte != 0);
        occupied.flat_map(|(at, byte)| {
            (0..8).filter(move |bit| byte >> bit & 1 == 1).map(move |bit| 8 * at + bit)
        })
    }
}

impl FromIterator<bool> for Bitfield {
    fn from_iter<I: IntoIterator<Item = bool>>(bits: I) -> Self {
        let mut field = Self::default();
        bits.into_iter().for_each(|bit| field.push(bit));
        field
    }
}

impl fmt::Debug for Bitfield {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (0..self.len).try_for_each(|index| write!(f, "{}", u8::from(self.get(index))))
    }
}

impl Encode for Bitfield {
    fn encode_to<T: Output + ?Sized>(&self, out: &mut T) {
        Compact(self.len as u32).encode_to(out);
        out.write(&self.bytes);
    }
}

impl EncodeLike for Bitfield {}

impl Decode for Bitfield {
    fn decode<I: Input>(input: &mut I) -> Result<Self, Error> {
        let len = Compact::<u32>::decode(input)?.0 as usize;
        if len > MAX_BITS {
            return Err("bitfield is too long".into());
        }
        input.on_before_alloc_mem(len.div_ceil(8))?;
        let mut field = Self::zeros(len);
        input.read(&mut field.bytes)?;
        if (len..field.bytes.len() * 8).any(|index| field.get(index)) {
            return Err("bitfield has bits set past its length".into());
        }
        Ok(field)
    }
}

impl DecodeWithMemTracking for Bitfield {}
