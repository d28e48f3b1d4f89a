//! The bytes of the signing record: a header, then frames of one size.
//!
//! With one size, damage to a length cannot make the rest of the file look like a torn last append.

use super::{RecordError, history::Entry};
use baton_primitives::Hash;
use parity_scale_codec::{Decode, Encode};

const MAGIC: [u8; 8] = *b"batonrec";
const VERSION: u32 = 1;
/// Holds a key, a duty and a block id, with room to spare. The last four bytes are a CRC-32 of the others.
pub(super) const FRAME_BYTES: usize = 128;
const BODY_BYTES: usize = FRAME_BYTES - 4;

/// The most bytes that an entry's content may have.
pub(super) const MAX_CONTENT_BYTES: usize = 48;

pub(super) fn frame(value: &impl Encode) -> Vec<u8> {
    let mut frame = value.encode();
    frame.resize(BODY_BYTES, 0);
    frame.extend(crc32fast::hash(&frame).to_le_bytes());
    frame
}

pub(super) fn unframe<T: Decode>(frame: &[u8]) -> Option<T> {
    let (mut body, checksum) = frame.split_at_checked(BODY_BYTES)?;
    (crc32fast::hash(body).to_le_bytes() == checksum).then(|| T::decode(&mut body).ok())?
}

pub(super) fn encode(genesis: Hash, entries: impl Iterator<Item = Entry>) -> Vec<u8> {
    let mut bytes = frame(&(MAGIC, VERSION, genesis));
    entries.for_each(|entry| bytes.extend(frame(&entry)));
    bytes
}

/// An incomplete last frame is passed over: its append never returned, so nothing was signed for it.
pub(super) fn decode(bytes: &[u8], genesis: Hash) -> Result<Vec<Entry>, RecordError> {
    match bytes.get(..FRAME_BYTES).and_then(unframe::<([u8; 8], u32, Hash)>) {
        Some((MAGIC, VERSION, chain)) if chain == genesis => {}
        Some((MAGIC, VERSION, chain)) => return Err(RecordError::OtherChain(chain)),
        Some((MAGIC, version, _)) if version > VERSION => return Err(RecordError::Newer(version)),
        _ => return Err(RecordError::Damaged(0)),
    }
    entries(bytes)
}

/// The whole frames after the header.
pub(super) fn entries(bytes: &[u8]) -> Result<Vec<Entry>, RecordError> {
    (bytes.chunks_exact(FRAME_BYTES).enumerate().skip(1))
        .map(|(index, frame)| unframe(frame).ok_or(RecordError::Damaged(index * FRAME_BYTES)))
        .collect()
}
