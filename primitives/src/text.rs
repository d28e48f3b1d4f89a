//! Text as people and their editors write it: hex in either case, files in any Unicode encoding.

use std::borrow::Cow;

/// Why a text is not the expected hex.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HexError {
    #[error("{character:?} at position {position} is not a hex digit")]
    Digit { character: char, position: usize },
    #[error("hex has an odd number of digits")]
    OddLength,
    #[error("expected {expected} bytes of hex, found {found}")]
    Length { expected: usize, found: usize },
}

/// `0x` and lower-case digits.
pub fn to_hex(bytes: impl AsRef<[u8]>) -> String {
    format!("0x{}", hex::encode(bytes))
}

/// Reads hex in either case, with or without `0x`; white space is ignored.
pub fn from_hex(text: &str) -> Result<Vec<u8>, HexError> {
    let text = text.trim();
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    let mut bytes = Vec::with_capacity(digits.len() / 2);
    let mut high = None;
    for (position, character) in digits.chars().enumerate().filter(|(_, c)| !c.is_whitespace()) {
        let nibble = character.to_digit(16).ok_or(HexError::Digit { character, position })? as u8;
        match high.take() {
            Some(high) => bytes.push(high << 4 | nibble),
            None => high = Some(nibble),
        }
    }
    if high.is_some() { Err(HexError::OddLength) } else { Ok(bytes) }
}

/// Reads exactly `N` bytes of hex.
pub fn array_from_hex<const N: usize>(text: &str) -> Result<[u8; N], HexError> {
    from_hex(text)?.try_into().map_err(|bytes: Vec<u8>| HexError::Length { expected: N, found: bytes.len() })
}

/// A file is not text in a Unicode encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8")]
pub struct EncodingError {
    line: usize,
}

/// Decodes a file that is UTF-8 or UTF-16, with or without a byte-order mark. Line ends become `\n`.
pub fn decode_file(bytes: &[u8]) -> Result<Cow<'_, str>, EncodingError> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => Cow::Owned(decode_utf16(rest, u16::from_le_bytes)?),
        [0xfe, 0xff, rest @ ..] => Cow::Owned(decode_utf16(rest, u16::from_be_bytes)?),
        // Without a mark, UTF-16 shows in the zero half of an ASCII first character.
        [1..0x80, 0, ..] => Cow::Owned(decode_utf16(bytes, u16::from_le_bytes)?),
        [0, 1..0x80, ..] => Cow::Owned(decode_utf16(bytes, u16::from_be_bytes)?),
        _ => {
            let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
            Cow::Borrowed(str::from_utf8(bytes).map_err(|error| EncodingError {
                line: 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count(),
            })?)
        }
    };
    Ok(if text.contains('\r') { Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n")) } else { text })
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, EncodingError> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    let error = |text: &str| EncodingError { line: 1 + text.matches('\n').count() };
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| error(&text))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(error(&text)) }
}

/// Serde for byte strings written as hex: `#[serde(with = "baton_primitives::text::hex_bytes")]`.
pub mod hex_bytes {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(bytes: impl AsRef<[u8]>, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&super::to_hex(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: From<Vec<u8>>>(deserializer: D) -> Result<T, D::Error> {
        super::from_hex(&String::deserialize(deserializer)?).map(T::from).map_err(D::Error::custom)
    }
}
